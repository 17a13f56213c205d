"""Finds action potentials in Vm, for real and model cells alike.

A spike is a peak that stands clear of the trace on both sides. The lower it peaks, the faster it
must be: that keeps small quick spikes and slow overshooting ones, and leaves out the slow swings
that an injected current drives. Peaks with the shape of an artefact are then taken out.

An artefact is a needle, or has the square edges of the current that made it. So may a model cell's
spike, but that one starts from a Vm that was climbing, or leaves Vm reset. The few sweeps that hold
a sudden dip, or a long stay at a high Vm, go on to `edges` and `plateaus`.
"""

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked, require_rate
from bioiface.ephys.edges import SMALLEST_EDGE_PA, Mirrors
from bioiface.ephys.plateaus import plateau_peaks

# Shapes are judged on blocks of this length, which makes the rules the same at every rate.
_BLOCK_S = 0.5e-3
_REACH_S = 20e-3
_VOLTS_UNDER, _NO_VM_OVER_MV = 0.5, 500
MIN_HEIGHT_MV, MIN_PEAK_MV = 18.0, -40.0
# Past this, a sample is no potential of a cell's.
LARGEST_VM_MV = 1000.0
# For a peak at each level: the time in which it must rise by the prominence (it may take twice as
# long to fall), and how far it must stand above the usual Vm on both sides.
_PEAK_LEVELS_MV = (-40.0, -30.0, -15.0, 0.0)
_RISE_TIMES_S = (1.5e-3, 3e-3, 7e-3, 10e-3)
_HEIGHTS_MV = (24.0, 22.0, 15.0, 0.0)
# A spike that an end of the trace cuts short counts if it is high and its turn can be seen.
_CUT_PEAK_MV, _CUT_TURN_MV, _CUT_WITHIN_S = -10.0, 3.0, 3e-3
_SAMPLES_AT_ONCE, _NEAREST_BLOCKS = 1_000_000, 4
_PLATEAU_MV, _PLATEAU_S = -20.0, 10e-3
_DIP_MV, _NEEDLE_MV = 5.0, 35.0

_FLANKS_S = (2e-3, 10e-3)
_NARROW_S = 0.35e-3
# No membrane is this quick, so only a model's spike is, and those overshoot.
_NEEDLE_S, _LOWEST_MODEL_PEAK_MV = 0.15e-3, -10.0
# The fall from 70% to 30% of the height, as a share of the width: 0.3 for a bell.
_SQUARE_EDGE_SHARE = 0.15
_FOOT_S, _SOON_S, _LATER_S = (0.2e-3, 0.5e-3), (0.3e-3, 0.8e-3), (2e-3, 3e-3)
_CLEAR_CHANGE_MV = 1.5
_CORNER, _CHARGING_S = 2.2, 0.4e-3
_EDGE_S = 0.75e-3
# A pipette jumps within this time. No spike that stays as low rises so fast, from so still a Vm.
_JUMP_S, _SMALLEST_JUMP_MV, _HIGHEST_JUMP_AT_EDGE_MV = 0.2e-3, 12.0, 0.0
# Stimulators are not run this fast for this long.
_TRAIN_INTERVAL_S, _TRAIN_PEAKS = 4e-3, 4


