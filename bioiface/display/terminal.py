"""Progress, running accuracy and the cell's health, on standard error."""

import statistics
import sys
import time
from collections import defaultdict, deque
from collections.abc import Iterable

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress

from bioiface.base.errors import InputError
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.session import Observer
from bioiface.report.sketches import Sketches
from bioiface.scoring.sets import flaw, is_right
from bioiface.store.records import DROPPED, Decision, Entry, ProbeRecord, TrialRecord
from bioiface.store.run import Run
from bioiface.tasks.plan import Plan

_REDRAW_S = 0.1
# Where there is no terminal to redraw, as in a log file, a line is printed this often.
_LOG_EVERY_S = 30.0
# One small pulse gives the resistance only to within a quarter or so.
_PULSES_IN_MEDIAN = 5
# The time left is shown once the pace rests on this many trials, and this long.
_PACE_TRIALS, _PACE_S = 4, 3.0


class TerminalDisplay(Observer):
    """Draws only when it is called, between sweeps: a drawing thread could make a loop late."""

    def __init__(self) -> None:
        self.done = self.planned = 0
        self.sketches = Sketches()  # for the report
        self._left: dict[int, int] = {}  # the trials to come, by decoder
        # By decoder and set.
        self._sets: defaultdict[tuple[int, int], dict[int, TrialRecord]] = defaultdict(dict)
        self._sets_right: dict[tuple[int, int], bool] = {}
        self._pulses: dict[int, deque[dict[str, float]]] = {}  # by electrode
        self._outlook = ""
        self._drawn = time.monotonic()
        self._paced_from: tuple[float, int] | None = None  # a time, and the trials done by then
        console = Console(stderr=True)
        self._bar = Progress(
            "{task.description}",
            BarColumn(bar_width=10),
            MofNCompleteColumn(),
            "{task.fields[details]}",
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("Targets", total=None, details="")

    def close(self) -> None:
        self._bar.live.stop()

    def confirm(self, question: str, yes: bool) -> bool:
        """Ask the operator, unless `yes` answers for them."""
        self._bar.live.stop()
        print(question, "Yes.\n" if yes else "[y/N] ", end="", file=sys.stderr, flush=True)
        try:
            return yes or input().strip().lower() in ("y", "yes")
        except EOFError:
            raise InputError(
                "nobody is there to confirm this. Run it in a terminal, or add --yes."
            ) from None

    def details(self) -> list[str]:
        parts = []
        if scored := len(self._sets_right):
            right = sum(self._sets_right.values())
            parts.append(f"{right}/{scored} sets right ({right / scored:.0%})")
        if self._pulses:
            rests_mv = _span(pulses[-1]["rest_mv"] for pulses in self._pulses.values())
            mohm, access_mohm = self._medians("input_resistance_mohm"), self._medians("access_mohm")
            parts.append(f"{rests_mv} mV, {_span(mohm)} MOhm, access {_span(access_mohm, '+')}")
        return [*parts, self._outlook] if self._outlook else parts

    def preparing(self, done: int, total: int) -> None:
        self._draw("Targets", done, total)

    def started(self, run: Run, plan: Plan) -> None:
        self._plan, self._cells = plan, len(run.cells)
        self._left = dict.fromkeys(range(1, len(run.decoders) + 1), run.header.planned_trials)
        self.planned = sum(self._left.values())
        for record in run.trials:
            self._count(record)
        self._draw("Trials", self.done, self.planned)

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        now = time.monotonic()
        if isinstance(entry, TrialRecord):
            self._count(entry)
            self._outlook = self._time_left(now)
            if sweep is not None:
                self.sketches.take(entry, sweep, self._plan.trial_count)
        elif isinstance(entry, ProbeRecord) and entry.purpose == "health":
            recent = self._pulses.setdefault(entry.electrode, deque(maxlen=_PULSES_IN_MEDIAN))
            recent.append(entry.measures)
        elif isinstance(entry, ProbeRecord) and not self._paced_from:
            self._outlook = "finding the firing scale" if self._plan.protocol.adaptive else ""
        elif isinstance(entry, Decision) and entry.action == "leave out":
            share = int(entry.values["trials"]) * len(self._left) // self._cells
            self._left[self._decoder(entry)] -= share
        elif isinstance(entry, Decision) and entry.action == DROPPED:
            self._pulses.pop(entry.electrode, None)
            if len(self._left) > 1:
                self._left[entry.electrode] = 0
        self.planned = self.done + sum(self._left.values())
        if not self._bar.disable:
            if entry.entry != "trial" or now - self._drawn > _REDRAW_S:
                self._draw("Trials", self.done, self.planned)
        elif now - self._drawn > _LOG_EVERY_S:
            print(f"Trials {self.done}/{self.planned}", *self.details(), sep=" | ", file=sys.stderr)
            self._drawn = now

    def _time_left(self, now: float) -> str:
        """The first trial, and all before it, may have waited for a compiler: they do not count."""
        began, done_before = self._paced_from = self._paced_from or (now, self.done)
        if self.done - done_before < _PACE_TRIALS or now - began < _PACE_S:
            return ""
        left_s = (now - began) / (self.done - done_before) * max(self.planned - self.done, 0)
        return "{}:{:02d} left".format(*divmod(round(left_s), 60))

    def _count(self, record: TrialRecord) -> None:
        trial, key = record.trial, (self._decoder(record), record.trial.set)
        if trial.number not in (begun := self._sets[key]):
            self.done += 1
            self._left[key[0]] -= 1
        begun[trial.number] = record
        self._sets_right.pop(key, None)
        records = list(begun.values())
        if not (flaw(records) or trial.control) and (right := is_right(*records)) is not None:
            self._sets_right[key] = right

    def _decoder(self, entry: TrialRecord | Decision) -> int:
        return entry.electrode if len(self._left) > 1 else 1

    def _medians(self, measure: str) -> list[float]:
        return [statistics.median(p.get(measure, 0) for p in own) for own in self._pulses.values()]

    def _draw(self, label: str, done: int, total: int) -> None:
        details = " | ".join(self.details())
        self._bar.update(
            self._task, description=label, completed=done, total=total, details=details
        )
        self._bar.start()
        self._bar.refresh()
        self._drawn = time.monotonic()


def _span(values: Iterable[float], sign: str = "") -> str:
    """One cell's value, or the range of several cells'."""
    rounded = sorted(map(round, values))
    return " to ".join(dict.fromkeys(f"{end:{sign}}" for end in (rounded[0], rounded[-1])))
