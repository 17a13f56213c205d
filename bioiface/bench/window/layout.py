"""Where everything stands in the bench's window. Every button has a key."""

from collections.abc import Callable
from typing import Any

import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtWidgets

from bioiface.bench.window.panels import GREEN, DetailsForm, Readout, label
from bioiface.bench.window.plots import BLUE, INK, RED, PulseView
from bioiface.bench.window.sweeps import Sweeps

Qt, Key = QtCore.Qt, QtCore.Qt.Key
MOVES = {
    "new-pipette": ("Pipette", Key.Key_1),
    "seal": ("Seal", Key.Key_2),
    "break-in": ("Break in", Key.Key_3),
}
_STYLE = f"""
QWidget {{ font-size: 13px; color: {INK}; background: #f4f6f9 }}
QLabel {{ background: transparent }}
#card, #sweeps, QListWidget, QLineEdit, QComboBox {{ background: white }}
#card, QListWidget, QLineEdit, QPushButton {{
    border: 1px solid #c5ccd6; border-radius: 4px
}}
QComboBox, QPushButton {{ padding: 5px 6px }}
QLineEdit {{ padding: 3px 6px }}
QLineEdit:focus {{ border-color: {BLUE} }}
QPushButton {{ background: #e7ebf0 }}
QPushButton:checked {{ background: {BLUE}; color: white }}
#run, #go_on, #pause, #stop {{ font: bold 14px; padding: 12px 7px }}
QPushButton#run {{ background: {GREEN}; color: white }}
QPushButton#stop {{ background: {RED}; color: white }}
QPushButton:disabled, QPushButton#run:disabled {{ background: #edf0f4; color: #a3acb8 }}
QListWidget::item:selected {{ background: #dcecf6; color: {INK} }}
QProgressBar {{ border: 0; background: #dde2e9; max-height: 6px }}
QProgressBar::chunk {{ background: {BLUE} }}
"""


