"""Checks of a sweep's quality. Each has a level that warns and a level that rejects.

Scores would be biased if firing made a sweep more likely to be rejected, so no check rejects for a
spike or for what a spike leaves behind.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Bools, Floats
from bioiface.base.settings import Settings
from bioiface.ephys.spikes import LARGEST_VM_MV, spike_peak_indices
from bioiface.ephys.sweep import Sweep

_Positive = Annotated[float, Field(gt=0)]
_WIDE_OPEN = 1000.0
# What firing may leave behind. Every sweep is allowed it, so that firing changes no verdict.
_AFTERDEPOLARISATION_MV, _AFTERHYPERPOLARISATION_MV = 4.0, 12.0
_FAST_NOISE_WINDOW_S = 1.5e-3
# Left out around a spike: its ramp, and its afterhyperpolarisation.
_BEFORE_SPIKE_S, _AFTER_SPIKE_S = 0.02, 0.2
_CUT_SPIKE_MV = 20.0
_SLOWEST_TAU_S = 0.06
_FEWEST_SAMPLES = 8
_SHORTEST_CLIP_S = 3e-3
_SHORTEST_FLAT_S = 0.05
_APPROACH_S = 1e-3
_ABRUPT_MV = 0.7
_RESET_DROP_MV = 15.0
_SETTLING_STEP_MV = 0.1
_SIDE_SAMPLES = 200
_LIVING_MV = (-110.0, -30.0)
# Even a cell of 10 MOhm moves by several steps of any converter with this much current.
_FELT_CURRENT_PA = 10.0


class QualityLimits(Settings):
    """The `[quality]` table of a rig file. Noise and drift warn at the Allen Institute's limits."""

    fast_noise_warn_mv: _Positive = 0.07
    """Warns past this median RMS of the baseline within 1.5 ms."""
    noise_warn_mv: _Positive = 0.5
    """Warns past this RMS of the baseline about its slow trend."""
    noise_reject_mv: _Positive = 1.5
    """Rejects past this RMS."""
    drift_warn_mv: _Positive = 1.0
    """Warns past this change of Vm from the baseline to the end, or within the baseline."""
    drift_reject_mv: _Positive = 5.0
    """Rejects past this change, plus 4 mV for a rise and 12 mV for a fall or a trend."""
    rest_warn_mv: float = -50.0
    """Warns if the baseline's median is above this."""
    rest_reject_mv: float = -35.0
    """Rejects if it is above this."""
    rest_shift_warn_mv: _Positive = 5.0
    """Warns if rest is this far from the run's reference."""
    rest_shift_reject_mv: _Positive = 10.0
    """Rejects if it is this far."""
    saturation_reject_ms: _Positive = 20.0
    """Rejects an abrupt stay this long at the sweep's highest or lowest value; 3 ms warns."""
    # These four judge a run's test pulses.
    access_warn_mohm: _Positive = 20.0
    """Warns past this unbalanced access resistance, in either direction."""
    access_reject_mohm: _Positive = 50.0
    """Stops the run past this one."""
    resistance_warn_factor: float = Field(1.4, gt=1)
    """Warns if the input resistance moves by this factor from the first check."""
    resistance_reject_factor: float = Field(2.0, gt=1)
    """Stops the run if it moves by this one."""

    @classmethod
    def for_model_cells(cls) -> Self:
        """A model's noise and rest are deliberate: only a damaged signal counts against it."""
        return cls(**{name: _WIDE_OPEN for name in cls.model_fields if not name.endswith("_ms")})


@dataclass(frozen=True)
class Finding:
    """What one check found. A sweep with any finding that `rejects` is kept but not scored."""

    check: str
    message: str
    rejects: bool


