"""The one trial loop: every cell, on every rig and with every task, takes this course."""

import itertools
import logging
import time
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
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
from bioiface.tasks.trial import Trial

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

    def follows(self, electrodes: Collection[int]) -> int:
        """Which of the cells in the coming sweep it is shown as that plays."""
        return min(electrodes)

    def sweep_begins(self, trial: Trial | None, drive: Drive) -> None:
        """A probe has no trial."""

    def held_up(self) -> None:
        """The sweep is waiting for a start TTL, or for a board that another program holds."""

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
        # A pause in `idle` must not use up the interval after the coming sweep.
        self._deadline = max(self._deadline, time.perf_counter() - _POLL_S)

    def due(self, after_s: float, from_now: bool = False) -> None:
        self._deadline = (time.perf_counter() if from_now else self._deadline) + after_s


def is_watched(plan: Plan, settings: RigSettings) -> bool:
    """Whether the cell is checked. A model with no limits, at fixed scales, has nothing to lose."""
    return plan.protocol.adaptive or can_be_harmed(settings)


@dataclass(frozen=True, eq=False)
class Turn:
    """A sweep that a cell asks for. Those with the lowest `place` play next, and together."""

    drive: Drive
    seed: int
    waits: bool  # for the end of the interval between trials
    trial: Trial | None = None
    place: tuple[int, ...] = ()
    # The trials that may follow, given their start, for a model to work ahead.
    coming: Callable[[float], Iterator[Stimulus]] | None = None


# Yields each sweep that it needs, and is sent what came back or is thrown what went wrong.
Course = Generator[Turn, Played, T]


