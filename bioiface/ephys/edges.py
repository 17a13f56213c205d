"""Tells the pipette's response to an edge of the current from a spike.

A pipette is linear: what it does where a step ends, it did upside down where the step began. So a
peak is an artefact if adding the sweep's opposite edge to it leaves a smooth line. A spike has no
such mirror image, and one that falls on the edge is left standing.
"""

from collections.abc import Iterator

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints

_TICK_S = 0.25e-3
# These count in ticks. An edge is the steepest change over one, and two edges are compared from
# before it to after it. The peak that an edge makes comes soon after it, or just before.
_BEFORE, _AFTER, _RECOVERY = 2, 3, 5
_PEAK_BEFORE, _PEAK_AFTER = 2, 3
_UPSTROKE, _SAME_SPIKE = 12, 32
_LEFT_OVER_SHARE, _REGENERATIVE_MV = 0.3, 7.0
_EDGES_TRIED = 3
# From a foot this high, and this far above the Vm before it, a spike is under way.
_SPIKING_MV, _SPIKING_RISE_MV = -20.0, 18.0
_HIDDEN_PEAK_MV = -10.0
SMALLEST_EDGE_PA = 100.0


class Mirrors:
    """The edges of one sweep: its sudden dips of Vm, near `dips`, and those of a known current."""

    def __init__(
        self, vm_mv: Floats, rate_hz: float, dips: Ints, current_pa: Floats | None
    ) -> None:
        self._vm_mv = vm_mv
        self._tick = tick = max(1, round(_TICK_S * rate_hz))
        self._window = np.arange(-_BEFORE * tick, _AFTER * tick + 1)
        places = dips[:, None] + np.arange(_RECOVERY * tick)
        falls_mv = self._vm(places) - self._vm(places + tick)
        starts = dips + falls_mv.argmax(axis=1)
        dips_mv = self._vm(starts[:, None] + np.arange(-tick, _RECOVERY * tick + 1))
        # Vm that falls and stays down is the end of a spike.
        floor_mv = dips_mv.min(axis=1)
        self._dips = starts[dips_mv[:, -1] - floor_mv > (dips_mv[:, 0] - floor_mv) / 5]
        known_pa = np.empty(0) if current_pa is None else current_pa
        self._edges, self._edges_pa = _current_edges(known_pa, tick)

    def explain(self, peaks: Ints, low_mv: Floats) -> Bools:
        """Whether each peak is an artefact. `low_mv` is how low Vm has been before it."""
        explained, last_spike = np.zeros(len(peaks), dtype=bool), -_SAME_SPIKE * self._tick
        for number, peak in enumerate(peaks.tolist()):
            explained[number] = not self._hides_spike(peak, peaks[number + 1 : number + 2]) and any(
                self._cancels(peak, edge, scale, last_spike, low_mv[number])
                for edge, scale in self._opposites(peak)
            )
            if not explained[number]:
                last_spike = peak
        return explained

    def _vm(self, samples: Ints) -> Floats:
        return self._vm_mv.take(samples, mode="clip").astype(float)

    def _hides_spike(self, peak: int, following: Ints) -> bool:
        """Whether a spike comes too close behind to have been found as a peak of its own."""
        first, last = peak + _RECOVERY * self._tick, peak + _UPSTROKE * self._tick
        is_high = self._vm_mv[first:last].max(initial=-np.inf) > _HIDDEN_PEAK_MV
        return bool(is_high and not (following < peak + _SAME_SPIKE * self._tick).any())

    def _opposites(self, peak: int) -> Iterator[tuple[int, float]]:
        """The nearest edges that may mirror one at this peak, each with the ratio of sizes."""
        distances = np.abs(self._edges - peak)
        for own in np.flatnonzero(distances <= 2 * _PEAK_AFTER * self._tick):
            others = np.flatnonzero(self._edges_pa * self._edges_pa[own] < 0)
            for other in others[np.argsort(distances[others])[:_EDGES_TRIED]]:
                yield self._edges[other], -self._edges_pa[own] / self._edges_pa[other]
        for dip in self._dips[np.argsort(np.abs(self._dips - peak))[:_EDGES_TRIED]]:
            yield dip, 1.0

    def _cancels(self, peak: int, edge: int, scale: float, last_spike: int, low_mv: float) -> bool:
        tick, window = self._tick, self._window
        mirror_mv = scale * (self._vm(edge + window) - self._vm_mv[max(0, edge + window[0])])
        places = peak + np.arange(-_PEAK_AFTER * tick, _PEAK_BEFORE * tick + 1)
        left_mv = self._vm(places[:, None] + window) + mirror_mv
        best = int((roughness := _roughness(left_mv)).argmin())
        if roughness[best] >= _LEFT_OVER_SHARE * _roughness(mirror_mv):
            return False
        # An artefact dies away as its mirror does. A spike under it holds Vm up.
        after = np.arange(_RECOVERY * tick)
        mirror_mv = scale * self._vm(edge + after)
        recovery_mv = mirror_mv[mirror_mv.argmin() :].max() - mirror_mv.min()
        if self._vm_mv[peak] - self._vm(peak + after).min() < recovery_mv / 2:
            return False
        start = int(places[best] + window[0])
        earliest = max(start - _UPSTROKE * tick, last_spike, 0)
        # Vm also climbs a little on its way back from a spike that was counted.
        is_recovering = peak - last_spike < _SAME_SPIKE * tick
        least_mv = _SPIKING_RISE_MV if is_recovering else _REGENERATIVE_MV
        if edge < start:
            earliest = max(earliest, edge + _AFTER * tick)
        before_mv = self._vm(np.arange(min(earliest, start), start))
        was_spiking = left_mv[best, 0] > max(_SPIKING_MV, low_mv + _SPIKING_RISE_MV)
        if was_spiking and min(peak - last_spike, abs(peak - edge)) > _SAME_SPIKE * tick:
            return False
        return _take_off_mv(np.concatenate([before_mv, left_mv[best]]), tick) < least_mv


