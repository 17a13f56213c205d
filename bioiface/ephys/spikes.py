"""Finds action potentials in Vm, for real and model cells alike.

A spike is a peak that stands clear of the trace on both sides. The lower it peaks, the faster it
must be: that keeps small quick spikes and slow overshooting ones, and leaves out the slow swings
that an injected current drives. Peaks with the shape of an artefact are then taken out.

An artefact is a needle, or has the square edges of the current that made it. So may a model cell's
spike, but that one starts from a Vm that was climbing, or leaves Vm reset.
"""

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints

# Shapes are judged on blocks of this length, which makes the rules the same at every rate.
_BLOCK_S = 0.5e-3
_REACH_S = 20e-3
_PROMINENCE_MV = 18.0
# For a peak at each level: the time in which it must rise by the prominence (it may take twice as
# long to fall), and how far it must stand above the usual Vm on both sides.
_PEAK_LEVELS_MV = (-40.0, -30.0, -15.0, 0.0)
_RISE_TIMES_S = (1.5e-3, 3e-3, 7e-3, 10e-3)
_HEIGHTS_MV = (24.0, 22.0, 15.0, 0.0)
# A spike that an end of the trace cuts short counts if it is high and its turn can be seen.
_CUT_PEAK_MV, _CUT_TURN_MV, _CUT_WITHIN_S = -10.0, 3.0, 3e-3
_SAMPLES_AT_ONCE = 1_000_000

_FLANK_S = 10e-3
_NARROW_S = 0.35e-3
# No membrane is this quick, so only a model's spike is, and those overshoot.
_NEEDLE_S, _LOWEST_MODEL_PEAK_MV = 0.15e-3, -10.0
# The fall from 70% to 30% of the height, as a share of the width: 0.3 for a bell.
_SQUARE_EDGE_SHARE = 0.15
_FOOT_S, _SOON_S, _LATER_S = (0.2e-3, 0.5e-3), (0.3e-3, 0.8e-3), (2e-3, 3e-3)
_CLEAR_CHANGE_MV = 1.5
# Stimulators are not run this fast for this long.
_TRAIN_INTERVAL_S, _TRAIN_PEAKS = 4e-3, 4


def detect_spikes(vm_mv: Floats, rate_hz: float) -> Floats:
    """The time of each spike's peak, in seconds from the first sample."""
    return spike_peak_indices(vm_mv, rate_hz) / rate_hz


def spike_peak_indices(vm_mv: Floats, rate_hz: float) -> Ints:
    """The sample at which each spike peaks."""
    vm_mv = _without_gaps(np.asarray(vm_mv))
    if len(vm_mv) < 3 or vm_mv.max() < _PEAK_LEVELS_MV[0]:
        return np.empty(0, dtype=np.intp)
    envelope = _Envelope(vm_mv, rate_hz)
    blocks = envelope.candidates()
    found: list[Ints] = [np.empty(0, dtype=np.intp)]
    at_once = max(1, int(_SAMPLES_AT_ONCE / (_REACH_S * rate_hz)))
    for first in range(0, len(blocks), at_once):
        part = blocks[first : first + at_once]
        part = part[envelope.stands_clear(part)]
        (low_mv, before_mv), (_, after_mv) = envelope.beside(part, -1), envelope.beside(part, 1)
        base_mv, peaks = np.maximum(before_mv, after_mv), envelope.peak_samples(part)
        high = vm_mv[peaks] - base_mv >= np.interp(vm_mv[peaks], _PEAK_LEVELS_MV, _HEIGHTS_MV)
        found.append(peaks[high & ~_is_artefact(vm_mv, rate_hz, peaks, low_mv, base_mv)])
    return np.concatenate(found)


def _without_gaps(vm_mv: Floats) -> Floats:
    """Missing samples are bridged; the quality checks report them."""
    known = np.isfinite(vm_mv)
    if known.all() or not known.any():
        return vm_mv if known.any() else vm_mv[:0]
    return np.interp(np.arange(len(vm_mv)), np.flatnonzero(known), vm_mv[known])