class Session:
    """Takes the cell on one electrode through a plan. It is that cell's `Notebook`."""

    def __init__(
        self,
        electrode: int,
        rig: Rig,
        plan: Plan,
        writer: RunWriter,
        observer: Observer,
        clock: Clock,
        controller: Controller | None = None,
    ) -> None:
        settings = rig.electrodes[electrode - 1]
        self.electrode, self._is_alone = electrode, len(rig.electrodes) == 1
        self.prefix = "" if self._is_alone else f"Cell {electrode}: "  # for what is said of it
        self.cell = PatchedCell(settings, rig.rate_hz, self)
        self._plan, self._writer, self._clock = plan, writer, clock
        self._observer, self._controller = observer, controller
        self._tuner = Tuner(self.cell, plan) if plan.protocol.adaptive else None
        self._guard: TroughGuard | None = None
        self._check_every_s = plan.protocol.timing.check_every_s
        self._is_watched = is_watched(plan, settings)
        self._probes = 0
        self._amplifier = amplifier_state(settings.model_dump(mode="json"))
        before = writer.before.decoder_of(electrode).trials
        self._spike_times_s = {record.trial.number: record.spike_times_s for record in before}

    def course(self, done: Collection[int], is_dealt: Callable[[Trial, int], bool]) -> Course[None]:
        """Play, set by set, each trial that is dealt to this electrode and is not in `done`."""
        cell, tuner, plan = self.cell, self._tuner, self._plan
        sets = [list(group) for _, group in itertools.groupby(plan.trials, lambda t: t.set)]
        if self._is_watched:
            yield from self._between_sets(tuner.calibrate() if tuner else cell.check())
        if cell.response and not tuner and self._controller is None:
            self._guard = TroughGuard(cell, plan, cell.response)
            # Several cells keep to one order, so it is the one that is safe for any.
            sets = self._guard.in_safe_order(sets, always_climb=not self._is_alone)
        since_check: list[TrialRecord] = []
        checked_s, has_trials = self.now_s, False
        for place, trials in enumerate(sets):
            is_due = self.now_s - checked_s >= self._check_every_s
            if since_check and is_due and trials[0].number not in done:
                yield from self._probe(cell.track_health())
                if tuner:
                    yield from self._between_sets(tuner.follow(since_check))
                since_check, checked_s = [], self.now_s
            own = [trial for trial in trials if is_dealt(trial, self.electrode)]
            has_trials |= bool(own)
            if tuner and own and own[-1].number not in done:
                yield from self._between_sets(tuner.ready_for(own[0]))
            since_check += yield from self._play_set(own, done, place)
        yield from self._probe(cell.track_health())
        if self._guard is not None and has_trials and not self._spike_times_s:
            cell.warn(
                "Every scale would take Vm past min_vm_mv, so no trial was played. Use smaller "
                'scales, or scales_pa = "auto".'
            )

    def _play_set(
        self, trials: Sequence[Trial], done: Collection[int], place: int
    ) -> Course[list[TrialRecord]]:
        plan, records = self._plan, []
        for index, planned in enumerate(trials):
            if planned.number in done:
                self._clock.book(plan.period_s)
                continue
            trial = self.cell.at_its_scale(plan.next_trial(planned, self._spike_times_s))
            if self._guard is None or (yield from self._probe(self._guard.allows(trial))):
                # Test pulses, and any change of scale, come between sets.
                known = trials[-1].number if self._is_watched else len(plan.trials)
                following = range(trial.number, 0 if plan.protocol.closed_loop else known)
                records.append((yield from self._play_trial(trial, following, (place, index))))
                self._spike_times_s[trial.number] = records[-1].spike_times_s
        return records

    def _play_trial(
        self, trial: Trial, following: range, place: tuple[int, int]
    ) -> Course[TrialRecord]:
        """The last attempt at a trial, which is played again while it is rejected."""
        for attempt in range(TRIES):
            seed = self._seed(trial.number, attempt) if attempt else self._seed(trial.number)
            coming = partial(self._stimuli, following)
            turn = Turn(self._drive(trial), seed, True, trial, (*place, attempt), coming)
            record = yield from self._attempt(trial, turn)
            if self._is_watched:
                self.cell.unchecked.append(record)
            if record.rejected or (self._clock.real_time and not self._check_every_s):
                yield from self._probe(self.cell.track_health())
            if record.rejected:
                self.say(f"Trial {trial.number} was rejected: {why_rejected(record)}")
            if self._controller is not None or not self._is_watched:
                break
            self.cell.count(record)
            if not record.rejected:
                break
            if attempt + 1 < TRIES:
                self.decide("repeat rejected sweep", why_rejected(record), trial=trial.number)
        return record

    def _attempt(self, trial: Trial, turn: Turn) -> Course[TrialRecord]:
        try:
            capture, start_s = yield turn
        except SealError as error:
            with uninterrupted():
                self.cell.lost(error, trial, self.now_s - error.sweep.duration_s)
            raise
        self._writer.pack_ahead(capture.sweep, capture.monitor_pa, **_extra_traces(capture))
        record = self.cell.measure(self._plan.protocol, trial, capture, start_s)
        record = self.store(record, capture)
        if self._guard is not None:
            self._guard.learn(capture.sweep, record.rest_mv, record.rejected)
        return record

    @property
    def interval_s(self) -> float:
        """Between trials: the protocol's, or longer for a slow cell."""
        return max(self._plan.protocol.timing.interval_s, self.cell.recovery_s(self._plan.timeline))

    def _seed(self, *key: int) -> int:
        own = (0, 0, self.electrode) if self.electrode > 1 else ()
        return self._plan.noise_seed(*key, *own)

    def _drive(self, trial: Trial) -> Drive:
        if self._controller is not None:
            return self._controller
        protocol, rate_hz = self._plan.protocol, self.cell.rate_hz
        current_pa = self._plan.current_pa(trial, rate_hz)
        if protocol.feedback == "chains":
            return chain_for(protocol, trial, current_pa, rate_hz, self.cell.bias_pa)
        return self.cell.biased(current_pa)

    def _stimuli(self, indices: range, at_s: float) -> Iterator[Stimulus]:
        """What the trials will be if nothing comes between. Only a rig that batches asks."""
        for index in indices:
            trial = self.cell.at_its_scale(self._plan.trials[index])
            current_pa = self.cell.biased(self._plan.current_pa(trial, self.cell.rate_hz))
            yield Stimulus(
                current_pa, Moment(self._plan.noise_seed(trial.number), at_s, is_trial=True)
            )
            at_s += self._plan.timeline.duration_s + self.interval_s

    def _between_sets(self, probing: Probing[object]) -> Course[None]:
        before = self._probes
        yield from self._probe(probing, waits=True)
        if self._probes > before:
            self._clock.due(self.interval_s, from_now=True)

    def _probe(self, probing: Probing[T], waits: bool = False) -> Course[T]:
        """Ask for the sweeps of a cell's step, which hears of any error first."""
        try:
            current_pa = next(probing)
            while True:
                self._probes += 1
                try:
                    played = yield Turn(current_pa, self._seed(0, self._probes), waits)
                except (RigError, KeyboardInterrupt) as error:
                    current_pa = probing.throw(error)
                else:
                    current_pa = probing.send(played)
                waits = False
        except StopIteration as done:
            return cast(T, done.value)

    def say(self, warning: str) -> None:
        log.warning("%s%s", self.prefix, warning)

    @property
    def now_s(self) -> float:
        return self._clock.now_s

    def store(self, record: RecordT, capture: Capture) -> RecordT:
        reported = capture.amplifier.known() if capture.amplifier else {}
        units = {signal.name: signal.unit for signal in capture.extra}
        state = {**self._amplifier, **reported}
        record = replace(record, electrode=self.electrode, amplifier=state, extra=units)
        extra = _extra_traces(capture)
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
        decision = Decision(self.now_s, action, reason, numbers, electrode=self.electrode)
        self._writer.note(decision)
        self._observer.recorded(decision, None)


def _extra_traces(capture: Capture) -> dict[str, Floats]:
    return {extra_trace(signal.name): signal.values for signal in capture.extra}
