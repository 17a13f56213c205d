"""The cell on one electrode: what is known of it, what is set for it, and how it is watched.

Nothing here touches a rig. A step that needs sweeps is a `Probing`: it yields each current and is
sent what came back, so that several cells can take their steps on one clock.
"""

import typing
from collections.abc import Callable, Generator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.ephys.properties import PulseResponse
from bioiface.ephys.quality import Finding, QualityLimits, check_sweep
from bioiface.ephys.spikes import detect_spikes
from bioiface.ephys.sweep import Sweep
from bioiface.rig.adapter import Capture
from bioiface.rig.cell_check import PULSES_AVERAGED, PULSES_TO_BE_SURE, CellCheckError
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.settings import RigSettings
from bioiface.store.records import Handover, ProbeRecord, TrialRecord
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Trial, sample_at

MAX_REJECTED_IN_A_ROW = 6

T = TypeVar("T")
RecordT = TypeVar("RecordT", TrialRecord, ProbeRecord)
Played = tuple[Capture, float]  # and its start, in seconds since the run began
Probing = Generator[Floats, Played, T]


class Notebook(typing.Protocol):
    """Takes a cell's sweeps, and what is decided about it."""

    @property
    def now_s(self) -> float: ...

    def store(self, record: RecordT, capture: Capture) -> RecordT: ...

    def amend(self, records: Sequence[TrialRecord]) -> None: ...

    def decide(self, action: str, reason: str, **values: float) -> None: ...


@dataclass
class PatchedCell:
    """`settings` are those of its own electrode."""

    settings: RigSettings
    rate_hz: float
    notebook: Notebook
    bias_pa: float = 0.0
    scale_pa: float | None = None  # stands in for the plan's, where scales are automatic
    expected_rest_mv: float | None = None
    unchecked: list[TrialRecord] = field(default_factory=list)  # since the last good pulse
    rejected_in_a_row: int = 0
    # Hears of the first check that the cell passes, before anything more is played.
    first_checked: Callable[[PulseResponse], None] | None = None

    def biased(self, current_pa: Floats) -> Floats:
        return biased(current_pa, self.bias_pa)

    def at_its_scale(self, trial: Trial) -> Trial:
        return trial if self.scale_pa is None else replace(trial, scale_pa=self.scale_pa)

    def measure(self, task: Task, trial: Trial, capture: Capture, start_s: float) -> TrialRecord:
        """The record of a planned trial, as it went."""
        sweep, rate_hz = capture.sweep, capture.sweep.rate_hz
        handovers = tuple(
            Handover(switch.spike_sample / rate_hz, switch.input_sample / rate_hz)
            for switch in capture.switches
        )
        went = partial(task.as_played, trial, [h.input_s for h in handovers], sweep.duration_s)
        findings = [Finding("loop", capture.fault, rejects=True)] if capture.fault else []
        limits, rest_mv = self.settings.quality, self.expected_rest_mv
        record = measure_trial(went(), sweep, limits, start_s, findings, self.bias_pa, rest_mv)
        return replace(record, trial=went(record.spike_times_s), handovers=handovers)

    def check(self) -> Probing[PulseResponse]:
        """Measure the cell with several pulses, and stop if it is not a plausible one."""
        check = self.settings.cell_check
        response = yield from self._pulses(PULSES_AVERAGED)
        # The answer is a millivolt or two, which a second of synaptic input can hide. Rest is sure.
        if check.problem(response) and check.rests_plausibly(response):
            response = yield from self._pulses(PULSES_TO_BE_SURE)
        if problem := check.problem(response):
            raise CellCheckError(f"the cell failed its check: {problem}")
        if self.expected_rest_mv is None:
            self.expected_rest_mv = response.rest_mv
        if tell := self.first_checked:
            self.first_checked = None
            tell(response)
        return response

    def track_health(self) -> Probing[None]:
        """Vouch for the unchecked trials with a test pulse, or reject them and stop."""
        if not self.unchecked:
            return
        doubt = None
        try:
            # One pulse is too noisy to give a cell up on.
            if doubt := self.settings.cell_check.problem((yield from self._pulses(1))):
                yield from self.check()
        except CellCheckError as error:
            self._reject_unchecked(str(error))
            self.notebook.decide("stop", str(error))
            raise
        except (RigError, KeyboardInterrupt):
            # An operator who sees the cell go is likely to stop the run before the check ends.
            if doubt:
                self._reject_unchecked(doubt)
            raise
        self.unchecked = []

    def count(self, record: TrialRecord) -> None:
        """Give up on a cell whose sweeps are all rejected."""
        self.rejected_in_a_row = self.rejected_in_a_row + 1 if record.rejected else 0
        if self.rejected_in_a_row >= MAX_REJECTED_IN_A_ROW:
            raise RigError(
                f"{MAX_REJECTED_IN_A_ROW} sweeps in a row were rejected. {why_rejected(record)} If "
                "such sweeps are good enough for you, change [quality] in the rig file."
            )

    def _pulses(self, count: int) -> Probing[PulseResponse]:
        check, played = self.settings.cell_check, []
        with check.blaming_the_gains():
            for _ in range(count):
                played.append((yield check.pulse(self.rate_hz)))
        response = check.response([capture.sweep for capture, _ in played])
        for capture, start_s in played:
            self.notebook.store(ProbeRecord("health", start_s, asdict(response)), capture)
        return response

    def _reject_unchecked(self, problem: str) -> None:
        """The fault came at some time since the last good pulse, so these cannot be trusted."""
        finding = Finding("health", f"Straight after this sweep, {problem}", rejects=True)
        self.notebook.amend([replace(r, findings=(*r.findings, finding)) for r in self.unchecked])


