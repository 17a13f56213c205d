"""Checks of a sweep's quality. Each has a level that warns and a level that rejects.

Scores would be biased if firing made a sweep more likely to be rejected, so no check rejects for a
spike or for what a spike leaves behind.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Bools, Floats
from bioiface.base.settings import Settings
from bioiface.ephys.spikes import spike_peak_indices
from bioiface.ephys.stuck import flat_line_s, saturated_s
from bioiface.ephys.sweep import Sweep

_Positive = Annotated[float, Field(gt=0)]
_WIDE_OPEN_MV = 1000.0
_FAST_NOISE_WINDOW_S = 1.5e-3
# Left out around a spike in a silent stretch: its ramp, and its afterhyperpolarisation.
_BEFORE_SPIKE_S, _AFTER_SPIKE_S = 0.02, 0.2
_SLOWEST_TAU_S = 0.06
_FEWEST_SAMPLES = 8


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
class _Silence:
    """A stretch of Vm with no stimulus."""

    vm_mv: Floats
    rate_hz: float

    @cached_property
    def spike_free(self) -> Bools:
        free = np.ones(len(self.vm_mv), dtype=bool)
        before, after = round(_BEFORE_SPIKE_S * self.rate_hz), round(_AFTER_SPIKE_S * self.rate_hz)
        for peak in spike_peak_indices(self.vm_mv, self.rate_hz):
            free[max(0, peak - before) : peak + after] = False
        # A spike cut by either end of the stretch is not detected, but is no more noise than any.
        if len(free) and (height_mv := self.vm_mv[[0, -1]] - np.median(self.vm_mv)).max() > 20:
            free[:after] &= height_mv[0] <= 20
            free[-before:] &= height_mv[1] <= 20
        return free

    @property
    def fired(self) -> bool:
        return not self.spike_free.all()

    @cached_property
    def level_mv(self) -> float | None:
        calm_mv = self.vm_mv[self.spike_free] if self.spike_free.any() else self.vm_mv
        return float(np.median(calm_mv)) if len(calm_mv) >= _FEWEST_SAMPLES else None


@dataclass(frozen=True)
class _Evidence:
    sweep: Sweep
    limits: QualityLimits
    baseline: _Silence
    after: _Silence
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


def _silence(sweep: Sweep, span_s: tuple[float, float]) -> _Silence:
    start, stop = (max(0, round(time_s * sweep.rate_hz)) for time_s in span_s)
    return _Silence(np.asarray(sweep.vm_mv[start:stop], dtype=float), sweep.rate_hz)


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
    # Between spikes Vm is never still, so what is left of such a baseline is not noise either.
    if baseline.fired or baseline.level_mv is None:
        return None
    # Recovery from the spikes of the sweep before is not noise: take out the slow trend.
    place = np.linspace(-1, 1, len(baseline.vm_mv))
    trend = np.column_stack([np.ones_like(place), place, place**2])
    weights = np.linalg.solve(trend.T @ trend, trend.T @ baseline.vm_mv)
    noise_mv = float(np.std(baseline.vm_mv - trend @ weights))
    fact = f"Baseline noise is {noise_mv:.2f} mV RMS"
    advice = "Check the seal, the grounding and the perfusion."
    return _graded("noise", fact, noise_mv, limits.noise_warn_mv, limits.noise_reject_mv, advice)


def _check_fast_noise(evidence: _Evidence) -> Finding | None:
    vm_mv, limits = evidence.baseline.vm_mv, evidence.limits
    width = max(3, round(_FAST_NOISE_WINDOW_S * evidence.sweep.rate_hz))
    if len(vm_mv) < max(width, _FEWEST_SAMPLES):
        return None
    windows = vm_mv[: len(vm_mv) // width * width].reshape(-1, width)
    # The median is blind to spikes, so this check still holds for a baseline that fired.
    noise_mv = float(np.median(windows.std(axis=1)))
    if noise_mv > limits.noise_reject_mv and not evidence.baseline.fired:
        return None
    fact = f"Noise within 1.5 ms is {noise_mv:.2f} mV RMS"
    advice = "Check the grounding, the filter and the capacitance neutralisation."
    if noise_mv > limits.noise_reject_mv:
        return _graded("noise", fact, noise_mv, np.inf, limits.noise_reject_mv, advice)
    return _graded("fast_noise", fact, noise_mv, limits.fast_noise_warn_mv, np.inf, advice)


def _check_drift(evidence: _Evidence) -> Finding | None:
    before_mv, after, limits = evidence.baseline.level_mv, evidence.after, evidence.limits
    late_mv = after.vm_mv[len(after.vm_mv) // 2 :]
    if before_mv is None or len(late_mv) < _FEWEST_SAMPLES:
        return None
    drift_mv = float(np.median(late_mv)) - before_mv
    if not after.fired:
        # Vm may still be relaxing: count only what even the slowest membrane would not undo.
        decay = np.exp(-np.arange(len(late_mv)) / (_SLOWEST_TAU_S * after.rate_hz))
        slope = np.mean((decay - decay.mean()) * late_mv) / decay.var()
        settled_mv = float(late_mv.mean() - slope * decay.mean()) - before_mv
        drift_mv = float(np.median([0.0, drift_mv, settled_mv]))
    # A fall may be an afterhyperpolarisation, and a cell that goes on firing sits near threshold.
    # If either lasts, the next sweep's rest shows it.
    reject_mv = limits.drift_reject_mv if drift_mv > 0 and not after.fired else np.inf
    fact = f"Vm ends {abs(drift_mv):.1f} mV {'above' if drift_mv > 0 else 'below'} its baseline"
    advice = "Check the seal." if drift_mv > 0 else "A longer pause lets the cell recover."
    return _graded("drift", fact, abs(drift_mv), limits.drift_warn_mv, reject_mv, advice)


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
