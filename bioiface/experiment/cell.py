"""The cell on one electrode: what is known of it, what is set for it, and how it is watched.

Nothing here touches a rig. A step that needs sweeps is a `Probing`: it yields each current and is
sent what came back, so that several cells can take their steps on one clock.
"""

import typing
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.ephys.properties import PulseResponse
from bioiface.ephys.quality import Finding, QualityLimits, check_sweep
from bioiface.ephys.spikes import peak_times_s
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.health import Health
from bioiface.experiment.seal import SealError, SealWatch
from bioiface.rig.adapter import Capture, Watch
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.monitor import monitor_gain
from bioiface.rig.pulses import Played, Probing, Pulser
from bioiface.rig.settings import RigSettings
from bioiface.store.records import Handover, ProbeRecord, TrialRecord
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Timeline, Trial, sample_at

MAX_REJECTED_IN_A_ROW = 6
# A stimulus has worn off after this many time constants, and its spikes' wake after this long.
_RECOVERY_TAUS, WAKE_S = 3.0, 0.25

RecordT = TypeVar("RecordT", TrialRecord, ProbeRecord)


class Notebook(typing.Protocol):
    """Takes a cell's sweeps, and what is decided about it."""

    @property
    def now_s(self) -> float: ...

    def store(self, record: RecordT, capture: Capture) -> RecordT: ...

    def amend(self, records: Sequence[TrialRecord]) -> None: ...

    def decide(self, action: str, reason: str, **values: float) -> None: ...

    def say(self, warning: str) -> None: ...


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

    def __post_init__(self) -> None:
        self.pulser = Pulser(self.settings, self.rate_hz, self._keep_pulses)
        self.response: PulseResponse | None = None  # of the last check that it passed
        self._health = Health(self.settings.quality)

    def recovery_s(self, timeline: Timeline) -> float:
        """How much a slow cell needs between two trials, beyond their own silences."""
        silent_s = timeline.start_s + timeline.duration_s - timeline.stop_s
        needed_s = _RECOVERY_TAUS * self.response.tau_ms / 1000 if self.response else 0.0
        return max(needed_s - silent_s, 0.0)

    def seal_watch(self, current_pa: Floats | bool) -> Watch:
        """For one sweep. Until the cell has passed its check, the check names what is wrong."""
        if self.response is None or not self.settings.real_time:
            return lambda vm_mv: None
        mohm = self.response.input_resistance_mohm + max(self.response.access_mohm, 0)
        return SealWatch(self.settings, self.rate_hz, mohm, current_pa)

    def lost(self, error: SealError, trial: Trial, start_s: float) -> None:
        """Keep what there is of a trial that the seal watch stopped."""
        self.unchecked = self.unchecked[-1:] if error.at_once else []
        self._reject_unchecked(str(error))
        if error.sweep.current_pa is not None:
            lowest_mv, why = float(error.sweep.vm_mv.min()), Finding("seal", str(error), True)
            record = TrialRecord(trial, start_s, (), None, lowest_mv, (why,), self.bias_pa)
            self.notebook.store(record, Capture(error.sweep, 0.0))
        self.notebook.decide("stop", str(error))

    def warn(self, message: str) -> None:
        self.notebook.say(message)
        self.notebook.decide("warn", message)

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
        if (monitor := monitor_gain([capture])) and (problem := monitor.problem):
            findings.append(Finding("monitor", f"In this sweep {problem}", rejects=True))
        limits, rest_mv = self.settings.quality, self.expected_rest_mv
        record = measure_trial(went(), sweep, limits, start_s, findings, self.bias_pa, rest_mv)
        return replace(record, trial=went(record.spike_times_s), handovers=handovers)

    def check(self) -> Probing[PulseResponse]:
        """Measure the cell with several pulses, and stop if it is not a plausible one."""
        self.response = response = yield from self.pulser.examine(self._past_a_limit)
        self._follow(response)
        if self.expected_rest_mv is None:
            self.expected_rest_mv = response.rest_mv
        if tell := self.first_checked:
            self.first_checked = None
            tell(response)
        return response

    def probe(
        self, current_pa: Floats, scale_pa: float, settled_s: float
    ) -> Probing[tuple[dict[str, float], Sweep]]:
        """Play and keep a sweep that is never scored, whose stimulus begins at `settled_s`."""
        capture, start_s = yield current_pa
        vm_mv, settled = capture.sweep.vm_mv, sample_at(settled_s, self.rate_hz)
        measures = {
            "scale_pa": scale_pa,
            "spikes": int(np.sum(peak_times_s(vm_mv, self.rate_hz, current_pa) >= settled_s)),
            "rest_mv": float(np.median(vm_mv[settled // 2 : settled])),
            "min_vm_mv": float(vm_mv.min()),
            "bias_pa": self.bias_pa,
        }
        self.notebook.store(ProbeRecord("calibration", start_s, measures), capture)
        if (monitor := monitor_gain([capture])) and (problem := monitor.problem):
            raise CellCheckError(problem)
        return measures, capture.sweep

    def track_health(self) -> Probing[None]:
        """Vouch for the unchecked trials with a test pulse, or reject them and stop."""
        if not self.unchecked:
            return
        doubt, timeline = None, self.unchecked[-1].trial.timeline
        wait_s = max(round(WAKE_S - timeline.duration_s + timeline.stop_s, 3), 0.0)
        try:
            # One pulse is too noisy to give a cell up on.
            response = yield from self.pulser.measure(1, wait_s)
            if doubt := self.pulser.problem(response) or self._past_a_limit(response):
                yield from self.check()
            else:
                self._follow(response)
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

    def _keep_pulses(self, played: Sequence[Played], response: PulseResponse) -> None:
        for capture, start_s in played:
            self.notebook.store(ProbeRecord("health", start_s, asdict(response)), capture)

    def _past_a_limit(self, response: PulseResponse) -> str | None:
        return self._health.problem(response, self.pulser.pulse)

    def _follow(self, response: PulseResponse) -> None:
        for message in self._health.warnings(response, self.pulser.pulse):
            self.warn(message)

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
        spike_times_s=tuple(peak_times_s(sweep.vm_mv, sweep.rate_hz, sweep.current_pa).tolist()),
        rest_mv=float(np.median(baseline_mv)) if len(baseline_mv) else None,
        min_vm_mv=float(vm_mv.min()) if len(vm_mv) else None,
        findings=tuple(findings),
        bias_pa=bias_pa,
    )


def _finite(values: Floats) -> Floats:
    is_finite = np.isfinite(values)
    return values if is_finite.all() else values[is_finite]
