"""Which sweep is on show: the one under way, or one paged back to and read from its file."""

from pathlib import Path
from typing import Any

import numpy as np
from pyqtgraph.Qt import QtWidgets

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.bench.window.panels import SweepList, label
from bioiface.bench.window.plots import SweepView, Windows
from bioiface.store.folder import read_arrays


class Sweeps(QtWidgets.QWidget):
    """`place` is that of the sweep paged to, or None while the newest is followed."""

    def __init__(self) -> None:
        super().__init__()
        self.view, self.list = SweepView(), SweepList(self.go_to)
        self.title = label("No sweep yet", "font: bold 14px; padding: 4px 8px 0")
        self.findings = label(style="padding: 0 8px")
        self.place: int | None = None
        self.overlays = False
        self._blocks_mv: list[Floats] = []
        self._begun: tuple[Floats, str, Windows, float] | None = None  # the sweep under way
        self._drawn: object = None
        self._is_stale = False
        column = QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        for widget in (self.title, self.findings, self.view):
            column.addWidget(widget)

    @property
    def chosen(self) -> dict[str, Any] | None:
        """The sweep paged to, or else the last that was finished."""
        sweeps = self.list.sweeps
        return sweeps[-1 if self.place is None else self.place] if sweeps else None

    def forget(self) -> None:
        self.list.forget()
        self.view.clear_overlay()
        self.view.begin(np.empty(0), 1.0, [])
        self.title.setText("No sweep yet")
        self.findings.clear()
        self.place = self._begun = self._drawn = None

    def begin(self, current_pa: Floats, title: str, windows: Windows, rate_hz: float) -> None:
        self._begun, self._blocks_mv = (current_pa, title, windows, rate_hz), []
        self._is_stale |= self.place is None

    def add_vm(self, vm_mv: Floats) -> None:
        self._blocks_mv.append(vm_mv)
        self._is_stale |= self.place is None

    def finish(self, sweep: dict[str, Any] | None) -> None:
        """A sweep is stored or amended. None ends the run."""
        count = len(self.list.sweeps)
        if sweep is None or self.list.put(sweep) == count:
            self._begun = None
        self._is_stale = True

    def page(self, step: int) -> None:
        count = len(self.list.sweeps)
        newest = count if self._begun else count - 1
        place = max((newest if self.place is None else self.place) + step, 0)
        self.go_to(place if place < count else None)

    def go_to(self, place: int | None) -> None:
        self.place, self._is_stale = place, True

    def toggle_overlay(self) -> None:
        self.overlays = not self.overlays
        self.view.clear_overlay()

    def redraw(self) -> None:
        """Once a frame, however many messages came."""
        if not self._is_stale:
            return
        self._is_stale = False
        self.list.mark(self.place)
        if self.place is None and self._begun:
            current_pa, title, windows, rate_hz = self._begun
            if self._drawn is not self._begun:
                self._replace(self._begun, current_pa, rate_hz, windows)
            self.title.setText(f"Live.  {title}")
            self.findings.clear()
            self._blocks_mv = [np.concatenate([np.empty(0, np.float32), *self._blocks_mv])]
            self.view.show_vm(self._blocks_mv[0])
        elif (sweep := self.chosen) and sweep is not self._drawn:
            self._draw_stored(sweep)

    def _draw_stored(self, sweep: dict[str, Any]) -> None:
        outcome = f" ({sweep['outcome']})" if sweep["outcome"] else ""
        self.title.setText(sweep["title"] + outcome)
        self.findings.setText(sweep["findings"])
        try:
            traces = read_arrays(Path(sweep["run"], sweep["file"]))
        except InputError as error:
            self.findings.setText(str(error))
            traces = dict.fromkeys(("vm_mv", "current_pa"), np.empty(0))
        self._replace(sweep, traces["current_pa"], sweep["rate_hz"], sweep["windows"])
        self.view.show_vm(traces["vm_mv"], sweep["spike_times_s"])

    def _replace(self, drawn: object, current_pa: Floats, rate_hz: float, windows: Windows) -> None:
        # Test pulses, and sweeps seen only in part, would clutter an overlay.
        if self.overlays and isinstance(self._drawn, dict):
            self.view.overlay_this()
        self._drawn = drawn
        self.view.begin(current_pa, rate_hz, windows)