@checked
def detect_spikes(
    vm_mv: Floats,
    rate_hz: float,
    *,
    current_pa: Floats | None = None,
    min_height_mv: float = MIN_HEIGHT_MV,
    min_peak_mv: float = MIN_PEAK_MV,
) -> Floats:
    """The time of each spike's peak, in seconds from the first sample.

    Parameters
    ----------
    vm_mv
        One sweep: plain numbers in mV, or a neo signal or a quantity in any unit of voltage.
    rate_hz
        Samples per second, or a signal's `sampling_rate`.
    current_pa
        The current that was sent, which helps to tell the artefacts at its edges from spikes.
    min_height_mv, min_peak_mv
        How far a spike must stand above the trace on both sides, and the lowest Vm of its peak.

    Returns
    -------
    array
        The time of each spike's peak, in seconds.

    Examples
    --------
    >>> vm, _ = run.to_neo().segments[0].analogsignals
    >>> times_s = bioiface.detect_spikes(vm, vm.sampling_rate)
    """
    vm_mv = vm_mv[0] if vm_mv.ndim == 2 and len(vm_mv) == 1 else vm_mv
    if vm_mv.ndim != 1 or (current_pa is not None and current_pa.size != len(vm_mv)):
        raise InputError(
            f"vm_mv has the shape {vm_mv.shape}. Give one sweep of one channel at a time, and a "
            "current, if any, of the same length."
        )
    require_rate(rate_hz)
    if not (0 < min_height_mv < np.inf and np.isfinite(min_peak_mv)):
        raise InputError("min_height_mv and min_peak_mv are finite, and the height is over 0.")
    # A sample is enough to tell the unit, and a long sweep is not copied.
    sizes = np.abs(vm_mv[:: 1 + len(vm_mv) // 10_000])
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) and 0 < sizes.max() < _VOLTS_UNDER:
        raise InputError("vm_mv stays within ±0.5, as volts do. Give it in mV.")
    if len(sizes) and np.median(sizes) > _NO_VM_OVER_MV:
        raise InputError("vm_mv is mostly beyond ±500, as µV or raw counts are. Give it in mV.")
    current_pa = None if current_pa is None else current_pa.ravel()
    return spike_peak_indices(vm_mv, rate_hz, current_pa, min_height_mv, min_peak_mv) / rate_hz


def peak_times_s(vm_mv: Floats, rate_hz: float, current_pa: Floats | None = None) -> Floats:
    """`detect_spikes` for a sweep of known unit, whose faults the quality checks report."""
    return spike_peak_indices(vm_mv, rate_hz, current_pa) / rate_hz


def spike_peak_indices(
    vm_mv: Floats,
    rate_hz: float,
    current_pa: Floats | None = None,
    min_height_mv: float = MIN_HEIGHT_MV,
    min_peak_mv: float = MIN_PEAK_MV,
) -> Ints:
    """The sample at which each spike peaks."""
    vm_mv, top_mv = _without_gaps(np.asarray(vm_mv))
    if len(vm_mv) < 3 or top_mv < min_peak_mv:
        return np.empty(0, dtype=np.intp)
    envelope = _Envelope(vm_mv, rate_hz, min_height_mv, min_peak_mv)
    blocks = envelope.candidates()
    found: list[tuple[Ints, Floats]] = [(np.empty(0, dtype=np.intp), np.empty(0))]
    at_once = max(1, int(_SAMPLES_AT_ONCE / (_REACH_S * rate_hz)))
    for first in range(0, len(blocks), at_once):
        part = blocks[first : first + at_once]
        part = part[envelope.stands_clear(part)]
        (low_mv, before_mv), (_, after_mv) = envelope.beside(part, -1), envelope.beside(part, 1)
        base_mv, peaks = np.maximum(before_mv, after_mv), envelope.peak_samples(part)
        needed_mv = np.interp(vm_mv[peaks], _PEAK_LEVELS_MV, _HEIGHTS_MV)
        kept = vm_mv[peaks] - base_mv >= needed_mv * min_height_mv / MIN_HEIGHT_MV
        kept &= ~_is_artefact(vm_mv, rate_hz, peaks, low_mv, base_mv, current_pa)
        found.append((peaks[kept], low_mv[kept]))
    peaks, low_mv = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if len(peaks):
        dips, at_edge = envelope.dips(), _at_edge(current_pa, rate_hz, peaks).any()
        if len(dips) or at_edge:
            mirrors = Mirrors(vm_mv, rate_hz, dips, current_pa if at_edge else None)
            peaks = peaks[~mirrors.explain(peaks, low_mv)]
    return envelope.with_plateaus(peaks) if top_mv > _PLATEAU_MV else peaks


def _without_gaps(vm_mv: Floats) -> tuple[Floats, float]:
    """Vm with its missing and impossible samples bridged, and its top. The checks report them."""
    top_mv = float(vm_mv.max(initial=-LARGEST_VM_MV))
    if top_mv <= LARGEST_VM_MV and vm_mv.min(initial=0) >= -LARGEST_VM_MV:
        return vm_mv, top_mv
    known = np.flatnonzero(np.abs(vm_mv) <= LARGEST_VM_MV)
    if not len(known):
        return vm_mv[:0], top_mv
    return np.interp(np.arange(len(vm_mv)), known, vm_mv[known]), float(vm_mv[known].max())


class _Envelope:
    """The top of each block finds the narrowest spike; its mean gives troughs free of noise."""

    def __init__(self, vm_mv: Floats, rate_hz: float, height_mv: float, peak_mv: float) -> None:
        self._vm_mv, self._min_height_mv, self._min_peak_mv = vm_mv, height_mv, peak_mv
        self._width = max(1, round(_BLOCK_S * rate_hz))
        self._block_s = self._width / rate_hz
        self._steps = np.arange(1, max(2, round(_REACH_S / self._block_s)) + 1)
        missing = -len(vm_mv) % self._width
        padded = np.append(vm_mv, vm_mv[-1:].repeat(missing)) if missing else vm_mv
        # A row for each place in a block: numpy is slow to reduce many short rows.
        rows = np.array(padded.reshape(-1, self._width).T, dtype=float, order="C")
        self._tops, self._bottoms = rows.max(axis=0), rows.min(axis=0)
        self._means = rows.sum(axis=0) / self._width

    def candidates(self) -> Ints:
        tops = np.concatenate([[-np.inf], self._tops, [-np.inf]])
        own = self._tops
        blocks = np.flatnonzero((own >= self._min_peak_mv) & (own > tops[:-2]) & (own >= tops[2:]))
        # Most are noise on a depolarised trace, with nothing much lower within reach.
        reach = len(self._steps)
        lows = np.minimum.reduceat(self._means, np.arange(0, len(own), reach))
        lows = np.concatenate([lows[:1], lows, lows[-1:]])
        lowest = np.minimum.reduce([lows[:-2], lows[1:-1], lows[2:]])[blocks // reach]
        return blocks[own[blocks] - lowest >= self._min_height_mv]

    def dips(self) -> Ints:
        """The samples just before Vm leaves a calm stretch by a sudden fall."""
        low = self._bottoms
        falls_mv = low[2:-2] - np.minimum(low[3:-1], low[4:])
        blocks = np.flatnonzero(falls_mv > _DIP_MV)
        tops = self._tops[blocks + np.arange(4)[:, None]]
        calm = (
            tops[:3].max(axis=0) - np.minimum(low[blocks], low[blocks + 2]) < falls_mv[blocks] / 2
        )
        # A narrow spike may rise and fall within the next block.
        calm &= tops[3] - tops[2] < _NEEDLE_MV
        return (blocks[calm] + 2) * self._width + self._width // 2

    def with_plateaus(self, peaks: Ints) -> Ints:
        """Adds the action potential of each long stay at a high Vm that holds none of `peaks`."""
        high = np.flatnonzero(self._means > _PLATEAU_MV)
        shortest = max(1, round(_PLATEAU_S / self._block_s))
        if not (high[shortest:] - high[:-shortest] == shortest).any():
            return peaks
        # Noise takes a slow flank back and forth across the level.
        runs = np.split(high, np.flatnonzero(np.diff(high) > shortest) + 1)
        stays = [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run) > shortest]
        inside = np.diff(np.searchsorted(peaks // self._width, stays))[:, 0]
        free = [stay for stay, count in zip(stays, inside, strict=True) if not count]
        return np.union1d(peaks, self.peak_samples(plateau_peaks(self._means, self._block_s, free)))

    def stands_clear(self, blocks: Ints) -> Bools:
        rise_s = np.interp(self._tops[blocks], _PEAK_LEVELS_MV, _RISE_TIMES_S)
        if self._min_height_mv < MIN_HEIGHT_MV:
            rise_s = np.minimum(rise_s * MIN_HEIGHT_MV / self._min_height_mv, _RISE_TIMES_S[-1])
        # Most spikes are settled by their nearest blocks.
        for steps in (self._steps[:_NEAREST_BLOCKS], self._steps):
            rises, cut_start = self._drops(blocks, -1, steps, rise_s)
            falls, cut_end = self._drops(blocks, 1, steps, 2 * rise_s)
            if (rises & falls).all():
                break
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

    def _drops(self, blocks: Ints, side: int, steps: Ints, within_s: Floats) -> tuple[Bools, Bools]:
        """Whether Vm drops by the prominence before any higher peak, and whether it is cut off."""
        peak_mv, around = self._tops[blocks, None], blocks[:, None] + side * steps
        inside = (around >= 0) & (around < len(self._tops))
        tops = self._tops.take(around, mode="clip")
        # Of two equal peaks with no trough between them, the first counts.
        higher = inside & (tops >= peak_mv if side < 0 else tops > peak_mv)
        own = ~np.logical_or.accumulate(higher, axis=1)
        delays_s = steps * self._block_s
        low = peak_mv - self._means.take(around, mode="clip") >= self._min_height_mv
        in_time = delays_s <= np.maximum(within_s[:, None], self._block_s)
        ends = (own & ~inside & (delays_s <= _CUT_WITHIN_S)).any(axis=1)
        turns = peak_mv[:, 0] - self._vm_mv[min(0, -side)] >= _CUT_TURN_MV
        cut = ends & turns & (peak_mv[:, 0] > _CUT_PEAK_MV)
        return (own & inside & low & in_time).any(axis=1), cut


def _is_artefact(
    vm_mv: Floats,
    rate_hz: float,
    peaks: Ints,
    low_mv: Floats,
    base_mv: Floats,
    current_pa: Floats | None,
) -> Bools:
    """`low_mv` is how low Vm has been before each peak; its height counts from `base_mv`."""
    (rise, half_rise, top_rise), (fall, half_fall, top_fall) = (
        _samples_to(vm_mv, rate_hz, peaks, side, base_mv, (0.3, 0.5, 0.7)) for side in (-1, 1)
    )
    width = half_rise + half_fall
    square = fall - top_fall < _SQUARE_EDGE_SHARE * width
    square &= rise - half_rise < _SQUARE_EDGE_SHARE * width
    # A spike may stand on the square of an unbalanced bridge.
    square &= (half_rise < 3 * top_rise) | (top_fall < _NEEDLE_S * rate_hz) | (vm_mv[peaks] < 0)
    suspect = square | (width < _NARROW_S * rate_hz)
    certain = _is_jump(vm_mv, rate_hz, peaks, current_pa)
    # A spike rises faster than it falls. A brief pulse charges ever more slowly, up to a corner.
    if (cornered := top_rise > np.maximum(_CORNER * top_fall, _CHARGING_S * rate_hz)).any():
        early, middle, late = _samples_to(vm_mv, rate_hz, peaks, -1, low_mv, (0.1, 0.5, 0.9))
        # A spike at the pulse's very end makes the last tenth of the rise steep.
        cornered &= (late > (middle - late) / 8) | (vm_mv[peaks] < 0)
        certain |= cornered & (middle - late > np.maximum(early - middle, _CHARGING_S * rate_hz))
    if not suspect.any():
        return certain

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
    return (
        certain | too_low | (suspect & ~(climbed | reset | drawn | _in_fast_train(peaks, rate_hz)))
    )


def _is_jump(vm_mv: Floats, rate_hz: float, peaks: Ints, current_pa: Floats | None) -> Bools:
    """Whether Vm leaps to a low peak with no foot. At an edge of the current it may be higher."""
    jumped = vm_mv[peaks] < _HIGHEST_JUMP_AT_EDGE_MV
    if not jumped.any():
        return jumped
    lag = max(1, round(_JUMP_S * rate_hz))
    vm = vm_mv.take(peaks[:, None] + np.arange(-6 * lag, 1), mode="clip").astype(float)
    rows, start = np.arange(len(peaks)), (vm[:, 3 * lag :] - vm[:, 2 * lag : -lag]).argmax(axis=1)
    earlier, foot, begin, end = (vm[rows, start + step * lag] for step in range(4))
    height_mv = vm[:, -1] - foot
    jumped &= height_mv > _SMALLEST_JUMP_MV
    jumped &= (end - begin > 0.75 * height_mv) & (begin - earlier < 0.1 * height_mv)
    if not jumped.any():
        return jumped
    return jumped & (_at_edge(current_pa, rate_hz, peaks) | (vm[:, -1] < _LOWEST_MODEL_PEAK_MV))


def _at_edge(current_pa: Floats | None, rate_hz: float, peaks: Ints) -> Bools:
    """Whether the current leaves its course around each peak."""
    if current_pa is None:
        return np.zeros(len(peaks), dtype=bool)
    places = peaks + np.array([[-3], [-1], [1]]) * max(1, round(_EDGE_S * rate_hz))
    earlier, before, after = current_pa.take(places, mode="clip")
    return np.abs(after - 2 * before + earlier) > SMALLEST_EDGE_PA


def _in_fast_train(peaks: Ints, rate_hz: float) -> Bools:
    """A model that is driven hard enough leaves its reset and fires within one sample."""
    train = np.cumsum(np.diff(peaks, prepend=peaks[0]) > _TRAIN_INTERVAL_S * rate_hz)
    return np.bincount(train)[train] >= _TRAIN_PEAKS


def _samples_to(
    vm_mv: Floats,
    rate_hz: float,
    peaks: Ints,
    side: int,
    base_mv: Floats,
    shares: tuple[float, ...],
) -> Floats:
    """For each share of the height, lowest first, how far from each peak Vm falls below it."""
    height_mv = np.maximum(vm_mv[peaks] - base_mv, 1.0)[:, None]
    # A short reach is enough for most sweeps.
    for reach_s in _FLANKS_S:
        steps = side * np.arange(max(2, round(reach_s * rate_hz)))
        flanks = (vm_mv.take(peaks[:, None] + steps, mode="clip") - base_mv[:, None]) / height_mv
        if (flanks[:, 1:] < shares[0]).any(axis=1).all():
            break
    share = np.array(shares)[:, None]
    below = flanks < share[..., None]
    below[..., 0], below[..., -1] = False, True
    rows, after = np.arange(len(flanks)), below.argmax(axis=2)
    high, low = flanks[rows, after - 1], flanks[rows, after]
    return after - 1 + np.clip((high - share) / np.maximum(high - low, 1e-9), 0, 1)
