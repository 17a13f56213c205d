"""The live window, in a process of its own: messages on standard input, Stop on standard output."""

import math
import os
import queue
import sys
import threading
from collections.abc import Callable
from functools import partial

import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtWidgets

from bioiface.base.arrays import Floats
from bioiface.display.messages import SHOW, STOP, Message, read_messages
from bioiface.display.scene import SHOWN_S, Scene

_FRAME_MS = 100
_INK, _BLUE, _RED = "#222222", "#1f6fb2", "#c62828"
_AXIS_WIDTH = 60


class Window(QtWidgets.QWidget):
    def __init__(
        self,
        scene: Scene,
        stop: Callable[[], None],
        show: Callable[[int], None] = lambda cell: None,
    ) -> None:
        super().__init__()
        pg.setConfigOptions(background="w", foreground=_INK)
        self._scene, self._show = scene, show
        self.cell_buttons = QtWidgets.QButtonGroup(self)
        self._cell_row = QtWidgets.QHBoxLayout()
        self._phases_shown: Floats | None = None
        self.setWindowTitle("bioiface")
        self.resize(1100, 760)
        self._details, self._decision = QtWidgets.QLabel(), QtWidgets.QLabel()
        self._details.setStyleSheet("font-size: 14pt")
        self._decision.setWordWrap(True)
        for label in (self._details, self._decision):
            label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self._progress = QtWidgets.QProgressBar(format="%v of %m trials")
        self.stop_button = QtWidgets.QPushButton("Stop")
        self.stop_button.setStyleSheet(
            f"background: {_RED}; color: white; font: bold 14pt; padding: 8px 36px"
        )
        # So that a stray space bar cannot end a run.
        self.stop_button.setFocusPolicy(QtCore.Qt.FocusPolicy.NoFocus)
        self.stop_button.clicked.connect(lambda: self.stop_button.setText("Stopping"))
        self.stop_button.clicked.connect(lambda: stop())
        layout = QtWidgets.QGridLayout(self)
        layout.addWidget(self._details, 0, 0)
        layout.addWidget(self._progress, 1, 0)
        layout.addWidget(self.stop_button, 0, 1, 2, 1)
        layout.addWidget(self._plots(), 2, 0, 1, 2)
        layout.addWidget(self._decision, 3, 0, 1, 2)
        layout.addLayout(self._cell_row, 4, 0, 1, 2)

    def _plots(self) -> QtWidgets.QWidget:
        plots = pg.GraphicsLayoutWidget()
        vm, current, self._raster = (plots.addPlot(row=row, col=0) for row in range(3))
        for plot, label in ((vm, "Vm (mV)"), (current, "Current (pA)"), (self._raster, "Node")):
            plot.setLabel("left", label)
            plot.getAxis("left").setWidth(_AXIS_WIDTH)
            plot.setMouseEnabled(x=False, y=plot is not self._raster)
            plot.setMenuEnabled(False)
        for plot in (vm, current):
            plot.setXRange(-SHOWN_S, 0, padding=0)
        vm.setYRange(-130, 55)
        current.setLabel("bottom", "Seconds ago, with the pauses between sweeps left out")
        self._raster.setLabel("bottom", "Time in the trial (s)")
        self._raster.getAxis("bottom").enableAutoSIPrefix(False)
        self._raster.setRange(xRange=(0, 5), yRange=(0, self._scene.network.nodes), padding=0)
        self._raster.setTitle("The network's phases appear with the first trial")
        thinned = {"autoDownsample": True, "downsampleMethod": "peak", "connect": "finite"}
        # A thin pen leaves gaps where a quiet trace moves by less than a pixel.
        self._vm = vm.plot(pen=pg.mkPen(_INK, width=1.5), **thinned)
        self._current = current.plot(pen=pg.mkPen(_BLUE, width=1.5), **thinned)
        self._spikes = vm.plot(pen=None, symbol="t", symbolBrush=_RED, symbolPen=None, symbolSize=9)
        self._image = pg.ImageItem(colorMap=pg.colormap.get("CET-C2"))
        self._cursor = pg.InfiniteLine(pen=pg.mkPen("k", width=3))
        self._heard = pg.PlotCurveItem(pen=pg.mkPen("k", width=3), connect="finite")
        for item in (self._image, self._cursor, self._heard):
            self._raster.addItem(item)
        return plots

    def _redraw_cells(self, cells: int, living: list[int], shown: int) -> None:
        """With several cells, a button and a key for each choose whose traces are drawn."""
        for number in range(len(self.cell_buttons.buttons()) + 1, cells + 1):
            button = QtWidgets.QPushButton(f"Cell {number}", checkable=True, shortcut=str(number))
            button.clicked.connect(lambda _, number=number: self._show(number))
            self.cell_buttons.addButton(button, number)
            self._cell_row.addWidget(button)
        for number, button in enumerate(self.cell_buttons.buttons(), start=1):
            button.setEnabled(number in living)
        self.cell_buttons.button(shown).setChecked(True)

    def redraw(self) -> None:
        scene, status = self._scene, self._scene.status
        if status.get("cells", 1) > 1:
            self._redraw_cells(status["cells"], status["living"], status["shown"])
        self._details.setText("    |    ".join(status["details"]) or "Starting")
        self._decision.setText(status["decision"])
        self._progress.setRange(0, status["total"])
        self._progress.setValue(status["done"])
        times_s, vm_mv, current_pa, spikes_s = scene.traces()
        self._vm.setData(times_s, vm_mv)
        self._current.setData(times_s, current_pa)
        self._spikes.setData(spikes_s, [50.0] * len(spikes_s))
        self._cursor.setVisible(scene.cursor_s is not None)
        self._cursor.setValue(scene.cursor_s or 0.0)
        phases, timeline = scene.phases(), scene.timeline
        if timeline is None or phases is self._phases_shown:
            return
        self._phases_shown = phases
        self._image.setImage(phases, levels=(-math.pi, math.pi))
        span_s, nodes = timeline.stop_s - timeline.start_s, scene.network.nodes
        self._image.setRect(timeline.start_s, 0, span_s, nodes)
        boxes = scene.heard()
        self._heard.setData(
            [x for left, right, _, _ in boxes for x in (left, right, right, left, left, math.nan)],
            [y for _, _, low, high in boxes for y in (low, low, high, high, low, math.nan)],
        )
        self._raster.setRange(xRange=(0, timeline.duration_s), yRange=(0, nodes), padding=0)
        self._raster.setTitle(
            f"{scene.label}. The network's phases; the cell hears the boxed nodes"
        )


def _ask(line: bytes) -> None:
    sys.stdout.buffer.write(line)
    sys.stdout.buffer.flush()


def main() -> None:
    if sys.platform != "win32":
        # Drawing must yield to a closed loop. On Windows, the run starts us at a low priority.
        os.nice(10)
    app, scene = pg.mkQApp("bioiface"), Scene()
    window = Window(scene, partial(_ask, STOP), lambda cell: _ask(b"%s%d\n" % (SHOW, cell)))
    inbox: queue.Queue[Message | None] = queue.Queue(maxsize=100)

    def receive() -> None:
        with open(sys.stdin.fileno(), "rb", closefd=False) as pipe:
            for message in read_messages(pipe):
                inbox.put(message)
        inbox.put(None)

    def frame() -> None:
        messages = [inbox.get() for _ in range(inbox.qsize())]
        for message in messages:
            if message is None:
                app.quit()
                return
            scene.take(message)
        if messages:
            window.redraw()

    threading.Thread(target=receive, daemon=True).start()
    timer = QtCore.QTimer(interval=_FRAME_MS)
    timer.timeout.connect(frame)
    timer.start()
    window.redraw()
    window.show()
    app.exec()


if __name__ == "__main__":
    main()
