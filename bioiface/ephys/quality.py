"""Checks of a sweep's quality. Each has a level that warns and a level that rejects.

Scores would be biased if firing made a sweep more likely to be rejected, so no check rejects for a
spike or for what a spike leaves behind.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from bioiface.base.settings import Settings
from bioiface.ephys.silence import Silence
from bioiface.ephys.stuck import flat_line_s, saturated_s
from bioiface.ephys.sweep import Sweep

_Positive = Annotated[float, Field(gt=0)]
_WIDE_OPEN_MV = 1000.0
# What firing may leave behind. Every sweep is allowed it, so that firing changes no verdict.
_AFTERDEPOLARISATION_MV, _AFTERHYPERPOLARISATION_MV = 4.0, 12.0


class QualityLimits(Settings):
    """The `[quality]` table of a rig file. Noise and drift warn at the Allen Institute's limits."""

    fast_noise_warn_mv: _Positive = 0.07
    noise_warn_mv: _Positive = 0.5
    noise_reject_mv: _Positive = 1.5
    drift_warn_mv: _Positive = 1.0
    drift_reject_mv: _Positive = 5.0
    rest_warn_mv: float = -50.0
    rest_reject_mv: float = -35.0
    rest_shift_warn_mv: _Positive = 5.0
    rest_shift_reject_mv: _Positive = 10.0
    saturation_reject_ms: _Positive = 20.0

    @classmethod
    def for_model_cells(cls) -> Self:
        """A model's noise and rest are deliberate: only a damaged signal counts against it."""
        return cls(**{name: _WIDE_OPEN_MV for name in cls.model_fields if name.endswith("_mv")})


@dataclass(frozen=True)
class Finding:
    """What one check found. A sweep with any finding that `rejects` is kept but not scored."""

    check: str
    message: str
    rejects: bool


@dataclass(frozen=True)
class _Evidence:
    sweep: Sweep
    limits: QualityLimits
    baseline: Silence
    after: Silence
    reference_rest_mv: float | None


def check_sweep(
    sweep: Sweep,
    limits: QualityLimits,
    *,
    baseline_s: tuple[float, float],
    after_s: tuple[float, float] | None,
    reference_rest_mv: float | None = None,
) -> list[Finding]:
    """Run every check. `baseline_s` and `after_s` are the silences around the stimulus."""
    if not len(sweep.vm_mv):
        return [Finding("samples", "The sweep holds no samples.", rejects=True)]
    if missing := np.count_nonzero(~np.isfinite(sweep.vm_mv)):
        message = f"{missing:,} samples of Vm are not numbers. Check the acquisition."
        return [Finding("samples", message, rejects=True)]
    baseline, after = _silence(sweep, baseline_s), _silence(sweep, after_s or (0.0, 0.0))
    evidence = _Evidence(sweep, limits, baseline, after, reference_rest_mv)
    return [finding for check in _CHECKS if (finding := check(evidence))]


def _silence(sweep: Sweep, span_s: tuple[float, float]) -> Silence:
    start, stop = (max(0, round(time_s * sweep.rate_hz)) for time_s in span_s)
    return Silence(np.asarray(sweep.vm_mv[start:stop], dtype=float), sweep.rate_hz)


def _graded(
    check: str, fact: str, value_mv: float, warn_mv: float, reject_mv: float, advice: str
) -> Finding | None:
    rejects = value_mv > reject_mv
    if not rejects and value_mv <= warn_mv:
        return None
    key = f"{check}_{'reject' if rejects else 'warn'}_mv = {reject_mv if rejects else warn_mv:g}"
    return Finding(check, f"{fact} ({key}). {advice}", rejects)


def _check_flat_line(evidence: _Evidence) -> Finding | None:
    if not (flat_s := flat_line_s(evidence.sweep)):
        return None
    message = (
        f"Vm does not change at all for {1e3 * flat_s:.0f} ms. "
        "Check the amplifier's output and the input channel."
    )
    return Finding("flat_line", message, rejects=True)


def _check_saturation(evidence: _Evidence) -> Finding | None:
    stuck_s, level_mv = saturated_s(evidence.sweep)
    if not stuck_s:
        return None
    message = (
        f"Vm is clipped at {level_mv:.1f} mV for {1e3 * stuck_s:.0f} ms at a stretch. "
        "Lower the amplifier's gain or widen the input range."
    )
    return Finding("saturation", message, 1e3 * stuck_s > evidence.limits.saturation_reject_ms)


