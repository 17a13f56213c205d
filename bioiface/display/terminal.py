"""Progress, running accuracy and the cell's health, on standard error."""

import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from bioiface.base.arrays import Floats
from bioiface.experiment.observer import Observer, Status
from bioiface.io.records import Entry
from bioiface.protocol.plan import Plan

_REDRAW_S = 0.1
# Where there is no terminal to redraw, as in a log file, a line is printed this often.
_LOG_EVERY_S = 30.0


def describe(status: Status, time_left_s: float | None) -> str:
    parts = []
    if status.sets_scored:
        share = status.sets_right / status.sets_scored
        parts.append(f"{status.sets_right}/{status.sets_scored} sets right ({share:.0%})")
    if health := status.health:
        parts.append(f"{health['rest_mv']:.0f} mV, {health['input_resistance_mohm']:.0f} MOhm")
    if time_left_s is not None:
        minutes, seconds = divmod(round(time_left_s), 60)
        parts.append(f"{minutes}:{seconds:02d} left")
    return " | ".join(parts)


class TerminalDisplay(Observer):
    """Draws only when it is called, between sweeps: a drawing thread could make a loop late."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(bar_width=14),
            MofNCompleteColumn(),
            TextColumn("{task.fields[details]}"),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("Targets", total=None, details="")
        self._status: Status | None = None
        self._began = self._drawn = time.monotonic()
        self._done_before = 0

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def preparing(self, done: int, total: int) -> None:
        self._draw("Targets", done, total, "")

    def started(self, plan: Plan, rate_hz: float, status: Status) -> None:
        self._status, self._began, self._done_before = status, time.monotonic(), status.trials_done
        self._draw("Trials", status.trials_done, status.planned_trials, "")

    def recorded(self, entry: Entry, vm_mv: Floats | None, current_pa: Floats | None) -> None:
        status, now = self._status, time.monotonic()
        if status is None or now - self._drawn < (_LOG_EVERY_S if self._bar.disable else 0):
            return
        played, left = (
            status.trials_done - self._done_before,
            status.planned_trials - status.trials_done,
        )
        details = describe(status, (now - self._began) / played * left if played else None)
        if self._bar.disable:
            line = f"Trials {status.trials_done}/{status.planned_trials} {details}"
            self._bar.console.print(line, markup=False, highlight=False)
            self._drawn = now
        elif status.health or now - self._drawn > _REDRAW_S:
            self._draw("Trials", status.trials_done, status.planned_trials, details)

    def _draw(self, label: str, done: int, total: int, details: str) -> None:
        self._bar.start()
        self._bar.update(
            self._task, description=label, completed=done, total=total, details=details
        )
        self._bar.refresh()
        self._drawn = time.monotonic()