def biased(current_pa: Floats, bias_pa: float) -> Floats:
    """The bias flows only within a sweep, so that the output is zero whenever nothing plays."""
    return np.append(current_pa[:-1] + bias_pa, 0.0) if bias_pa else current_pa


def chain_for(
    task: Task, trial: Trial, current_pa: Floats, rate_hz: float, bias_pa: float
) -> Chain:
    parts = task.branches(trial, current_pa, rate_hz)
    branches = tuple(Branch(biased(part_pa, bias_pa), armed) for part_pa, armed in parts)
    return Chain(branches, task.spike_threshold_mv)


def why_rejected(record: TrialRecord) -> str:
    return " ".join(finding.message for finding in record.findings if finding.rejects)


def measure_trial(
    trial: Trial,
    sweep: Sweep,
    limits: QualityLimits,
    start_s: float,
    findings: Sequence[Finding] = (),
    bias_pa: float = 0.0,
    expected_rest_mv: float | None = None,
) -> TrialRecord:
    """A sweep's record. Live, simulated and imported sweeps all come this way.

    `findings` are what the caller already knows to be wrong with the sweep.
    """
    timeline = trial.timeline
    # A bias current starts with the sweep, and Vm needs time to follow it.
    baseline_s = (0.6 * timeline.start_s if bias_pa else 0.0, timeline.start_s)
    is_whole = len(sweep.vm_mv) >= sample_at(timeline.stop_s, sweep.rate_hz)
    if is_whole:
        after_s = (timeline.stop_s, min(timeline.duration_s, sweep.duration_s))
        found = check_sweep(
            sweep,
            limits,
            baseline_s=baseline_s,
            after_s=after_s,
            reference_rest_mv=expected_rest_mv,
        )
        findings = [*findings, *found]
    else:
        message = f"The sweep ended at {sweep.duration_s:.3f} s, before its stimulus did."
        findings = [*findings, Finding("length", message, rejects=True)]
    baseline_mv = _finite(sweep.vm_mv[slice(*(round(t * sweep.rate_hz) for t in baseline_s))])
    vm_mv = _finite(sweep.vm_mv)
    return TrialRecord(
        trial=trial,
        start_s=start_s,
        spike_times_s=tuple(detect_spikes(sweep.vm_mv, sweep.rate_hz).tolist()),
        rest_mv=float(np.median(baseline_mv)) if len(baseline_mv) else None,
        min_vm_mv=float(vm_mv.min()) if len(vm_mv) else None,
        findings=tuple(findings),
        bias_pa=bias_pa,
    )


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]
