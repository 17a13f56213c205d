"""The window's two views: the test pulse, and sweeps."""

import math
import time
from collections import deque
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg

from bioiface.base.arrays import Floats

INK, BLUE, RED, GREY = "#1d2733", "#0072b2", "#c62828", "#9aa4b0"
_AXIS_WIDTH, _HISTORY_S = 64, 30.0
_LEAST_SPANS = {"pA": 40.0, "mV": 4.0}
_DECADES = [(power, f"{10 ** (power % 3)} {'MG'[power // 3]}Ω") for power in range(5)]
_THINNED = {"autoDownsample": True, "downsampleMethod": "peak", "connect": "finite"}
MAX_OVERLAID = 20

Windows = Sequence[tuple[float, float, bool]]


def _plot(view: pg.GraphicsLayoutWidget, row: int, stretch: int, bottom: str = "") -> pg.PlotItem:
    plot = view.addPlot(row=row, col=0)
    view.ci.layout.setRowStretchFactor(row, stretch)
    plot.getAxis("left").setWidth(_AXIS_WIDTH)
    for side in ("left", "bottom"):
        plot.getAxis(side).enableAutoSIPrefix(False)
    if bottom:
        plot.setLabel("bottom", bottom)
    plot.setMenuEnabled(False)
    plot.hideButtons()
    return plot


class PulseView(pg.GraphicsLayoutWidget):
    """The last pulse, above the resistance over the last half minute."""

    def __init__(self) -> None:
        super().__init__()
        self._pulse = _plot(self, 0, 3, "Time (ms)")
        self._course = _plot(self, 1, 2, "Seconds ago")
        for plot in (self._pulse, self._course):
            plot.setMouseEnabled(x=False, y=False)
        self._course.setRange(xRange=(-_HISTORY_S, 0), yRange=(-0.2, 4.3), padding=0.01)
        self._course.getAxis("left").setTicks([_DECADES])
        self._course.showGrid(y=True, alpha=0.25)
        self._trace = self._pulse.plot(pen=pg.mkPen(INK, width=1))
        self._line = self._course.plot(pen=pg.mkPen(BLUE, width=2), connect="finite")
        self.history: deque[tuple[float, float]] = deque(maxlen=round(12 * _HISTORY_S))
        self._unit, self._span = "", (0.0, 0.0)

    def take(self, trace: Floats, unit: str, rate_hz: float, mohm: float | None) -> None:
        now = time.monotonic()
        if unit != self._unit or (self.history and now - self.history[-1][0] > 3):
            self.history.append((now, math.nan))
            self._pulse.setLabel("left", "Current (pA)" if unit == "pA" else "Vm (mV)")
        if mohm is not None:
            self.history.append((now, math.log10(mohm)))
        self._unit = unit
        self._trace.setData(1000 * np.arange(len(trace)) / rate_hz, trace)
        times, decades = np.array(self.history).T
        if np.isfinite(decades).any():
            self._line.setData(times - now, decades)
        # The axis holds still unless the trace leaves it or shrinks, so that a change can be seen.
        low, high = float(trace.min()), float(trace.max())
        size, (bottom, top) = max(high - low, _LEAST_SPANS[unit]), self._span
        if low < bottom or high > top or size < (top - bottom) / 4:
            middle = (low + high) / 2
            self._span = middle - 0.75 * size, middle + 0.75 * size
            self._pulse.setYRange(*self._span, padding=0)