class _Envelope:
    """The top of each block finds the narrowest spike; its mean gives troughs free of noise."""

    def __init__(self, vm_mv: Floats, rate_hz: float) -> None:
        self._vm_mv = vm_mv
        self._width = max(1, round(_BLOCK_S * rate_hz))
        self._block_s = self._width / rate_hz
        self._steps = np.arange(1, max(2, round(_REACH_S / self._block_s)) + 1)
        padded = np.pad(vm_mv, (0, -len(vm_mv) % self._width), mode="edge")
        # A column at a time: numpy is slow to reduce many short rows.
        self._tops = padded[:: self._width].astype(float)
        self._means = self._tops.copy()
        for place in range(1, self._width):
            np.maximum(self._tops, padded[place :: self._width], out=self._tops)
            self._means += padded[place :: self._width]
        self._means /= self._width

    def candidates(self) -> Ints:
        tops = np.pad(self._tops, 1, constant_values=-np.inf)
        own = self._tops
        blocks = np.flatnonzero((own >= _PEAK_LEVELS_MV[0]) & (own > tops[:-2]) & (own >= tops[2:]))
        # Most are noise on a depolarised trace, with nothing much lower within reach.
        reach = len(self._steps)
        lows = np.minimum.reduceat(self._means, np.arange(0, len(own), reach))
        lows = np.pad(lows, 1, mode="edge")
        lowest = np.minimum.reduce([lows[:-2], lows[1:-1], lows[2:]])[blocks // reach]
        return blocks[own[blocks] - lowest >= _PROMINENCE_MV]

    def stands_clear(self, blocks: Ints) -> Bools:
        rise_s = np.interp(self._tops[blocks], _PEAK_LEVELS_MV, _RISE_TIMES_S)
        (rises, cut_start), (falls, cut_end) = (
            self._drops(blocks, -1, rise_s),
            self._drops(blocks, 1, 2 * rise_s),
        )
        return (rises & (falls | cut_end)) | (falls & cut_start)

    def beside(self, blocks: Ints, side: int) -> tuple[Floats, Floats]:
        """The lower quartile and median of Vm on one side; on the other if the trace ends."""
        last = len(self._means) - 1
        reach = blocks + side * len(self._steps) // 2
        sides = np.where((reach < 0) | (reach > last), -side, side)
        around = np.clip(blocks[:, None] + sides[:, None] * self._steps, 0, last).astype(np.intp)
        ranked_mv = np.sort(self._means[around], axis=1)
        return ranked_mv[:, len(self._steps) // 4], ranked_mv[:, len(self._steps) // 2]

    def peak_samples(self, blocks: Ints) -> Ints:
        samples = blocks[:, None] * self._width + np.arange(self._width)
        return samples[:, 0] + self._vm_mv.take(samples, mode="clip").argmax(axis=1)

    def _drops(self, blocks: Ints, side: int, within_s: Floats) -> tuple[Bools, Bools]:
        """Whether Vm drops by the prominence before any higher peak, and whether it is cut off."""
        peak_mv, around = self._tops[blocks, None], blocks[:, None] + side * self._steps
        inside = (around >= 0) & (around < len(self._tops))
        tops = self._tops.take(around, mode="clip")
        # Of two equal peaks with no trough between them, the first counts.
        higher = inside & (tops >= peak_mv if side < 0 else tops > peak_mv)
        own = ~np.logical_or.accumulate(higher, axis=1)
        delays_s = self._steps * self._block_s
        low = peak_mv - self._means.take(around, mode="clip") >= _PROMINENCE_MV
        in_time = delays_s <= np.maximum(within_s[:, None], self._block_s)
        ends = (own & ~inside & (delays_s <= _CUT_WITHIN_S)).any(axis=1)
        turns = peak_mv[:, 0] - self._vm_mv[min(0, -side)] >= _CUT_TURN_MV
        cut = ends & turns & (peak_mv[:, 0] > _CUT_PEAK_MV)
        return (own & inside & low & in_time).any(axis=1), cut


def _is_artefact(
    vm_mv: Floats, rate_hz: float, peaks: Ints, low_mv: Floats, base_mv: Floats
) -> Bools:
    """`low_mv` is how low Vm has been before each peak; its height counts from `base_mv`."""
    steps = np.arange(max(2, round(_FLANK_S * rate_hz)))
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