def _current_edges(current_pa: Floats, tick: int) -> tuple[Ints, Floats]:
    """Where the current jumps from one level to another, and by how much."""
    levels = np.nan_to_num(current_pa[::tick].astype(float)).clip(-1e9, 1e9)
    changes = np.abs(np.diff(levels))
    places = _RECOVERY + np.flatnonzero(changes[_RECOVERY:-_RECOVERY] > SMALLEST_EDGE_PA / 3)
    places = places[
        (changes[places] > changes[places - 1]) & (changes[places] >= changes[places + 1])
    ]
    before, after = (
        levels[places[:, None] - np.arange(1, 4)],
        levels[places[:, None] + np.arange(3, 6)],
    )
    jumps_pa = after[:, 1] - before[:, 1]
    flat = np.ptp(before, axis=1) + np.ptp(after, axis=1) < np.abs(jumps_pa) / 2
    kept = flat & (np.abs(jumps_pa) > SMALLEST_EDGE_PA)
    return (places[kept] + 1) * tick, jumps_pa[kept]


def _roughness(vm_mv: Floats) -> Floats:
    """The RMS distance of each row from a straight line."""
    place = np.linspace(-1, 1, vm_mv.shape[-1])
    return np.std(vm_mv - (vm_mv @ place / (place @ place))[..., None] * place, axis=-1)


def _take_off_mv(vm_mv: Floats, tick: int) -> float:
    """How far Vm ever climbs above the course that it was on, as only a spike does."""
    levels = vm_mv[len(vm_mv) % tick :].reshape(-1, tick).mean(axis=1)
    slopes = np.maximum(levels[2:] - levels[:-2], 0) / 2
    since = np.arange(len(slopes)) - np.arange(len(slopes))[:, None]
    above_mv = levels[2:] - (levels[2:, None] + slopes[:, None] * since)
    return float(np.triu(above_mv).max(initial=0))