class BenchLayout(QtWidgets.QWidget):
    """`buttons` are by name, and `keys` holds what each key calls."""

    def __init__(self, save_details: Callable[[dict[str, str]], None]) -> None:
        super().__init__(windowTitle="bioiface bench", focusPolicy=Qt.FocusPolicy.ClickFocus)
        pg.setConfigOptions(background="w", foreground=INK)
        self.setStyleSheet(_STYLE)
        self.buttons: dict[str, Any] = {}
        self.keys: dict[int, Callable[[], None]] = {}
        self.readout, self.pulse_view, self.sweeps = Readout(), PulseView(), Sweeps()
        self.form = DetailsForm(save_details)
        self.sweeps.setObjectName("sweeps")
        self.sweeps.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.pages = QtWidgets.QStackedWidget()
        for page in (self.pulse_view, self.sweeps, self.form):
            self.pages.addWidget(page)
        for view in (self.pulse_view, self.sweeps.view):
            view.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        grid = QtWidgets.QGridLayout(self)
        grid.addLayout(self._top(), 0, 0, 1, 3)
        grid.addWidget(_column(310, *self._left()), 1, 0, 2, 1)
        grid.addWidget(self.pages, 1, 1)
        grid.addLayout(self._looking(), 2, 1)
        grid.addWidget(_column(235, *self._right()), 1, 2, 2, 1)
        grid.addLayout(self._bottom(), 3, 0, 1, 3)
        grid.setRowStretch(1, 1)
        # What a screen of 1366 × 768 leaves beside its task bar and the window's frame.
        self.resize(1350, 690)

    def _button(self, name: str, text: str, key: Any) -> Any:
        shown = {"Left": "←", "Right": "→", "Escape": "Esc", "Plus": "+", "Minus": "−"}
        key_name = key.name.removeprefix("Key_")
        button = QtWidgets.QPushButton(f"{text}  [{shown.get(key_name, key_name)}]")
        button.setObjectName(name)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.setCheckable(name in ("pulse", "voltage", "current", "pause", "overlay"))
        self.buttons[name], self.keys[key.value] = button, button.click
        return button

    def _top(self) -> Any:
        self.cell = label("No cell", "font: bold 20px")
        self.cell.setFixedWidth(310)
        self.status, self.score = label("Opening the rig", "font: bold 16px"), label()
        self.progress = QtWidgets.QProgressBar(textVisible=False, value=0)
        middle = QtWidgets.QVBoxLayout(spacing=2)
        for widget in (self.status, self.score, self.progress):
            middle.addWidget(widget)
        row = _row(
            self.cell,
            self._button("run", "Run", Key.Key_F5),
            self._button("go_on", "Go on", Key.Key_F6),
            self._button("pause", "Pause", Key.Key_Space),
            self._button("stop", "Stop", Key.Key_Escape),
        )
        row.insertLayout(1, middle, stretch=1)
        self.buttons["go_on"].setToolTip("Finish this cell's run that was stopped")
        return row

    def _left(self) -> list[Any]:
        self.protocols = QtWidgets.QComboBox(focusPolicy=Qt.FocusPolicy.NoFocus)
        self.check, self.readiness = label(wraps=True), label()
        self.readiness.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.check.setAlignment(Qt.AlignmentFlag.AlignTop)
        policy = QtWidgets.QSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        policy.setVerticalStretch(1)
        self.check.setSizePolicy(policy)
        moves = [self._button(move, text, key) for move, (text, key) in MOVES.items()]
        self.rehearsal = _column(310, label("Rehearsal: your hands"), _row(*moves))
        self.rehearsal.hide()
        return [
            self.readout,
            _row(
                self._button("voltage", "Voltage clamp", Key.Key_V),
                self._button("current", "Current clamp", Key.Key_I),
            ),
            self._button("pulse", "Test pulse", Key.Key_T),
            self.rehearsal,
            _row(label("Protocol  [↑ ↓]"), self.readiness),
            self.protocols,
            _row(
                self._button("open", "From a file", Key.Key_F),
                self._button("seed", "Seed", Key.Key_S),
            ),
            self.check,
        ]

    def _looking(self) -> Any:
        row = _row(
            self._button("back", "Back", Key.Key_Left),
            self._button("next", "Next", Key.Key_Right),
            self._button("live", "Live", Key.Key_L),
            self._button("overlay", "Overlay", Key.Key_O),
            self._button("in", "In", Key.Key_Plus),
            self._button("out", "Out", Key.Key_Minus),
            self._button("fit", "Fit", Key.Key_0),
            self._button("view", "View", Key.Key_W),
        )
        self.keys[Key.Key_Equal.value] = self.buttons["in"].click
        self.buttons["in"].setToolTip("Shift with ← or → moves along a zoomed sweep")
        return row

    def _right(self) -> list[Any]:
        return [
            _row(
                self._button("cell", "New cell", Key.Key_C),
                self._button("details", "Details", Key.Key_D),
            ),
            self.sweeps.list,
            _row(
                self._button("note", "Note", Key.Key_N), self._button("reject", "Reject", Key.Key_X)
            ),
            self._button("export", "Export the day", Key.Key_E),
        ]

    def _bottom(self) -> Any:
        self.message = label(wraps=True)
        self.message.setFixedHeight(52)
        self.prompt, self.entry = label(style="font: bold 14px"), QtWidgets.QLineEdit()
        self.prompt.setMinimumWidth(0)
        yes = self._button("yes", "Yes", Key.Key_Y)
        for widget in (self.prompt, self.entry, yes):
            widget.hide()
        row = _row(self.prompt, self.entry, self.message, yes)
        row.setStretch(1, 1)
        row.setStretch(2, 1)
        return row


def _row(*widgets: Any) -> Any:
    row = QtWidgets.QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row


def _column(width: int, *parts: Any) -> Any:
    panel = QtWidgets.QWidget()
    panel.setFixedWidth(width)
    column = QtWidgets.QVBoxLayout(panel)
    column.setContentsMargins(0, 0, 0, 0)
    for part in parts:
        (column.addLayout if isinstance(part, QtWidgets.QLayout) else column.addWidget)(part)
    return panel
