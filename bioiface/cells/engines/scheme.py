"""What the engines share: the time step, the noise, the painted spike and per-step constants.

Potentials count from rest, and the adaptation current is held as the potential that it drives.
A LIF cell is an AdEx cell with no slope and no adaptation.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError

MAX_STEP_MS = 0.1
MIN_RATE_HZ, MAX_RATE_HZ = 1_000, 1_000_000
NOISE_TAU_MS = 5.0
# The noise current is sampled this often. That changes its power under 50 Hz by about 1%.
NOISE_HOLD_MS = 1.0
# This far above threshold an AdEx upswing has under a thousandth of tau_ms left to run.
SPIKE_AT_SLOPES = 7.0
PEAK_MV, _RISE_MS, _FALL_MS = 35.0, 0.2, 1.4

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_EVEN_BYTES = np.uint64(0x00FF00FF00FF00FF)
_SUM_MEAN, _PER_SUM_SD = 8 * 127.5, (8 * (256**2 - 1) / 12) ** -0.5
_LIF_AS_ADEX = {
    "slope_mv": 0.0,
    "adaptation_ns": 0.0,
    "adaptation_tau_ms": 1.0,
    "adaptation_jump_pa": 0.0,
}


class Grid(NamedTuple):
    step_ms: float
    steps_per_sample: int
    steps_per_noise: int
    # The Ornstein-Uhlenbeck update at unit SD: noise = noise_kept * noise + noise_new * normal.
    noise_kept: float
    noise_new: float


def grid_for(rate_hz: float, max_step_ms: float = MAX_STEP_MS) -> Grid:
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"A model cell cannot be sampled at {rate_hz:g} Hz. "
            f"Use a rate from {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz."
        )
    steps_per_sample = math.ceil(1000 / rate_hz / max_step_ms - 1e-3)
    step_ms = 1000 / rate_hz / steps_per_sample
    steps_per_noise = round(NOISE_HOLD_MS / step_ms)
    kept = math.exp(-steps_per_noise * step_ms / NOISE_TAU_MS)
    return Grid(step_ms, steps_per_sample, steps_per_noise, kept, math.sqrt(1 - kept**2))


# Noise depends only on a key and a position, so that work can be cut anywhere. numba compiles
# these four, and `painted`, for single values.
def scramble(bits: Any) -> Any:
    """The output function of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


def normal(key: Any, position: Any) -> Any:
    """Mean 0, SD 1 and close to Gaussian: the sum of eight random bytes. Both are uint64."""
    return as_normal(random_bits(key, position))


def random_bits(key: Any, position: Any) -> Any:
    return scramble(key + position * _STRIDE)


def as_normal(bits: Any) -> Any:
    sums = (bits & _EVEN_BYTES) + ((bits >> np.uint64(8)) & _EVEN_BYTES)
    sums = sums + (sums >> np.uint64(32))
    sums = sums + (sums >> np.uint64(16))
    return (np.int32(sums & np.uint64(0xFFFF)) - _SUM_MEAN) * _PER_SUM_SD


def stream_keys(seeds: Sequence[int] | Ints) -> Ints:
    """One key for each seed; neighbouring seeds give unrelated streams."""
    if not isinstance(seeds, np.ndarray):
        seeds = np.array([int(seed) % 2**64 for seed in seeds], dtype=np.uint64)
    return scramble(seeds.astype(np.uint64) + _STRIDE)


def spike_shape(rate_hz: float) -> Floats:
    """For each sample after a spike, its pull toward the Vm before it and toward the peak."""
    rise, fall = (max(int(ms * rate_hz / 1000), 1) for ms in (_RISE_MS, _FALL_MS))
    rising = np.sin(np.pi / 2 * np.arange(1, rise + 1) / rise) ** 2
    falling = np.cos(np.pi / 2 * np.arange(1, fall) / fall) ** 2 * 0.95
    return np.column_stack([np.r_[1 - rising, np.zeros_like(falling)], np.r_[rising, falling]])


def painted(vm_mv: Any, onset_mv: Any, to_onset: Any, to_peak: Any) -> Any:
    return vm_mv + to_onset * (onset_mv - vm_mv) + to_peak * (PEAK_MV - vm_mv)


class Constants(NamedTuple):
    """Of one cell, or of many at once. A rate is the share of a gap that closes in one step."""

    rest_mv: Any
    mv_per_pa: Any
    noise_pa: Any
    leak_rate: Any
    threshold_mv: Any
    reset_mv: Any
    refractory_steps: Any
    slope_mv: Any
    per_slope: Any
    upswing_mv: Any
    adaptation_gain: Any
    adaptation_rate: Any
    adaptation_jump_mv: Any
    fast_jump_mv: Any
    fast_rate: Any
    slow_jump_mv: Any
    slow_rate: Any
    coupling: Any
    slack_mv: Any
    follow_rate: Any


def columns_of(cells: Sequence[Any]) -> dict[str, Floats]:
    """Each number of an AdEx [cell] table, over all the cells."""
    tables = [_LIF_AS_ADEX | vars(cell) for cell in cells]
    keys = [key for key, value in tables[0].items() if not isinstance(value, str)]
    return {key: np.array([table[key] for table in tables], dtype=float) for key in keys}


def constants_for(columns: Mapping[str, Floats], grid: Grid) -> Constants:
    def rate(key: str) -> Floats:
        return -np.expm1(-grid.step_ms / columns[key])

    rest_mv, slope_mv = columns["rest_mv"], columns["slope_mv"]
    mv_per_pa = columns["resistance_mohm"] / 1000
    return Constants(
        rest_mv=rest_mv,
        mv_per_pa=mv_per_pa,
        noise_pa=columns["noise_pa"],
        leak_rate=rate("tau_ms"),
        threshold_mv=columns["threshold_mv"] - rest_mv,
        reset_mv=columns["reset_mv"] - rest_mv,
        refractory_steps=columns["refractory_ms"] / grid.step_ms,
        slope_mv=slope_mv,
        per_slope=np.divide(1, slope_mv, out=np.zeros_like(slope_mv), where=slope_mv > 1e-6),
        upswing_mv=SPIKE_AT_SLOPES * slope_mv,
        adaptation_gain=columns["adaptation_ns"] * mv_per_pa,
        adaptation_rate=rate("adaptation_tau_ms"),
        adaptation_jump_mv=columns["adaptation_jump_pa"] * mv_per_pa,
        fast_jump_mv=columns["threshold_jump_mv"],
        fast_rate=rate("threshold_decay_ms"),
        slow_jump_mv=columns["threshold_slow_jump_mv"],
        slow_rate=rate("threshold_slow_decay_ms"),
        coupling=columns["threshold_coupling"],
        slack_mv=columns["threshold_slack_mv"],
        follow_rate=rate("threshold_lag_ms"),
    )


def require_finite(current_pa: Floats) -> None:
    if not np.isfinite(current_pa).all():
        raise InputError("The current holds NaN or infinity. Give a number for every sample.")
