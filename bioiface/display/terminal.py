"""Progress, running accuracy and the cell's health, on standard error."""

import statistics
import time
from collections import deque
from dataclasses import dataclass, field

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from bioiface.ephys.sweep import Sweep
from bioiface.experiment.session import Observer
from bioiface.scoring.sets import flaw, is_right
from bioiface.store.records import Decision, Entry, ProbeRecord, TrialRecord
from bioiface.store.run import Run
from bioiface.tasks.plan import Plan

_REDRAW_S = 0.1
# Where there is no terminal to redraw, as in a log file, a line is printed this often.
_LOG_EVERY_S = 30.0
# One small pulse gives the resistance only to within a quarter or so.
_PULSES_IN_MEDIAN = 5


@dataclass
class Status:
    """A run so far."""

    planned_trials: int
    health: dict[str, float] = field(default_factory=dict)
    last_decision: Decision | None = None
    _begun: dict[int, dict[int, TrialRecord]] = field(default_factory=dict)  # by set and trial
    _sets_right: dict[int, bool] = field(default_factory=dict)
    trials_done: int = 0

    def add(self, entry: Entry) -> None:
        if isinstance(entry, TrialRecord):
            self._add_trial(entry)
        elif isinstance(entry, ProbeRecord) and entry.purpose == "health":
            self.health = entry.measures
        elif isinstance(entry, Decision):
            self.last_decision = entry

    @property
    def sets_scored(self) -> int:
        return len(self._sets_right)

    @property
    def sets_right(self) -> int:
        return sum(self._sets_right.values())

    def _add_trial(self, record: TrialRecord) -> None:
        trial = record.trial
        begun = self._begun.setdefault(trial.set, {})
        self.trials_done += trial.number not in begun
        begun[trial.number] = record
        self._sets_right.pop(trial.set, None)
        records = list(begun.values())
        if not (flaw(records) or trial.control) and (right := is_right(*records)) is not None:
            self._sets_right[trial.set] = right


class TerminalDisplay(Observer):
    """Draws only when it is called, between sweeps: a drawing thread could make a loop late."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self.status = Status(planned_trials=0)
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(bar_width=10),
            MofNCompleteColumn(),
            TextColumn("{task.fields[details]}"),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("Targets", total=None, details="")
        self._drawn = time.monotonic()
        self._first_done: tuple[float, int] | None = None
        self._time_left_s: float | None = None
        self._calibrating = False
        self._resistances_mohm: deque[float] = deque(maxlen=_PULSES_IN_MEDIAN)

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def details(self) -> list[str]:
        status, parts = self.status, []
        if status.sets_scored:
            share = status.sets_right / status.sets_scored
            parts.append(f"{status.sets_right}/{status.sets_scored} sets right ({share:.0%})")
        if health := status.health:
            recent_mohm = self._resistances_mohm or [health["input_resistance_mohm"]]
            parts.append(f"{health['rest_mv']:.0f} mV, {statistics.median(recent_mohm):.0f} MOhm")
        if self._calibrating:
            parts.append("finding the firing scale")
        elif self._time_left_s is not None:
            minutes, seconds = divmod(round(self._time_left_s), 60)
            parts.append(f"{minutes}:{seconds:02d} left")
        return parts

    def preparing(self, done: int, total: int) -> None:
        self._draw("Targets", done, total)

    def started(self, run: Run, plan: Plan) -> None:
        self.status = status = Status(run.header.planned_trials)
        for record in run.trials:
            status.add(record)
        self._first_done = time.monotonic(), status.trials_done
        self._draw("Trials", status.trials_done, status.planned_trials)

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        self.status.add(entry)
        done, total, now = self.status.trials_done, self.status.planned_trials, time.monotonic()
        if isinstance(entry, ProbeRecord) and entry.purpose == "health":
            self._resistances_mohm.append(entry.measures["input_resistance_mohm"])
        # What comes before the first trial happens once, and says nothing of the pace.
        is_before_trials = self._first_done is not None and done == self._first_done[1]
        if is_before_trials:
            self._first_done = now, done
        is_calibration = isinstance(entry, ProbeRecord) and entry.purpose == "calibration"
        self._calibrating = is_before_trials and is_calibration
        if entry.entry == "trial" and self._first_done and done > self._first_done[1]:
            began, done_before = self._first_done
            self._time_left_s = (now - began) / (done - done_before) * (total - done)
        if not self._bar.disable:
            if entry.entry != "trial" or now - self._drawn > _REDRAW_S:
                self._draw("Trials", done, total)
        elif now - self._drawn > _LOG_EVERY_S:
            line = " | ".join([f"Trials {done}/{total}", *self.details()])
            self._bar.console.print(line, markup=False, highlight=False, soft_wrap=True)
            self._drawn = now

    def _draw(self, label: str, done: int, total: int) -> None:
        details = " | ".join(self.details())
        self._bar.update(
            self._task, description=label, completed=done, total=total, details=details
        )
        self._bar.start()
        self._bar.refresh()
        self._drawn = time.monotonic()
