"""One sitting with one cell: an open rig, its clock, and the run folder that everything goes to."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Literal

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError, SweepLostError
from bioiface.ephys.properties import PulseResponse
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.observer import Observer, Status
from bioiface.rig.adapter import Capture, Moment, Stimulus, Watch
from bioiface.rig.cell_check import PULSES_AVERAGED, PULSES_TO_BE_SURE, CellCheckError
from bioiface.rig.chain import Chain, unbranched
from bioiface.rig.open_rig import Rig
from bioiface.store.records import Decision, Entry, ProbeRecord, TrialRecord
from bioiface.store.writer import RunWriter
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

log = logging.getLogger(__name__)

TRIES = 3
_POLL_S = 0.05


class Session:
    def __init__(self, rig: Rig, plan: Plan, writer: RunWriter, observer: Observer) -> None:
        self.rig, self.plan, self.writer, self.observer = rig, plan, writer, observer
        self.real_time = rig.settings.real_time
        self.status = Status(len(plan.trials))
        for record in writer.before.trials:
            self.status.add(record)
        self._origin = writer.before.header.started_at.timestamp()
        self._model_clock_s = 0.0
        self._probes = 0
        # On Windows before Python 3.13, time.monotonic() moves in steps of 16 ms.
        self._deadline = time.perf_counter()
        observer.started(plan, rig.rate_hz, self.status)

    @property
    def now_s(self) -> float:
        """Since the run began. A model cell's clock counts the time that a rig would take."""
        return time.time() - self._origin if self.real_time else self._model_clock_s

    def advance(self, duration_s: float) -> None:
        self._model_clock_s += duration_s

    def trial_moment(self, trial: Trial, attempt: int = 0) -> Moment:
        """Books the trial's time on a model cell's clock."""
        key = (trial.number, attempt) if attempt else (trial.number,)
        moment = Moment(self.plan.noise_seed(*key), self._model_clock_s)
        self.advance(self.plan.period_s)
        return moment

    def start_s(self, capture: Capture, moment: Moment) -> float:
        return capture.started_at - self._origin if self.real_time else moment.at_s

    def wait_for_turn(self) -> None:
        """Deadlines keep the time spent on saving from adding up."""
        self.observer.waiting()
        if not self.real_time:
            return
        self._deadline = max(self._deadline, time.perf_counter())
        while (left_s := self._deadline - time.perf_counter()) > 0:
            time.sleep(min(left_s, _POLL_S))
            self.observer.waiting()

    def schedule_after(self, duration_s: float) -> None:
        self._deadline += duration_s + self.plan.protocol.timing.interval_s

    def schedule_a_rest(self) -> None:
        """The next sweep starts one interval from now."""
        self._deadline = time.perf_counter()
        self.schedule_after(0.0)

    def watch(self, trial: Trial | None, chain: Chain | None) -> Watch | None:
        """Announces a sweep. A simulation is over too soon to be watched block by block."""
        if not self.real_time:
            return None
        self.observer.sweep_begins(trial, chain)
        return self.observer.vm_arrived

    def retrying(self, play: Callable[[], Capture]) -> Capture:
        """A damaged sweep is never stored as data. It is noted, and played again."""
        for _ in range(TRIES - 1):
            try:
                return play()
            except SweepLostError as error:
                log.warning("A sweep is played again, because %s", error)
                self.decide("repeat lost sweep", str(error))
                self.schedule_a_rest()
                self.wait_for_turn()
        try:
            return play()
        except SweepLostError as error:
            raise RigError(f"{TRIES} sweeps in a row were lost: {error}") from error

    def play_probe(self, current_pa: Floats) -> tuple[Capture, float]:
        """Play a sweep that is never scored. Returns it with its start."""
        self._probes += 1
        moment = Moment(self.plan.noise_seed(0, self._probes), self._model_clock_s)
        self.advance(len(current_pa) / self.rig.rate_hz)

        stimulus, chain = Stimulus(current_pa, moment), unbranched(current_pa)
        capture = self.retrying(lambda: self.rig.play(stimulus, self.watch(None, chain)))
        return capture, self.start_s(capture, moment)

    def check_cell(self) -> PulseResponse:
        """Measure the cell with several pulses, and stop if it is not a plausible one."""
        check, response = self.rig.settings.cell_check, self._pulses(PULSES_AVERAGED)
        # The answer is a millivolt or two, which a second of synaptic input can hide. Rest is sure.
        if check.problem(response) and check.rests_plausibly(response):
            response = self._pulses(PULSES_TO_BE_SURE)
        if problem := check.problem(response):
            raise CellCheckError(f"the cell failed its check: {problem}")
        return response

    def doubt_after_a_pulse(self) -> str | None:
        """One pulse is too noisy to give a cell up on, so a doubt calls for `check_cell`."""
        return self.rig.settings.cell_check.problem(self._pulses(1))

    def _pulses(self, count: int) -> PulseResponse:
        played: list[tuple[Capture, float]] = []

        def play(current_pa: Floats) -> Sweep:
            played.append(self.play_probe(current_pa))
            return played[-1][0].sweep

        response = self.rig.settings.cell_check.measure(play, self.rig.rate_hz, count)
        for pulse in played:
            self.store_probe("health", *pulse, asdict(response))
        return response

    def store_probe(
        self,
        purpose: Literal["health", "calibration"],
        capture: Capture,
        start_s: float,
        measures: dict[str, float],
    ) -> None:
        record = ProbeRecord(purpose, start_s, measures)
        self._tell(self.writer.add_probe(record, capture.sweep, capture.monitor_pa), capture.sweep)

    def store_trial(self, record: TrialRecord, capture: Capture) -> TrialRecord:
        record = self.writer.add_trial(record, capture.sweep, capture.monitor_pa)
        self._tell(record, capture.sweep)
        return record

    def amend(self, records: Sequence[TrialRecord]) -> None:
        for record in records:
            self.writer.note(record)
        # Only now, since a display may stop the run.
        for record in records:
            self._tell(record)

    def decide(self, action: str, reason: str, **values: float) -> None:
        decision = Decision(self.now_s, action, reason)
        decision = replace(decision, values={name: float(v) for name, v in values.items()})
        self.writer.note(decision)
        self._tell(decision)

    def _tell(self, entry: Entry, sweep: Sweep | None = None) -> None:
        self.status.add(entry)
        self.observer.recorded(entry, sweep)
