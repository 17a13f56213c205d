"""Tells stimulus and bridge artefacts from spikes.

An artefact is a needle, or has the square edges of the current that made it. So may a model cell's
spike, but that one starts from a Vm that was climbing, or leaves Vm reset.
"""

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints

_REACH_S = 10e-3
_NARROW_S = 0.35e-3
# No membrane is this quick, so only a model's spike is, and those overshoot.
_NEEDLE_S, _LOWEST_MODEL_PEAK_MV = 0.15e-3, -10.0
# The fall from 70% to 30% of the height, as a share of the width: 0.3 for a bell.
_SQUARE_EDGE_SHARE = 0.15
_FOOT_S, _SOON_S, _LATER_S = (0.2e-3, 0.5e-3), (0.3e-3, 0.8e-3), (2e-3, 3e-3)
_CLEAR_CHANGE_MV = 1.5
# Stimulators are not run this fast for this long.
_TRAIN_INTERVAL_S, _TRAIN_PEAKS = 4e-3, 4


def is_artefact(
    vm_mv: Floats, rate_hz: float, peaks: Ints, low_mv: Floats, base_mv: Floats
) -> Bools:
    """`low_mv` is how low Vm has been before each peak; its height counts from `base_mv`."""
    steps = np.arange(max(2, round(_REACH_S * rate_hz)))
    height_mv = np.maximum(vm_mv[peaks] - base_mv, 1.0)[:, None]
    rising, falling = (
        (vm_mv.take(peaks[:, None] + side * steps, mode="clip") - base_mv[:, None]) / height_mv
        for side in (-1, 1)
    )
    width = _samples_to(rising, 0.5) + _samples_to(falling, 0.5)
    rise, fall = _samples_to(rising, 0.3), _samples_to(falling, 0.3)
    square = fall - _samples_to(falling, 0.7) < _SQUARE_EDGE_SHARE * width
    square &= rise - _samples_to(rising, 0.5) < _SQUARE_EDGE_SHARE * width
    suspect = square | (width < _NARROW_S * rate_hz)
    if not suspect.any():
        return suspect

    def mean_mv(edges: Floats, side: int, span_s: tuple[float, float]) -> Floats:
        first, last = (max(1, round(time_s * rate_hz)) for time_s in span_s)
        samples = peaks[:, None] + side * (edges.astype(int)[:, None] + np.arange(first, last + 1))
        return vm_mv.take(samples, mode="clip").mean(axis=1, dtype=float)

    foot_mv = mean_mv(rise, -1, _FOOT_S)
    soon_mv, later_mv = foot_mv - mean_mv(fall, 1, _SOON_S), foot_mv - mean_mv(fall, 1, _LATER_S)
    climbed = foot_mv - low_mv > _CLEAR_CHANGE_MV
    # The undershoot of an artefact is gone within a millisecond or two.
    reset = later_mv > np.maximum(_CLEAR_CHANGE_MV, soon_mv / 3)
    # Only a drawn trace is this still, and it has no artefacts.
    drawn = (soon_mv == 0) & (later_mv == 0)
    unreal = square | (width < _NEEDLE_S * rate_hz)
    too_low = unreal & (vm_mv[peaks] < _LOWEST_MODEL_PEAK_MV)
    return too_low | (suspect & ~(climbed | reset | drawn | _in_fast_train(peaks, rate_hz)))


def _in_fast_train(peaks: Ints, rate_hz: float) -> Bools:
    """A model that is driven hard enough leaves its reset and fires within one sample."""
    train = np.cumsum(np.diff(peaks, prepend=peaks[0]) > _TRAIN_INTERVAL_S * rate_hz)
    return np.bincount(train)[train] >= _TRAIN_PEAKS


def _samples_to(flanks: Floats, share: float) -> Floats:
    """How far from the peak each flank first falls below `share` of the height."""
    below = flanks < share
    below[:, 0], below[:, -1] = False, True
    rows, after = np.arange(len(flanks)), below.argmax(axis=1)
    high, low = flanks[rows, after - 1], flanks[rows, after]
    return after - 1 + np.clip((high - share) / np.maximum(high - low, 1e-9), 0, 1)
