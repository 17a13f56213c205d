"""Follows a run for the bench's window."""

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.bench.link import Link
from bioiface.bench.tester import ohms
from bioiface.display.terminal import TerminalDisplay
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.session import Drive
from bioiface.scoring.sets import is_right
from bioiface.store.records import Decision, Entry, TrialRecord
from bioiface.store.run import Run
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial


class Watcher(TerminalDisplay):
    """`between_sweeps` may block, since the output is then zero."""

    def __init__(
        self, link: Link, begun: Callable[[Run], None], between_sweeps: Callable[[], None]
    ) -> None:
        super().__init__()
        self._link, self._begun, self._between_sweeps = link, begun, between_sweeps

    def started(self, run: Run, plan: Plan) -> None:
        super().started(run, plan)
        self.run = run
        self._begun(run)
        self._send_score()

    def sweep_begins(self, trial: Trial | None, drive: Drive) -> None:
        self._heed_stop()
        if trial is None:
            # Probes follow each other with no wait between, and a pause must not sit them all out.
            self.waiting()
        self._link.offer(
            "begin",
            drive if isinstance(drive, np.ndarray) else np.empty(0),
            title=_title(self.run, trial) if trial else "Test pulse or calibration",
            windows=_windows(trial) if trial else [],
            rate_hz=self.run.header.rate_hz,
        )

    def held_up(self) -> None:
        self._heed_stop()

    def vm_arrived(self, vm_mv: Floats) -> None:
        self._heed_stop()
        self._link.offer("vm", vm_mv)

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        super().recorded(entry, sweep)
        if isinstance(entry, TrialRecord):
            self._link.send("sweep", **described(self.run, entry))
        elif isinstance(entry, Decision):
            self._link.say(f"{entry.action.capitalize()}: {entry.reason}")
        self._send_score()

    def waiting(self) -> None:
        self._heed_stop()
        self._between_sweeps()
        self._heed_stop()

    def _heed_stop(self) -> None:
        if self._link.stop_pressed.is_set():
            raise KeyboardInterrupt("Stop was pressed.")

    def _send_score(self) -> None:
        values = [("Trials", f"{self.done}/{self.planned}")]
        if self._sets_right:
            values = [("Sets right", f"{sum(self._sets_right.values())}/{len(self._sets_right)}")]
        if pulses := self._pulses.get(1):
            mohm, error_mohm = (
                statistics.median(pulse.get(key, 0) for pulse in pulses)
                for key in ("input_resistance_mohm", "access_mohm")
            )
            values += [
                ("Rest", f"{pulses[-1]['rest_mv']:z.1f} mV"),
                ("Input resistance", ohms(mohm)),
                ("Bridge error", f"{error_mohm:+z.1f} MΩ"),
            ]
        progress = {"done": self.done, "planned": self.planned, "details": self.details()}
        self._link.send("score", values=values, **progress)


def described(run: Run, record: TrialRecord) -> dict[str, Any]:
    """What the window needs to list a sweep, and to draw it from its file."""
    outcome = {True: "right", False: "wrong", None: ""}[is_right(record)]
    return {
        "run": str(run.path),
        "file": record.file,
        "trial": record.trial.number,
        "title": _title(run, record.trial),
        "name": run.protocol.labels.of(record.trial, brief=True),
        "outcome": "rejected" if record.rejected else outcome,
        "by_hand": record.file in run.rejections,
        "findings": " ".join(finding.message for finding in record.findings),
        "spike_times_s": record.spike_times_s,
        "windows": _windows(record.trial),
        "rate_hz": run.header.rate_hz,
    }


def _title(run: Run, trial: Trial) -> str:
    scale = "" if trial.scale_pa == 1 else f", at {trial.scale_pa:.3g} pA"
    return f"{run.path.name}, trial {trial.number}: {run.protocol.labels.of(trial)}{scale}"


def _windows(trial: Trial) -> list[tuple[float, float, bool]]:
    return [(window.start_s, window.stop_s, window.should_fire) for window in trial.slot.windows]