def _check_baseline_spikes(evidence: _Evidence) -> Finding | None:
    if not evidence.baseline.fired:
        return None
    message = "The cell fired before the stimulus. A negative holding current may quieten it."
    return Finding("baseline_spikes", message, rejects=False)


def _check_noise(evidence: _Evidence) -> Finding | None:
    baseline, limits = evidence.baseline, evidence.limits
    if baseline.level_mv is None:
        return None
    # Between spikes Vm is never still, so only the fast part of such a baseline is noise.
    slow_mv = baseline.vm_mv - baseline.trend_mv
    noise_mv = baseline.fast_noise_mv if baseline.fired else float(slow_mv.std())
    fact = f"Baseline noise is {noise_mv:.2f} mV RMS"
    advice = "Check the seal, the grounding and the perfusion."
    return _graded("noise", fact, noise_mv, limits.noise_warn_mv, limits.noise_reject_mv, advice)


def _check_fast_noise(evidence: _Evidence) -> Finding | None:
    noise_mv, warn_mv = evidence.baseline.fast_noise_mv, evidence.limits.fast_noise_warn_mv
    fact = f"Noise within 1.5 ms is {noise_mv:.3f} mV RMS"
    advice = "Check the grounding, the filter and the capacitance neutralisation."
    return _graded("fast_noise", fact, noise_mv, warn_mv, np.inf, advice)


def _check_drift(evidence: _Evidence) -> Finding | None:
    """The worse of the drift across the stimulus and the drift within the baseline."""
    found = [_end_drift(evidence), _baseline_drift(evidence)]
    return max(filter(None, found), key=lambda finding: finding.rejects, default=None)


def _end_drift(evidence: _Evidence) -> Finding | None:
    before_mv, after = evidence.baseline.level_mv, evidence.after
    if before_mv is None or (drift_mv := after.lasting_offset_mv(before_mv)) is None:
        return None
    allowance_mv = _AFTERDEPOLARISATION_MV if drift_mv > 0 else _AFTERHYPERPOLARISATION_MV
    fact = f"Vm ends {abs(drift_mv):.1f} mV {'above' if drift_mv > 0 else 'below'} its baseline"
    # A cell that goes on firing sits near threshold; if it stays there, the next baseline shows it.
    return _drift(fact, abs(drift_mv), np.inf if after.fired else allowance_mv, evidence.limits)


def _baseline_drift(evidence: _Evidence) -> Finding | None:
    baseline = evidence.baseline
    if baseline.level_mv is None or baseline.fired:
        return None
    drift_mv = float(np.ptp(baseline.trend_mv))
    fact = f"Vm moves by {drift_mv:.1f} mV during the baseline"
    return _drift(fact, drift_mv, _AFTERHYPERPOLARISATION_MV, evidence.limits)


def _drift(
    fact: str, drift_mv: float, allowance_mv: float, limits: QualityLimits
) -> Finding | None:
    reject_mv = (
        limits.drift_reject_mv if drift_mv - allowance_mv > limits.drift_reject_mv else np.inf
    )
    advice = "Check the seal, or let the cell recover for longer."
    return _graded("drift", fact, drift_mv, limits.drift_warn_mv, reject_mv, advice)


def _check_rest(evidence: _Evidence) -> Finding | None:
    rest_mv, limits = evidence.baseline.level_mv, evidence.limits
    if rest_mv is None:
        return None
    fact, advice = f"Rest is {rest_mv:.1f} mV", "Check the cell's health and the pipette offset."
    return _graded("rest", fact, rest_mv, limits.rest_warn_mv, limits.rest_reject_mv, advice)


def _check_rest_shift(evidence: _Evidence) -> Finding | None:
    rest_mv, first_mv = evidence.baseline.level_mv, evidence.reference_rest_mv
    if rest_mv is None or first_mv is None:
        return None
    limits = evidence.limits
    return _graded(
        "rest_shift",
        f"Rest has moved from {first_mv:.1f} to {rest_mv:.1f} mV",
        abs(rest_mv - first_mv),
        limits.rest_shift_warn_mv,
        np.inf if evidence.baseline.fired else limits.rest_shift_reject_mv,
        "Check the seal and the reference electrode.",
    )


_CHECKS: tuple[Callable[[_Evidence], Finding | None], ...] = (
    _check_flat_line,
    _check_saturation,
    _check_baseline_spikes,
    _check_noise,
    _check_fast_noise,
    _check_drift,
    _check_rest,
    _check_rest_shift,
)