@dataclass(frozen=True)
class Silence:
    """A stretch of Vm with no stimulus, in which the cell may still fire."""

    vm_mv: Floats
    rate_hz: float

    @cached_property
    def spike_free(self) -> Bools:
        free = np.ones(len(self.vm_mv), dtype=bool)
        before, after = round(_BEFORE_SPIKE_S * self.rate_hz), round(_AFTER_SPIKE_S * self.rate_hz)
        for peak in spike_peak_indices(self.vm_mv, self.rate_hz):
            free[max(0, peak - before) : peak + after] = False
        # A spike cut by either end of the stretch is not detected, but is no more noise than any.
        if len(free) and np.ptp(self.vm_mv) > _CUT_SPIKE_MV:
            calm_start, calm_end = self.vm_mv[[0, -1]] - self._median_mv <= _CUT_SPIKE_MV
            free[:after] &= calm_start
            free[-before:] &= calm_end
        return free

    @property
    def fired(self) -> bool:
        return not self.spike_free.all()

    @cached_property
    def level_mv(self) -> float | None:
        if len(self.vm_mv) < _FEWEST_SAMPLES:
            return None
        partly_free = self.fired and self.spike_free.any()
        return float(np.median(self.vm_mv[self.spike_free])) if partly_free else self._median_mv

    @cached_property
    def trend_mv(self) -> Floats:
        """A parabola: recovery from the sweep before is drift rather than noise."""
        powers, products = _parabola(len(self.vm_mv))
        return np.linalg.solve(products, powers @ self.vm_mv) @ powers

    @cached_property
    def fast_noise_mv(self) -> float:
        """The median over short windows, which spikes do not move."""
        width = max(3, round(_FAST_NOISE_WINDOW_S * self.rate_hz))
        windows = self.vm_mv[: len(self.vm_mv) // width * width].reshape(-1, width)
        return float(np.median(windows.std(axis=1))) if len(windows) else 0.0

    def lasting_offset_mv(self, from_mv: float) -> float | None:
        """How far Vm ends from a level, less what even the slowest membrane might yet undo."""
        late_mv = self.vm_mv[len(self.vm_mv) // 2 :]
        if len(late_mv) < _FEWEST_SAMPLES:
            return None
        offset_mv = float(np.median(late_mv)) - from_mv
        if self.fired:
            return offset_mv
        settled_mv = float(_to_settled(len(late_mv), self.rate_hz) @ late_mv)
        return sorted([0.0, offset_mv, settled_mv - from_mv])[1]

    @cached_property
    def _median_mv(self) -> float:
        return float(np.median(self.vm_mv))


@lru_cache(maxsize=4)
def _parabola(samples: int) -> tuple[Floats, Floats]:
    place = np.linspace(-1, 1, samples)
    powers = np.array([np.ones_like(place), place, place**2])
    return powers, powers @ powers.T


@lru_cache(maxsize=4)
def _to_settled(samples: int, rate_hz: float) -> Floats:
    """The weights that give the end of the slowest decay that fits some samples."""
    decay = np.exp(-np.arange(samples) / (_SLOWEST_TAU_S * rate_hz))
    return (1 - decay.mean() * (decay - decay.mean()) / decay.var()) / samples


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
    if not (sweep.vm_mv.min() >= -LARGEST_VM_MV and sweep.vm_mv.max() <= LARGEST_VM_MV):
        if missing := np.count_nonzero(~np.isfinite(sweep.vm_mv)):
            message = f"{missing:,} samples of Vm are not numbers. Check the acquisition."
        else:
            worst_mv = sweep.vm_mv[np.abs(sweep.vm_mv).argmax()]
            message = f"Vm reaches {worst_mv:.4g} mV, which no cell can. Check the acquisition."
        return [Finding("samples", message, rejects=True)]
    baseline, after = _silence(sweep, baseline_s), _silence(sweep, after_s or (0.0, 0.0))
    if _is_within_every_limit(baseline, after, reference_rest_mv, limits):
        return [*_damage(sweep, limits), *_firing(baseline)]
    found = (
        *_damage(sweep, limits),
        *_firing(baseline),
        *_noise(baseline, limits),
        _drift(baseline, after, limits),
        *_rest(baseline, reference_rest_mv, limits),
    )
    return list(filter(None, found))


def _is_within_every_limit(
    baseline: Silence, after: Silence, first_mv: float | None, limits: QualityLimits
) -> bool:
    """Whether the range of Vm alone rules out noise, drift and a bad rest, as a model's does."""
    vm_mv = np.concatenate([baseline.vm_mv, after.vm_mv, [] if first_mv is None else [first_mv]])
    if not len(vm_mv):
        return True
    highest_mv = vm_mv.max()
    tightest_mv = min(
        limits.fast_noise_warn_mv,
        *(limits.noise_warn_mv, limits.noise_reject_mv),
        *(limits.drift_warn_mv, limits.drift_reject_mv),
        *(limits.rest_shift_warn_mv, limits.rest_shift_reject_mv),
    )
    # A fitted parabola spans less than three times what its samples do.
    is_narrow = 3 * (highest_mv - vm_mv.min()) < tightest_mv
    return bool(is_narrow and highest_mv < min(limits.rest_warn_mv, limits.rest_reject_mv))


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


def _damage(sweep: Sweep, limits: QualityLimits) -> Iterator[Finding]:
    if flat_s := _flat_line_s(sweep):
        message = (
            f"Vm does not change at all for {1e3 * flat_s:.0f} ms. "
            "Check the amplifier's output and the input channel."
        )
        yield Finding("flat_line", message, rejects=True)
    stuck_s, level_mv = _saturated_s(sweep)
    if stuck_s:
        message = (
            f"Vm is clipped at {level_mv:.1f} mV for {1e3 * stuck_s:.0f} ms at a stretch. "
            "Lower the amplifier's gain or widen the input range."
        )
        yield Finding("saturation", message, 1e3 * stuck_s > limits.saturation_reject_ms)


def _firing(baseline: Silence) -> Iterator[Finding]:
    if baseline.fired:
        message = "The cell fired before the stimulus. A negative holding current may quieten it."
        yield Finding("baseline_spikes", message, rejects=False)


def _noise(baseline: Silence, limits: QualityLimits) -> Iterator[Finding | None]:
    fast_mv = baseline.fast_noise_mv
    if baseline.level_mv is not None:
        # Between spikes Vm is never still, so only the fast part of such a baseline is noise.
        noise_mv = fast_mv if baseline.fired else float(np.std(baseline.vm_mv - baseline.trend_mv))
        fact = f"Baseline noise is {noise_mv:.2f} mV RMS"
        advice = "Check the seal, the grounding and the perfusion."
        yield _graded("noise", fact, noise_mv, limits.noise_warn_mv, limits.noise_reject_mv, advice)
    fact = f"Noise within 1.5 ms is {fast_mv:.3f} mV RMS"
    advice = "Check the grounding, the filter and the capacitance neutralisation."
    yield _graded("fast_noise", fact, fast_mv, limits.fast_noise_warn_mv, np.inf, advice)


def _drift(baseline: Silence, after: Silence, limits: QualityLimits) -> Finding | None:
    """The worse of the drift across the stimulus and the drift within the baseline."""
    if baseline.level_mv is None:
        return None

    def graded(fact: str, drift_mv: float, allowance_mv: float) -> Finding | None:
        is_past = drift_mv - allowance_mv > limits.drift_reject_mv
        reject_mv = limits.drift_reject_mv if is_past else np.inf
        advice = "Check the seal, or let the cell recover for longer."
        return _graded("drift", fact, drift_mv, limits.drift_warn_mv, reject_mv, advice)

    found = []
    if (end_mv := after.lasting_offset_mv(baseline.level_mv)) is not None:
        allowance_mv = _AFTERDEPOLARISATION_MV if end_mv > 0 else _AFTERHYPERPOLARISATION_MV
        fact = f"Vm ends {abs(end_mv):.1f} mV {'above' if end_mv > 0 else 'below'} its baseline"
        # A cell that goes on firing sits near threshold; if it stays, the next baseline shows it.
        found.append(graded(fact, abs(end_mv), np.inf if after.fired else allowance_mv))
    if not baseline.fired:
        trend_mv = float(np.ptp(baseline.trend_mv))
        fact = f"Vm moves by {trend_mv:.1f} mV during the baseline"
        found.append(graded(fact, trend_mv, _AFTERHYPERPOLARISATION_MV))
    return max(filter(None, found), key=lambda finding: finding.rejects, default=None)


def _rest(
    baseline: Silence, first_mv: float | None, limits: QualityLimits
) -> Iterator[Finding | None]:
    if (rest_mv := baseline.level_mv) is None:
        return
    fact, advice = f"Rest is {rest_mv:.1f} mV", "Check the cell's health and the pipette offset."
    yield _graded("rest", fact, rest_mv, limits.rest_warn_mv, limits.rest_reject_mv, advice)
    if first_mv is not None:
        yield _graded(
            "rest_shift",
            f"Rest has moved from {first_mv:.1f} to {rest_mv:.1f} mV",
            abs(rest_mv - first_mv),
            limits.rest_shift_warn_mv,
            np.inf if baseline.fired else limits.rest_shift_reject_mv,
            "Check the seal and the reference electrode.",
        )


def _saturated_s(sweep: Sweep) -> tuple[float, float]:
    """The longest abruptly begun stay at the sweep's highest or lowest value, and that value."""
    vm_mv, rate_hz = sweep.vm_mv, sweep.rate_hz
    approach = max(1, round(_APPROACH_S * rate_hz))
    longest_s, at_mv = 0.0, 0.0
    lowest_mv = float(vm_mv.min())
    for level_mv in (lowest_mv, float(vm_mv.max())):
        for start, stop in _runs(vm_mv == level_mv, max(3, _SHORTEST_CLIP_S * rate_hz)):
            stay_s = (stop - start) / rate_hz
            gap_mv = float(np.abs(vm_mv[max(0, start - approach) : start + 1] - level_mv).max())
            could_be_rest = _LIVING_MV[0] < level_mv < _LIVING_MV[1]
            # A model is reset from a spike to a level where it may then rest for good.
            was_reset = could_be_rest and gap_mv > _RESET_DROP_MV and level_mv == lowest_mv
            clipped = not was_reset and (gap_mv > _ABRUPT_MV or (start == 0 and not could_be_rest))
            if clipped and stay_s > longest_s:
                longest_s, at_mv = stay_s, level_mv
    return longest_s, at_mv


def _flat_line_s(sweep: Sweep) -> float:
    """The longest stretch of one value that a cell cannot have given, or 0.

    A model with no noise also repeats values: at rest, at a steady state, and while refractory.
    """
    vm_mv = sweep.vm_mv
    runs = _runs(vm_mv[1:] == vm_mv[:-1], max(20, _SHORTEST_FLAT_S * sweep.rate_hz))
    lengths = [stop + 1 - start for start, stop in runs if _is_dead(sweep, start, stop)]
    return max(lengths, default=0) / sweep.rate_hz


def _runs(holds: Bools, shortest: float) -> list[tuple[int, int]]:
    """The (start, stop) of each long run of samples for which something holds."""
    # Such a run covers a whole block of half its length, and most sweeps have none.
    half = int(shortest / 2)
    if np.count_nonzero(holds) < shortest:
        return []
    if not holds[: len(holds) // half * half].reshape(-1, half).all(axis=1).any():
        return []
    indices = np.flatnonzero(holds)
    ends = np.concatenate([[0], np.flatnonzero(np.diff(indices) > 1) + 1, [len(indices)]])
    long = np.flatnonzero(np.diff(ends) >= shortest)
    return [(int(indices[ends[run]]), int(indices[ends[run + 1] - 1]) + 1) for run in long]


def _is_dead(sweep: Sweep, start: int, stop: int) -> bool:
    vm_mv = sweep.vm_mv
    settled = start > 0 and abs(vm_mv[start] - vm_mv[start - 1]) < _SETTLING_STEP_MV
    if not settled and not _LIVING_MV[0] < vm_mv[start] < _LIVING_MV[1]:
        return True
    sides = vm_mv[max(0, start - _SIDE_SAMPLES) : start], vm_mv[stop + 1 :][:_SIDE_SAMPLES]
    return any(map(_is_noisy, sides)) or _ignores_current(sweep, start, stop)


def _ignores_current(sweep: Sweep, start: int, stop: int) -> bool:
    if sweep.current_pa is None:
        return False
    current_pa = sweep.current_pa[start:stop]
    # Differences between long parts: a membrane does smooth away a current's fast noise.
    part = max(1, round(_SHORTEST_FLAT_S / 4 * sweep.rate_hz))
    levels_pa = current_pa[: len(current_pa) // part * part].reshape(-1, part).mean(axis=1)
    return len(levels_pa) > 2 and bool(np.ptp(levels_pa[:-1]) > _FELT_CURRENT_PA)


def _is_noisy(vm_mv: Floats) -> bool:
    """Whether it turns round as often as noise does, and by more than a converter's flicker."""
    slopes = np.diff(vm_mv)
    turns = np.count_nonzero(slopes[1:] * slopes[:-1] < 0)
    return bool(turns > _SIDE_SAMPLES / 8) and len(np.unique(vm_mv)) > 3
