"""The one trial loop: every rig and every task is played by it, one sweep at a time."""

import itertools
import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError, SweepLostError
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.auto import Tuner
from bioiface.experiment.cell import PatchedCell, RecordT, chain_for, why_rejected
from bioiface.experiment.harm import TroughGuard
from bioiface.experiment.seal import SealError
from bioiface.rig.adapter import Capture, Moment, Stimulus
from bioiface.rig.chain import Chain
from bioiface.rig.controller import Controller
from bioiface.rig.open_rig import Rig, uninterrupted
from bioiface.rig.pulses import Played, Probing, T, can_be_harmed
from bioiface.rig.settings import RigSettings
from bioiface.store.records import Decision, Entry, TrialRecord, amplifier_state, extra_trace
from bioiface.store.run import Run
from bioiface.store.writer import RunWriter
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial, sample_at

log = logging.getLogger(__name__)

TRIES = 3
_POLL_S = 0.05

Drive = Floats | Chain | Controller  # what makes a sweep's current


class Observer:
    """Is told what a run does, and returns at once. It may raise KeyboardInterrupt to stop it."""

    def preparing(self, done: int, total: int) -> None:
        """Targets are being computed. No cell is waiting yet."""

    def started(self, run: Run, plan: Plan) -> None:
        """`run` holds what earlier sittings stored."""

    def sweep_begins(self, trial: Trial | None, drive: Drive) -> None:
        """A probe has no trial."""

    def vm_arrived(self, vm_mv: Floats) -> None:
        """A block of the sweep under way."""

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        """An entry is safely on disk."""

    def waiting(self) -> None:
        """Called at least every 50 ms between sweeps. The output is zero, so this one may block."""


@dataclass
class Clock:
    """Seconds since the run began. A model cell's count the time that a rig would take."""

    real_time: bool
    origin: float
    model_s: float = 0.0
    # On Windows before Python 3.13, time.monotonic() moves in steps of 16 ms.
    _deadline: float = field(default_factory=lambda: time.perf_counter())

    @property
    def now_s(self) -> float:
        return time.time() - self.origin if self.real_time else self.model_s

    def start_s(self, capture: Capture, moment: Moment) -> float:
        return capture.started_at - self.origin if self.real_time else moment.at_s

    def book(self, duration_s: float) -> float:
        """Take a stretch of a model cell's time, and return its start."""
        start_s, self.model_s = self.model_s, self.model_s + duration_s
        return start_s

    def wait(self, idle: Callable[[], None]) -> None:
        """Until the next sweep is due. Deadlines keep the time spent on saving from adding up."""
        idle()
        self._deadline = max(self._deadline, time.perf_counter())
        while self.real_time and (left_s := self._deadline - time.perf_counter()) > 0:
            time.sleep(min(left_s, _POLL_S))
            idle()

    def due(self, after_s: float, from_now: bool = False) -> None:
        self._deadline = (time.perf_counter() if from_now else self._deadline) + after_s


def is_watched(plan: Plan, settings: RigSettings) -> bool:
    """Whether the cell is checked. A model with no limits, at fixed scales, has nothing to lose."""
    return plan.protocol.adaptive or can_be_harmed(settings)


