"""Finds square steps in a current, whether it was commanded or recorded with noise."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bioiface.base.arrays import Floats, Ints

# Past this, a value is no current that a cell was given.
LARGEST_CURRENT_PA = 1e8
_EDGE_WINDOW_S = 4e-3
_SMALLEST_EDGE_PA = 0.4
_SMALLEST_EDGE_SHARE = 0.01
_EDGE_SIGMAS = 6.0
_HUM_PERIOD_S, _LARGEST_HUM_PA = 0.02, 10.0
_MAD_TO_SIGMA = 1.4826
# A step's level may wander by this share of its height: a recorded current settles slowly.
_WANDER_SHARE = 0.15
_SETTLING_S = 0.012
# An amplifier's current monitor rings from just before a spike's peak until well after it.
_TRANSIENT_S, _MEDIAN_REACH_S, _MEDIAN_STEP_S = (-5e-3, 12e-3), 15e-3, 0.25e-3


@dataclass(frozen=True)
class Step:
    """Samples `start` to `stop` differ by `amplitude_pa` from the holding current.

    The current is at holding from `quiet_from` to `start`, and again from `stop` to `quiet_until`.
    After a prepulse, `quiet_from` is `start`.
    """

    quiet_from: int
    start: int
    stop: int
    quiet_until: int
    amplitude_pa: float


@dataclass(frozen=True)
class _Stretch:
    start: int
    stop: int
    level_pa: float
    wander_pa: float


def find_steps(current_pa: Floats, rate_hz: float) -> list[Step]:
    """Each square step away from the holding current: the level that the sweep opens at."""
    stretches, tolerance_pa = _split_at_edges(current_pa, rate_hz)
    steps = []
    for before, step, after in zip(stretches, stretches[1:], [*stretches[2:], None], strict=False):
        holding_pa = stretches[0].level_pa
        slack_pa = max(tolerance_pa, _WANDER_SHARE * abs(step.level_pa - before.level_pa))
        from_holding = abs(before.level_pa - holding_pa) <= tolerance_pa
        amplitude_pa = step.level_pa - (before.level_pa if from_holding else holding_pa)
        square = max(stretches[0].wander_pa, before.wander_pa, step.wander_pa) <= slack_pa
        # The end of a step is no step, though a monitor may come to rest a little off holding.
        least_pa = tolerance_pa / 2 if from_holding else max(tolerance_pa, slack_pa / 5)
        if square and min(abs(amplitude_pa), abs(step.level_pa - holding_pa)) > least_pa:
            quiet_from, quiet_until = before.start if from_holding else step.start, step.stop
            if after and max(abs(after.level_pa - holding_pa), after.wander_pa) <= slack_pa:
                quiet_until = after.stop
            steps.append(Step(quiet_from, step.start, step.stop, quiet_until, amplitude_pa))
    return steps


def without_transients(current_pa: Floats, rate_hz: float, peaks: Ints) -> Floats:
    """A recorded current with its running median around each spike, which keeps a step's edges."""
    stride = max(1, round(_MEDIAN_STEP_S * rate_hz))
    first, last, reach = (round(s * rate_hz / stride) for s in (*_TRANSIENT_S, _MEDIAN_REACH_S))
    around = stride * (np.arange(first, last + 1)[:, None] + np.arange(-reach, reach + 1))
    steady_pa = np.array(current_pa, dtype=float)
    for peak in peaks:
        medians_pa = np.median(current_pa.take(peak + around, mode="clip"), axis=1).repeat(stride)
        samples = peak + stride * first + np.arange(len(medians_pa))
        inside = (samples >= 0) & (samples < len(current_pa))
        steady_pa[samples[inside]] = medians_pa[inside]
    return steady_pa


def holding_samples(current_pa: Floats, rate_hz: float) -> tuple[int, int]:
    """How many samples at the start, and how many at the end, are at the holding current."""
    window = _edge_window(rate_hz)
    if not _is_usable(current_pa, window):
        return 0, 0
    levels = _running_mean(current_pa, window)
    # Noise is measured at the start alone, since a stimulus may fill the rest of the sweep.
    opening = current_pa[: 2 * window]
    # A recorded current may also hum; a commanded one opens still, however soon it changes.
    hum = 1 if np.ptp(opening) == 0 else min(round(_HUM_PERIOD_S * rate_hz), len(levels) // 4)
    hum_pa = min(float(np.ptp(levels[:hum])), _LARGEST_HUM_PA)
    noise_pa = max(4 * float(np.std(np.diff(opening))), hum_pa * 1.5)
    away = np.abs(levels - np.mean(levels[:hum])) > max(noise_pa, _least_change_pa(levels))
    if not away.any():
        return len(current_pa), len(current_pa)
    return int(away.argmax()), int(away[::-1].argmax())


def _is_usable(current_pa: Floats, window: int) -> bool:
    return len(current_pa) >= 4 * window and bool((np.abs(current_pa) < LARGEST_CURRENT_PA).all())


def _least_change_pa(levels: Floats) -> float:
    return max(_SMALLEST_EDGE_PA, _SMALLEST_EDGE_SHARE * float(np.ptp(levels)))


def _edge_window(rate_hz: float) -> int:
    return max(2, round(_EDGE_WINDOW_S * rate_hz))


def _running_mean(values: Floats, window: int) -> Floats:
    sums = np.concatenate([[0.0], np.cumsum(values, dtype=float)])
    return (sums[window:] - sums[:-window]) / window


def _split_at_edges(current_pa: Floats, rate_hz: float) -> tuple[list[_Stretch], float]:
    window = _edge_window(rate_hz)
    if not _is_usable(current_pa, window):
        return [], 0.0
    levels = _running_mean(current_pa, window)
    jumps = levels[window:] - levels[:-window]
    sigma_pa = _MAD_TO_SIGMA * float(np.median(np.abs(jumps[:: max(1, window // 4)])))
    tolerance_pa = max(_least_change_pa(levels), _EDGE_SIGMAS * sigma_pa)
    edges: list[int] = []
    last_jump_pa = 0.0
    # An edge's run is traced out to half the tolerance, so that noise does not split it in two.
    signs = np.sign(jumps) * (np.abs(jumps) > tolerance_pa / 2)
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(signs)) + 1), len(signs)]):
        if signs[first]:
            sharpest = first + int(np.abs(jumps[first:last]).argmax())
            edge, jump_pa = sharpest + window, abs(jumps[sharpest])
            # An overshoot that settles belongs to the edge before it.
            settles = bool(edges) and edge - edges[-1] < _SETTLING_S * rate_hz
            if jump_pa > tolerance_pa and not (settles and jump_pa < _WANDER_SHARE * last_jump_pa):
                edges.append(int(edge))
                last_jump_pa = jump_pa
    stretches = []
    for start, stop in pairwise([0, *edges, len(current_pa)]):
        margin = min(window // 4, (stop - start) // 4)
        inner = current_pa[start + margin : stop - margin]
        parts = np.array_split(inner, min(8, max(1, len(inner) // window)))
        wander_pa = float(np.ptp([part.mean(dtype=float) for part in parts]))
        stretches.append(_Stretch(start, stop, float(inner.mean(dtype=float)), wander_pa))
    return stretches, tolerance_pa
