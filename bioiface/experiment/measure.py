"""Turns a trial's sweep into its record. Live, simulated and imported sweeps all come this way."""

from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.quality import Finding, QualityLimits, check_sweep
from bioiface.ephys.spikes import detect_spikes
from bioiface.ephys.sweep import Sweep
from bioiface.store.records import TrialRecord
from bioiface.tasks.trial import Trial
from bioiface.tasks.waveforms import sample_at


def measure_trial(
    trial: Trial,
    sweep: Sweep,
    limits: QualityLimits,
    start_s: float,
    findings: Sequence[Finding] = (),
    bias_pa: float = 0.0,
    expected_rest_mv: float | None = None,
) -> TrialRecord:
    """`findings` are what the caller already knows to be wrong with the sweep."""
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
