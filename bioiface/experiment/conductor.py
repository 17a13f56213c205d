"""Plays the sweeps that one to eight cells ask for, on one clock, and drops a cell that is lost."""

import contextlib
import logging
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError, SweepLostError
from bioiface.experiment.session import TRIES, Clock, Drive, Observer, Session, Turn
from bioiface.rig.adapter import Capture, Moment, Stimulus, Watch
from bioiface.rig.chain import Chain
from bioiface.rig.controller import Controller
from bioiface.rig.open_rig import Rig, uninterrupted
from bioiface.rig.pulses import Played
from bioiface.store.records import DROPPED
from bioiface.store.writer import RunWriter
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial, sample_at

log = logging.getLogger(__name__)


class Conductor:
    """Each dictionary here is by electrode, counted from 1."""

    def __init__(
        self,
        rig: Rig,
        plan: Plan,
        writer: RunWriter,
        observer: Observer,
        controller: Controller | None = None,
    ) -> None:
        self._rig, self._plan, self._observer = rig, plan, observer
        self._clock = Clock(rig.settings.real_time, writer.before.header.started_at.timestamp())
        self.sessions = {
            number: Session(number, rig, plan, writer, observer, self._clock, controller)
            for number in range(1, len(rig.electrodes) + 1)
        }
        self._living = list(self.sessions)
        self._dealt: dict[int, list[int]] = {}  # the cells among which each set was divided
        self._turns: dict[int, Turn] = {}
        observer.started(writer.before, plan)

    def play(self, done: Mapping[int, Collection[int]]) -> None:
        """Play every cell's course but the trials in `done`, until each ends or all are lost."""
        self._courses = {n: s.course(done[n], self._is_dealt) for n, s in self.sessions.items()}
        try:
            for number in self.sessions:
                self._answer(number, None)
            while self._turns:
                self._play_round()
        except BaseException as error:
            # A cell that was in doubt still has trials to reject.
            for number in self._turns:
                with contextlib.suppress(BaseException):
                    self._courses[number].throw(error)
            raise

    def _is_dealt(self, trial: Trial, electrode: int) -> bool:
        """Whether a cell hears a trial. Shared cells keep their patches, if those divide evenly."""
        if self._plan.protocol.decoders == "each" or len(self.sessions) == 1:
            return True
        cells = self._dealt.setdefault(trial.set, list(self._living))
        row = self._plan.slots[trial.condition].index(trial.slot)
        return cells[((trial.set - 1) * trial.set_size + row) % len(cells)] == electrode

    def _play_round(self) -> None:
        """One sweep. Probes and repeats go first, so that the cells' trials stay in step."""
        first = min(turn.place for turn in self._turns.values())
        turns = {number: turn for number, turn in self._turns.items() if turn.place == first}
        is_trial = any(turn.trial is not None for turn in turns.values())
        if any(turn.waits for turn in turns.values()):
            self._clock.wait(self._observer.waiting)
        drives = _of_one_length({number: turn.drive for number, turn in turns.items()})
        drive = next(iter(drives.values()))
        if isinstance(drive, np.ndarray) and not is_trial:
            at_s = self._clock.book(len(drive) / self._rig.rate_hz)
        else:
            at_s = self._clock.book(self._plan.timeline.duration_s + self._interval_s)
        moments = {number: Moment(turn.seed, at_s, is_trial) for number, turn in turns.items()}
        if len(self.sessions) == 1 and (coming := turns[1].coming):
            self._rig.expect(coming(self._clock.model_s))
        try:
            captures = self._sweep(drives, moments)
        except RigError as error:
            self._blame(error, turns)
            return
        if len(captures) > 1:
            captures = {
                n: _cut(own, np.asarray(turns[n].drive).size) for n, own in captures.items()
            }
        played = {n: (own, self._clock.start_s(own, moments[n])) for n, own in captures.items()}
        if is_trial:
            self._clock.due(captures[min(captures)].sweep.duration_s + self._interval_s)
        # The output is already at zero, so a Ctrl-C can wait until every trial is safe.
        with uninterrupted() if is_trial else contextlib.nullcontext():
            self._answer_all(played)

    def _sweep(self, drives: dict[int, Drive], moments: dict[int, Moment]) -> dict[int, Capture]:
        """A damaged sweep is never stored as data. It is noted, and played again."""
        for _ in range(TRIES - 1):
            try:
                return self._capture(drives, moments)
            except SweepLostError as error:
                log.warning("A sweep is played again, because %s", error)
                self._rest_before_repeating(drives, str(error))
        try:
            return self._capture(drives, moments)
        except SweepLostError as error:
            raise RigError(f"{TRIES} sweeps in a row were lost: {error}") from error

    def _capture(self, drives: dict[int, Drive], moments: dict[int, Moment]) -> dict[int, Capture]:
        rig = self._rig
        shown = self._observer.follows(drives)
        drive, moment = drives[shown], moments[shown]
        self._observer.sweep_begins(self._turns[shown].trial, drive)
        watches = {n: self._watch(n, own, n == shown) for n, own in drives.items()}
        if isinstance(drive, Chain):
            return {shown: rig.play_chain(drive, moment, watches[shown])}
        if not isinstance(drive, np.ndarray):
            samples = sample_at(self._plan.timeline.duration_s, rig.rate_hz)
            return {shown: rig.control(drive, samples, moment, watches[shown])}
        stimuli = {n: Stimulus(np.asarray(own), moments[n]) for n, own in drives.items()}
        captures = rig.play_together(
            [stimuli.get(n) for n in self.sessions], [watches.get(n) for n in self.sessions]
        )
        return {number: capture for number, capture in enumerate(captures, 1) if capture}

    def _watch(self, electrode: int, drive: Drive, is_shown: bool) -> Watch:
        # A chain's current swings, and a controller's may be steady.
        seal = self.sessions[electrode].cell.seal_watch(
            drive if isinstance(drive, np.ndarray) else not isinstance(drive, Chain)
        )

        def watch(vm_mv: Floats) -> None:
            seal(vm_mv)
            self._observer.vm_arrived(vm_mv)

        return watch if is_shown else seal

    def _blame(self, error: RigError, stopped: Collection[int]) -> None:
        """One cell's fault is that cell's to answer. The others play their sweep again."""
        electrode = 1 if len(self.sessions) == 1 else error.electrode
        if electrode is None:
            raise error
        self._answer(electrode, error)
        if others := [number for number in stopped if number != electrode]:
            self._rest_before_repeating(others, f"Cell {electrode} stopped the sweep.")

    def _rest_before_repeating(self, electrodes: Collection[int], reason: str) -> None:
        for number in electrodes:
            self.sessions[number].decide("repeat lost sweep", reason)
        self._clock.due(self._interval_s, from_now=True)
        self._clock.wait(self._observer.waiting)

    def _answer_all(self, played: dict[int, Played]) -> None:
        stops: list[BaseException] = []
        for number, own in played.items():
            try:
                self._answer(number, own)
            except (KeyboardInterrupt, Exception) as error:
                # Stop, or an error, comes as one sweep is stored, and the others' are not yet.
                stops.append(error)
        if stops:
            raise next((error for error in stops if isinstance(error, Exception)), stops[0])

    def _answer(self, electrode: int, outcome: Played | RigError | None) -> None:
        """Tell a cell how its sweep went, and take its next turn if it has one."""
        course = self._courses[electrode]
        self._turns.pop(electrode, None)
        try:
            if outcome is None:
                self._turns[electrode] = next(course)
            elif isinstance(outcome, RigError):
                self._turns[electrode] = course.throw(outcome)
            else:
                self._turns[electrode] = course.send(outcome)
        except StopIteration:
            pass
        except RigError as error:
            self._drop(electrode, error)

    def _drop(self, electrode: int, error: RigError) -> None:
        self._living.remove(electrode)
        if len(self.sessions) > 1:
            self.sessions[electrode].decide(DROPPED, str(error))
            log.warning("Cell %d is dropped, and its output stays at zero: %s", electrode, error)
        if not self._living:
            raise error

    @property
    def _interval_s(self) -> float:
        return max(self.sessions[number].interval_s for number in self._living)


def _of_one_length(drives: dict[int, Drive]) -> dict[int, Drive]:
    """Currents that play together are padded with zeros to the longest."""
    if len(drives) == 1:
        return drives
    currents_pa = {number: np.asarray(drive) for number, drive in drives.items()}
    samples = max(map(len, currents_pa.values()))
    return {number: np.pad(pa, (0, samples - len(pa))) for number, pa in currents_pa.items()}


def _cut(capture: Capture, samples: int) -> Capture:
    """Without the padding."""
    vm_mv, sent_pa, monitor_pa = capture.sweep.vm_mv, capture.sweep.current_pa, capture.monitor_pa
    sent_pa, monitor_pa = (pa if pa is None else pa[:samples] for pa in (sent_pa, monitor_pa))
    return replace(
        capture,
        sweep=replace(capture.sweep, vm_mv=vm_mv[:samples], current_pa=sent_pa),
        monitor_pa=monitor_pa,
        extra=tuple(replace(signal, values=signal.values[:samples]) for signal in capture.extra),
    )
