"""Plays trials in a session, measures them and stores them."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.ephys.quality import Finding
from bioiface.experiment.measure import measure_trial
from bioiface.experiment.relay import biased, chain_for, handovers_in, judged
from bioiface.experiment.session import TRIES, Session
from bioiface.rig.adapter import Capture, Moment, Stimulus
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.chain import Chain, unbranched
from bioiface.rig.controller import Controller
from bioiface.rig.signals import uninterrupted
from bioiface.store.records import TrialRecord
from bioiface.tasks.relay import RelayTask
from bioiface.tasks.trial import Trial
from bioiface.tasks.waveforms import sample_at

log = logging.getLogger(__name__)

MAX_REJECTED_IN_A_ROW = 2 * TRIES


class Player:
    """`bias_pa` is added to every trial, and a rest far from `expected_rest_mv` is a finding."""

    def __init__(self, session: Session, controller: Controller | None = None) -> None:
        self.bias_pa = 0.0
        self.expected_rest_mv: float | None = None
        self._session, self._controller = session, controller
        self._rig, self._plan = session.rig, session.plan
        self._samples = sample_at(self._plan.timeline.duration_s, self._rig.rate_hz)
        self._rejected_in_a_row = 0

    @property
    def batch_size(self) -> int:
        one_at_a_time = self._session.real_time or self._plan.protocol.closed_loop
        return 1 if one_at_a_time else max(1, self._rig.batch_samples // self._samples)

    def play(self, trials: Sequence[Trial]) -> list[TrialRecord]:
        """The last attempt at each trial."""
        size, records = self.batch_size, []
        for start in range(0, len(trials), size):
            for first in self._first_attempts(trials[start : start + size]):
                records.append(self._repeated_while_rejected(first))
        return records

    def _first_attempts(self, trials: Sequence[Trial]) -> list[TrialRecord]:
        if len(trials) == 1:
            return [self._attempt(trials[0], 0)]
        session = self._session
        stimuli = [Stimulus(self._current_pa(t), session.trial_moment(t)) for t in trials]
        played = zip(trials, stimuli, self._rig.play_batch(stimuli), strict=True)
        return [self._store(trial, capture, stimulus.moment) for trial, stimulus, capture in played]

    def _repeated_while_rejected(self, record: TrialRecord) -> TrialRecord:
        # A model cell that is not being followed would only do the same again.
        adaptive = self._session.real_time or self._plan.protocol.scales_pa == "auto"
        trial = self._plan.trials[record.trial.number - 1]
        trial = replace(trial, scale_pa=record.trial.scale_pa)
        for attempt in range(1, TRIES + 1):
            self._rejected_in_a_row = self._rejected_in_a_row + 1 if record.rejected else 0
            if not record.rejected:
                break
            reason = " ".join(finding.message for finding in record.findings if finding.rejects)
            log.warning("Trial %d was rejected: %s", trial.number, reason)
            if self._controller is not None or not adaptive:
                break
            if not self._session.real_time:
                self.track_health([record])
            if self._rejected_in_a_row >= MAX_REJECTED_IN_A_ROW:
                raise RigError(
                    f"{MAX_REJECTED_IN_A_ROW} sweeps in a row were rejected. {reason} If such "
                    "sweeps are good enough for you, change [quality] in the rig file."
                )
            if attempt < TRIES:
                self._session.decide("repeat rejected sweep", reason, trial=trial.number)
                record = self._attempt(trial, attempt)
        return record

    def _attempt(self, trial: Trial, attempt: int) -> TrialRecord:
        session = self._session
        chain = None if self._controller else self._chain(trial)
        session.wait_for_turn()
        moment = session.trial_moment(trial, attempt)
        capture = session.retrying(lambda: self._capture(trial, chain, moment))
        session.schedule_after(capture.sweep.duration_s)
        # The output is already at zero, so a Ctrl-C can wait until the sweep is safe.
        with uninterrupted():
            record = self._store(trial, capture, moment)
        if session.real_time:
            self.track_health([record])
        return record

    def _capture(self, trial: Trial, chain: Chain | None, moment: Moment) -> Capture:
        watch = self._session.watch(trial, chain)
        if chain is None:
            assert self._controller is not None
            return self._rig.control(self._controller, self._samples, moment, watch)
        if self._plan.protocol.closed_loop:
            return self._rig.play_chain(chain, moment, watch)
        return self._rig.play(Stimulus(chain.branches[0].current_pa, moment), watch)

    def _chain(self, trial: Trial) -> Chain:
        protocol, rate_hz = self._plan.protocol, self._rig.rate_hz
        if isinstance(protocol, RelayTask):
            longest_pa = self._plan.current_pa(trial, rate_hz)
            return chain_for(protocol, trial, longest_pa, rate_hz, self.bias_pa)
        return unbranched(self._current_pa(trial))

    def _current_pa(self, trial: Trial) -> Floats:
        return biased(self._plan.current_pa(trial, self._rig.rate_hz), self.bias_pa)

    def _store(self, trial: Trial, capture: Capture, moment: Moment) -> TrialRecord:
        protocol = self._plan.protocol
        if isinstance(protocol, RelayTask):
            inputs_s = [handover.input_s for handover in handovers_in(capture)]
            trial = protocol.as_played(trial, inputs_s, capture.sweep.duration_s)
        record = measure_trial(
            trial,
            capture.sweep,
            self._rig.settings.quality,
            self._session.start_s(capture, moment),
            [Finding("loop", capture.fault, rejects=True)] if capture.fault else [],
            self.bias_pa,
            self.expected_rest_mv,
        )
        if isinstance(protocol, RelayTask):
            record = judged(protocol, record, capture)
        return self._session.store_trial(record, capture)

    def track_health(self, since_last_check: Sequence[TrialRecord]) -> None:
        doubt = None
        try:
            if doubt := self._session.doubt_after_a_pulse():
                self._session.check_cell()
        except CellCheckError as error:
            self._reject(since_last_check, str(error))
            self._session.decide("stop", str(error))
            raise
        except (RigError, KeyboardInterrupt):
            # An operator who sees the cell go is likely to stop the run before the check ends.
            if doubt:
                self._reject(since_last_check, doubt)
            raise

    def _reject(self, records: Sequence[TrialRecord], problem: str) -> None:
        """The fault came at some time since the last good pulse, so these cannot be trusted."""
        finding = Finding("health", f"Straight after this sweep, {problem}", rejects=True)
        with uninterrupted():
            self._session.amend([replace(r, findings=(*r.findings, finding)) for r in records])