class Session:
    """Plays a plan on an open rig, into a run folder. It is its cell's `Notebook`."""

    def __init__(
        self,
        rig: Rig,
        plan: Plan,
        writer: RunWriter,
        observer: Observer,
        controller: Controller | None = None,
    ) -> None:
        self.cell = PatchedCell(rig.settings, rig.rate_hz, self)
        self._rig, self._plan, self._writer = rig, plan, writer
        self._observer, self._controller = observer, controller
        self._tuner = Tuner(self.cell, plan) if plan.protocol.adaptive else None
        self._is_live = rig.settings.real_time
        self._clock = Clock(self._is_live, writer.before.header.started_at.timestamp())
        self._guard: TroughGuard | None = None
        self._check_every_s = plan.protocol.timing.check_every_s
        self._is_watched = is_watched(plan, rig.settings)
        self._probes = 0
        self._amplifier = amplifier_state(rig.settings.model_dump(mode="json"))
        self._spike_times_s = {r.trial.number: r.spike_times_s for r in writer.before.trials}
        observer.started(writer.before, plan)

    def play(self, done: Collection[int] = ()) -> None:
        """Play every trial whose number is not in `done`, set by set."""
        cell, tuner, plan = self.cell, self._tuner, self._plan
        sets = [list(group) for _, group in itertools.groupby(plan.trials, lambda t: t.set)]
        if self._is_watched:
            self._between_sets(tuner.calibrate() if tuner else cell.check())
        if cell.response and not tuner and self._controller is None:
            self._guard = TroughGuard(cell, plan, cell.response)
            sets = self._guard.in_safe_order(sets)
        since_check: list[TrialRecord] = []
        checked_s = self.now_s
        for trials in sets:
            is_due = self.now_s - checked_s >= self._check_every_s
            if since_check and is_due and trials[0].number not in done:
                self._probe(cell.track_health())
                if tuner:
                    self._between_sets(tuner.follow(since_check))
                since_check, checked_s = [], self.now_s
            since_check += self._play_set(trials, done)
        self._probe(cell.track_health())
        if self._guard is not None and not self._spike_times_s:
            raise RigError(
                "every scale would take Vm past min_vm_mv, so no trial was played. Use smaller "
                'scales, scales_pa = "auto", or floor_pa = 0.'
            )

    def _play_set(self, trials: Sequence[Trial], done: Collection[int]) -> Iterator[TrialRecord]:
        plan = self._plan
        # Test pulses, and any change of scale, come between sets.
        known = trials[-1].number if self._is_watched else len(plan.trials)
        for planned in trials:
            if planned.number in done:
                self._clock.book(plan.period_s)
                continue
            trial = self.cell.at_its_scale(plan.next_trial(planned, self._spike_times_s))
            if self._guard is None or self._probe(self._guard.allows(trial)):
                following = range(trial.number, 0 if plan.protocol.closed_loop else known)
                record = self._play_trial(trial, following)
                self._spike_times_s[trial.number] = record.spike_times_s
                yield record

    def _play_trial(self, trial: Trial, following: range) -> TrialRecord:
        """The last attempt at a trial, which is played again while it is rejected."""
        for attempt in range(TRIES):
            record = self._attempt(trial, attempt, following)
            if self._is_watched:
                self.cell.unchecked.append(record)
            if record.rejected or (self._is_live and not self._check_every_s):
                self._probe(self.cell.track_health())
            if record.rejected:
                log.warning("Trial %d was rejected: %s", trial.number, why_rejected(record))
            if self._controller is not None or not self._is_watched:
                break
            self.cell.count(record)
            if not record.rejected:
                break
            if attempt + 1 < TRIES:
                self.decide("repeat rejected sweep", why_rejected(record), trial=trial.number)
        return record

    def _attempt(self, trial: Trial, attempt: int, following: range) -> TrialRecord:
        drive = self._drive(trial)
        self._clock.wait(self._observer.waiting)
        key = (trial.number, attempt) if attempt else (trial.number,)
        at_s = self._clock.book(self._period_s)
        moment = Moment(self._plan.noise_seed(*key), at_s, is_trial=True)
        self._rig.expect(self._stimuli(following, self._clock.model_s))
        began_s = self.now_s
        try:
            capture, start_s = self._sweep(trial, drive, moment)
        except SealError as error:
            with uninterrupted():
                self.cell.lost(error, trial, began_s)
            raise
        self._clock.due(capture.sweep.duration_s + self._interval_s)
        # The output is already at zero, so a Ctrl-C can wait until the sweep is safe.
        with uninterrupted():
            record = self.cell.measure(self._plan.protocol, trial, capture, start_s)
            record = self.store(record, capture)
        if self._guard is not None:
            self._guard.learn(capture.sweep, record.rest_mv)
        return record

    @property
    def _interval_s(self) -> float:
        """Between trials: the protocol's, or longer for a slow cell."""
        return max(self._plan.protocol.timing.interval_s, self.cell.recovery_s(self._plan.timeline))

    @property
    def _period_s(self) -> float:
        return self._plan.timeline.duration_s + self._interval_s

    def _drive(self, trial: Trial) -> Drive:
        if self._controller is not None:
            return self._controller
        protocol, rate_hz = self._plan.protocol, self._rig.rate_hz
        current_pa = self._plan.current_pa(trial, rate_hz)
        if protocol.feedback == "chains":
            return chain_for(protocol, trial, current_pa, rate_hz, self.cell.bias_pa)
        return self.cell.biased(current_pa)

    def _stimuli(self, indices: range, at_s: float) -> Iterator[Stimulus]:
        """What the trials will be if nothing comes between. Only a rig that batches asks."""
        for index in indices:
            trial = self.cell.at_its_scale(self._plan.trials[index])
            current_pa = self.cell.biased(self._plan.current_pa(trial, self._rig.rate_hz))
            yield Stimulus(
                current_pa, Moment(self._plan.noise_seed(trial.number), at_s, is_trial=True)
            )
            at_s += self._period_s

    def _between_sets(self, probing: Probing[object]) -> None:
        self._clock.wait(self._observer.waiting)
        self._probe(probing)
        self._clock.due(self._interval_s, from_now=True)

    def _probe(self, probing: Probing[T]) -> T:
        """Play the sweeps that a cell's step asks for. It hears of any error first."""
        try:
            current_pa = next(probing)
            while True:
                self._probes += 1
                at_s = self._clock.book(len(current_pa) / self._rig.rate_hz)
                moment = Moment(self._plan.noise_seed(0, self._probes), at_s)
                try:
                    played = self._sweep(None, current_pa, moment)
                except (RigError, KeyboardInterrupt) as error:
                    current_pa = probing.throw(error)
                else:
                    current_pa = probing.send(played)
        except StopIteration as done:
            return cast(T, done.value)

    def _sweep(self, trial: Trial | None, drive: Drive, moment: Moment) -> Played:
        """A damaged sweep is never stored as data. It is noted, and played again."""
        lost = 0
        while True:
            self._observer.sweep_begins(trial, drive)
            try:
                capture = self._capture(drive, moment)
            except SweepLostError as error:
                lost += 1
                if lost == TRIES:
                    raise RigError(f"{TRIES} sweeps in a row were lost: {error}") from error
                log.warning("A sweep is played again, because %s", error)
                self.decide("repeat lost sweep", str(error))
                self._clock.due(self._interval_s, from_now=True)
                self._clock.wait(self._observer.waiting)
            else:
                return capture, self._clock.start_s(capture, moment)

    def _capture(self, drive: Drive, moment: Moment) -> Capture:
        rig = self._rig
        # A chain's current swings, and a controller's may be steady.
        seal = self.cell.seal_watch(
            drive if isinstance(drive, np.ndarray) else not isinstance(drive, Chain)
        )

        def watch(vm_mv: Floats) -> None:
            seal(vm_mv)
            self._observer.vm_arrived(vm_mv)

        if isinstance(drive, np.ndarray):
            return rig.play(Stimulus(drive, moment), watch)
        if isinstance(drive, Chain):
            return rig.play_chain(drive, moment, watch)
        samples = sample_at(self._plan.timeline.duration_s, rig.rate_hz)
        return rig.control(drive, samples, moment, watch)

    @property
    def now_s(self) -> float:
        return self._clock.now_s

    def store(self, record: RecordT, capture: Capture) -> RecordT:
        reported = capture.amplifier.known() if capture.amplifier else {}
        units = {signal.name: signal.unit for signal in capture.extra}
        record = replace(record, amplifier={**self._amplifier, **reported}, extra=units)
        extra = {extra_trace(signal.name): signal.values for signal in capture.extra}
        if isinstance(record, TrialRecord):
            record = self._writer.add_trial(record, capture.sweep, capture.monitor_pa, **extra)
        else:
            record = self._writer.add_probe(record, capture.sweep, capture.monitor_pa, **extra)
        self._observer.recorded(record, capture.sweep)
        return record

    def amend(self, records: Sequence[TrialRecord]) -> None:
        with uninterrupted():
            for record in records:
                self._writer.note(record)
        # Only now, since a display may stop the run.
        for record in records:
            self._observer.recorded(record, None)

    def decide(self, action: str, reason: str, **values: float) -> None:
        numbers = {name: float(value) for name, value in values.items()}
        decision = Decision(self.now_s, action, reason, numbers)
        self._writer.note(decision)
        self._observer.recorded(decision, None)