class SweepView(pg.GraphicsLayoutWidget):
    """Vm above the current. A zoom stays from sweep to sweep, until `fit`."""

    def __init__(self) -> None:
        super().__init__()
        self._vm, self._current = _plot(self, 0, 5), _plot(self, 1, 2, "Time (s)")
        self._vm.setLabel("left", "Vm (mV)")
        self._current.setLabel("left", "Current (pA)")
        self._current.setXLink(self._vm)
        self.vm_curve = self._vm.plot(pen=pg.mkPen(INK, width=1), **_THINNED)
        self._current_curve = self._current.plot(pen=pg.mkPen(BLUE, width=1), **_THINNED)
        self._spikes = self._vm.plot(pen=None, symbol="t", symbolBrush=RED, symbolPen=None)
        self._shades: list[pg.LinearRegionItem] = []
        self.overlaid: list[tuple[pg.PlotDataItem, ...]] = []
        self._duration_s, self._is_zoomed = 1.0, False
        self._vm_span = (-90.0, 50.0)
        for plot in (self._vm, self._current):
            plot.getViewBox().sigRangeChangedManually.connect(self._keep_the_zoom)

    @property
    def shown_s(self) -> tuple[float, float]:
        start_s, stop_s = self._vm.viewRange()[0]
        return start_s, stop_s

    def begin(self, current_pa: Floats, rate_hz: float, windows: Windows) -> None:
        """Start a sweep, whose Vm is still to come. A closed loop's current is not known yet."""
        self._rate_hz = rate_hz
        self._duration_s = len(current_pa) / rate_hz or self._duration_s
        self._current_curve.setData(np.arange(len(current_pa)) / rate_hz, current_pa)
        for shade in self._shades:
            self._vm.removeItem(shade)
        self._shades = [
            pg.LinearRegionItem(
                span_s, movable=False, brush="#dcecf6" if fires else "#f1f3f6", pen=pg.mkPen(None)
            )
            for *span_s, fires in windows
        ]
        for shade in self._shades:
            shade.setZValue(-10)
            self._vm.addItem(shade, ignoreBounds=True)
        self.show_vm(np.empty(0))

    def show_vm(self, vm_mv: Floats, spike_times_s: Sequence[float] = ()) -> None:
        self.vm_curve.setData(np.arange(len(vm_mv)) / self._rate_hz, vm_mv)
        self._duration_s = max(self._duration_s, len(vm_mv) / self._rate_hz)
        finite_mv = vm_mv[np.isfinite(vm_mv)].astype(float)
        self._vm_span = finite_mv.min(initial=-85) - 5, finite_mv.max(initial=40) + 12
        self._spikes.setData(list(spike_times_s), [self._vm_span[1] - 4] * len(spike_times_s))
        if not self._is_zoomed:
            self.fit()

    def overlay_this(self) -> None:
        """Keep the sweep on show behind those that follow."""
        pairs = (self._vm, self.vm_curve), (self._current, self._current_curve)
        if self.vm_curve.xData is None or not len(self.vm_curve.xData):
            return
        kept = tuple(
            plot.plot(curve.xData, curve.yData, pen=pg.mkPen(GREY), **_THINNED)
            for plot, curve in pairs
        )
        for curve in kept:
            curve.setZValue(-5)
        self.overlaid.append(kept)
        self.clear_overlay(keep=MAX_OVERLAID)

    def clear_overlay(self, keep: int = 0) -> None:
        while len(self.overlaid) > keep:
            for plot, curve in zip((self._vm, self._current), self.overlaid.pop(0), strict=True):
                plot.removeItem(curve)

    def fit(self) -> None:
        self._is_zoomed = False
        self._vm.setRange(xRange=(0, self._duration_s), yRange=self._vm_span, padding=0)
        self._current.enableAutoRange(axis="y")

    def zoom(self, factor: float = 1.0, shift: float = 0.0) -> None:
        """Narrow the time axis by `factor`, and move it by `shift` of its width."""
        start_s, stop_s = self.shown_s
        width_s = max((stop_s - start_s) / factor, 0.002)
        if width_s >= self._duration_s:
            self.fit()
            return
        start_s = (start_s + stop_s - width_s) / 2 + shift * width_s
        start_s = min(max(start_s, 0.0), self._duration_s - width_s)
        self._is_zoomed = True
        self._vm.setXRange(start_s, start_s + width_s, padding=0)
        self._vm.setAutoVisible(y=True)
        self._vm.enableAutoRange(axis="y")

    def _keep_the_zoom(self) -> None:
        self._is_zoomed = True
