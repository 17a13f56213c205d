"""Finds action potentials in Vm, for real and model cells alike.

A spike is a peak that stands clear of the trace on both sides. The lower it peaks, the faster it
must be: that keeps small quick spikes and slow overshooting ones, and leaves out the slow swings
that an injected current drives.
"""

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints

# Shapes are judged on blocks of this length, which makes the rules the same at every rate.
_BLOCK_S = 0.5e-3
_REACH_S = 15e-3
_LOWEST_PEAK_MV = -40.0
_PROMINENCE_MV = 18.0
# A peak at each level must rise by the prominence within this time.
_PEAK_LEVELS_MV = (-40.0, -30.0, -15.0, 0.0)
_RISE_TIMES_S = (1.5e-3, 2.5e-3, 6e-3, 10e-3)
_PEAKS_AT_ONCE = 20_000


def detect_spikes(vm_mv: Floats, rate_hz: float) -> Floats:
    """The time of each spike's peak, in seconds from the first sample."""
    return spike_peak_indices(vm_mv, rate_hz) / rate_hz


def spike_peak_indices(vm_mv: Floats, rate_hz: float) -> Ints:
    """The sample at which each spike peaks."""
    vm_mv = np.asarray(vm_mv)
    width = max(1, round(_BLOCK_S * rate_hz))
    if len(vm_mv) < 3 or vm_mv.max() < _LOWEST_PEAK_MV:
        return np.empty(0, dtype=np.intp)
    starts = np.arange(0, len(vm_mv), width)
    tops = np.maximum.reduceat(vm_mv, starts)
    means = np.add.reduceat(vm_mv, starts) / np.diff(starts, append=len(vm_mv))
    blocks = 1 + np.flatnonzero(
        (tops[1:-1] >= _LOWEST_PEAK_MV) & (tops[1:-1] > tops[:-2]) & (tops[1:-1] >= tops[2:])
    )
    keep = np.zeros(len(blocks), dtype=bool)
    for first in range(0, len(blocks), _PEAKS_AT_ONCE):
        part = slice(first, first + _PEAKS_AT_ONCE)
        keep[part] = _is_spike(tops, means, blocks[part], width / rate_hz)
    samples = blocks[keep, None] * width + np.arange(width)
    return samples[:, 0] + vm_mv[samples].argmax(axis=1)


def _is_spike(tops: Floats, means: Floats, blocks: Ints, block_s: float) -> Bools:
    steps = np.arange(1, max(2, round(_REACH_S / block_s)) + 1)
    peak = tops[blocks, None]
    before = np.maximum(blocks[:, None] - steps, 0)
    after = np.minimum(blocks[:, None] + steps, len(tops) - 1)
    rise = np.where(np.logical_or.accumulate(tops[before] >= peak, 1), 0, peak - means[before])
    fall = np.where(np.logical_or.accumulate(tops[after] > peak, 1), 0, peak - means[after])
    allowed_s = np.interp(peak, _PEAK_LEVELS_MV, _RISE_TIMES_S)
    rises = ((rise >= _PROMINENCE_MV) & (steps * block_s <= allowed_s)).any(axis=1)
    falls = ((fall >= _PROMINENCE_MV) & (steps * block_s <= 2 * allowed_s)).any(axis=1)
    level = np.maximum(np.median(means[before], axis=1), np.median(means[after], axis=1))
    return rises & falls & ((peak[:, 0] - level >= 22) | (peak[:, 0] > -10))
