"""Turns recorded sweeps into what a fit compares a model with, or says why they cannot serve."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.spikes import peak_times_s
from bioiface.ephys.sweep import Sweep

log = logging.getLogger(__name__)

RATE_HZ = 10_000
COARSE_RATE_HZ = 2_000
FEWEST_SPIKES = 10
MOST_FITTED_S = 90.0
# The model first settles at the sweep's opening current, as the cell had.
LEAD_IN_S = 0.2
_LEAST_RANGE_PA, _MOST_PA = 2.0, 20_000.0
_SPIKE_SPAN_S = (1.5e-3, 4e-3)
# A briefer stay is fitted: the model's threshold can outrun its Vm for that long.
_BLOCK_MV, _BLOCK_S = -25.0, 0.25
# After a stretch that is cut out, the model needs this long to fall back in step with the cell.
_RECOVERY_S = 0.1
_SHORTEST_SWEEP_S = 0.02
_TYPICAL_TAU_S, _LEAST_CORRELATION = 0.015, 0.5

NO_CURRENT = (
    "it does not say what current was injected. Use a recording that has a current channel, or "
    "whose protocol or stimulus file gives the command."
)
_UNKNOWN, _SHORT = "with no known current", f"in sweeps under {1000 * _SHORTEST_SWEEP_S:g} ms"
_GAP = "where samples are not numbers"
_BLOCK = (
    f"where Vm stays over {_BLOCK_MV:g} mV for {_BLOCK_S:g} s or more (depolarisation block, a "
    "lost cell, or wrong units)"
)

Mask = NDArray[np.bool_]


class Evoked(NamedTuple):
    """A sweep's current at RATE_HZ, and the spikes that it drew."""

    current_pa: Floats
    spike_times_s: Floats

    @classmethod
    def of(cls, sweep: Sweep) -> "Evoked":
        if sweep.current_pa is None:
            raise InputError(NO_CURRENT)
        current_pa = resampled(sweep.current_pa, sweep.rate_hz, RATE_HZ)
        return cls(current_pa, peak_times_s(sweep.vm_mv, sweep.rate_hz))


@dataclass(frozen=True, eq=False)
class Episode:
    """One sweep behind its lead-in, from whose start the times count."""

    current_pa: Floats
    coarse_current_pa: Floats
    coarse_vm_mv: Floats  # NaN around spikes and where not counted
    spike_times_s: Floats
    counted: Mask  # the coarse samples at which model and cell are compared

    @cached_property
    def vm_samples(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.coarse_vm_mv)))

    @property
    def counted_spikes_s(self) -> Floats:
        at = (self.spike_times_s * COARSE_RATE_HZ).astype(int)
        return self.spike_times_s[np.r_[self.counted, False, False][at]]

    def only(self, wanted: Mask) -> "Episode":
        """All of it is still played, but only these coarse samples count."""
        vm_mv = np.where(wanted, self.coarse_vm_mv, np.float32(np.nan))
        return replace(self, coarse_vm_mv=vm_mv, counted=self.counted & wanted)

    def part(self, start: int, stop: int) -> "Episode":
        """Between two coarse samples."""
        fine, spikes = RATE_HZ // COARSE_RATE_HZ, self.spike_times_s * COARSE_RATE_HZ
        return Episode(
            self.current_pa[start * fine : stop * fine],
            self.coarse_current_pa[start:stop],
            self.coarse_vm_mv[start:stop],
            (spikes[(start <= spikes) & (spikes < stop)] - start) / COARSE_RATE_HZ,
            self.counted[start:stop],
        )

    @property
    def duration_s(self) -> float:
        return len(self.current_pa) / RATE_HZ

    @property
    def evoked(self) -> Evoked:
        """The sweep without its lead-in."""
        current_pa = self.current_pa[round(LEAD_IN_S * RATE_HZ) :]
        return Evoked(current_pa, self.spike_times_s - LEAD_IN_S)


def resampled(values: Floats, rate_hz: float, new_rate_hz: float) -> Floats:
    """The mean over each new sample's span, so that a current keeps its charge."""
    if rate_hz == new_rate_hz:
        return np.asarray(values, dtype=float)
    ratio = rate_hz / new_rate_hz
    edges = np.arange(int(len(values) / ratio + 1e-6) + 1) * ratio
    sums = np.r_[0.0, np.cumsum(values, dtype=float)]
    return np.diff(np.interp(edges, np.arange(len(sums)), sums)) / ratio


def prepare(sweeps: Iterable[Sweep]) -> list[Episode]:
    """Give sweeps of at most MOST_FITTED_S each. Stretches that cannot serve are cut out."""
    episodes = []
    cut_s: Counter[str] = Counter()
    for sweep in sweeps:
        if sweep.current_pa is None or sweep.duration_s < _SHORTEST_SWEEP_S:
            cut_s.update({_UNKNOWN if sweep.current_pa is None else _SHORT: sweep.duration_s})
            continue
        gaps = ~(np.isfinite(sweep.vm_mv) & np.isfinite(sweep.current_pa))
        blocked = _long_stays(sweep.vm_mv >= _BLOCK_MV, _BLOCK_S * sweep.rate_hz) & ~gaps
        cut_s += Counter({_GAP: gaps.sum() / sweep.rate_hz, _BLOCK: blocked.sum() / sweep.rate_hz})
        if (gaps | blocked).all():
            continue
        vm_mv, current_pa = _bridged(sweep.vm_mv), _bridged(sweep.current_pa)
        episode = _episode(Sweep(vm_mv, sweep.rate_hz, current_pa), gaps | blocked)
        if episode.counted.any():
            episodes.append(episode)
    if not episodes and list(cut_s) == [_UNKNOWN]:
        raise InputError(NO_CURRENT)
    cuts = "; ".join(f"{seconds:.3g} s {cause}" for cause, seconds in cut_s.items())
    if not episodes:
        raise InputError(
            f"no sweep has a stretch that can be fitted: {cuts or 'it has none'}. "
            "Check the channel, or use another recording."
        )
    if cuts:
        log.warning("Cut out of the fit: %s.", cuts)
    episodes = _within_budget(episodes)
    current_pa = np.concatenate([each.coarse_current_pa for each in episodes])
    if np.abs(current_pa).max() > _MOST_PA:
        raise InputError(
            f"its current passes {_MOST_PA:,g} pA, which no patched cell takes. "
            "Check the current's channel and units."
        )
    if np.ptp(current_pa) < _LEAST_RANGE_PA:
        raise InputError(
            f"its current varies by less than {_LEAST_RANGE_PA:g} pA, which cannot show how the "
            "cell responds. Use steps or noise, and check the current's channel and units."
        )
    if (count := sum(len(each.counted_spikes_s) for each in episodes)) < FEWEST_SPIKES:
        raise InputError(
            f"too few spikes: it has {count} that can be used, and a fit needs {FEWEST_SPIKES}. "
            "Use a recording with more current or more sweeps."
        )
    if not any(each.vm_samples for each in episodes):
        raise InputError(
            f"Vm is never under {_BLOCK_MV:g} mV between spikes. Check the channel, its units and "
            "the amplifier's offset."
        )
    if not _correlation(episodes) >= _LEAST_CORRELATION:
        raise InputError(
            "Vm does not follow the current as a cell's would. Check that the current is the one "
            "injected into this cell, and its sign."
        )
    return episodes


def _correlation(episodes: list[Episode]) -> float:
    """Of Vm with the current as a typical membrane would smooth it."""
    kernel = np.exp(-np.arange(0, 4, 1 / (_TYPICAL_TAU_S * COARSE_RATE_HZ)))
    current_pa = np.concatenate([each.coarse_current_pa for each in episodes])
    vm_mv = np.concatenate([each.coarse_vm_mv for each in episodes])
    smoothed, seen = np.convolve(current_pa, kernel)[: len(vm_mv)], ~np.isnan(vm_mv)
    return float(np.corrcoef(smoothed[seen], vm_mv[seen])[0, 1])


def _long_stays(inside: Mask, samples: float) -> Mask:
    """Where `inside` holds for that many samples on end, or throughout."""
    edges = np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2)
    stays = np.zeros(len(inside), dtype=bool)
    for start, stop in edges[np.diff(edges).ravel() >= min(samples, len(inside))]:
        stays[start:stop] = True
    return stays


def _bridged(values: Floats) -> Floats:
    """With a straight line in place of samples that are not numbers."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) == len(values):
        return values
    return np.interp(np.arange(len(values)), known, values[known])


def _episode(sweep: Sweep, bad: Mask) -> Episode:
    current_pa, spikes_s = Evoked.of(sweep)
    opening_pa = np.median(current_pa[: RATE_HZ // 500])
    current_pa = np.r_[np.full(round(LEAD_IN_S * RATE_HZ), opening_pa), current_pa]
    coarse_pa = resampled(current_pa, RATE_HZ, COARSE_RATE_HZ)
    spikes_s = spikes_s + LEAD_IN_S

    times_s = np.arange(len(coarse_pa)) / COARSE_RATE_HZ
    recorded_s = np.arange(len(sweep.vm_mv)) / sweep.rate_hz + LEAD_IN_S
    vm_mv = np.interp(times_s, recorded_s, sweep.vm_mv, left=np.nan)
    begun = np.searchsorted(spikes_s - _SPIKE_SPAN_S[0], times_s)
    ended = np.searchsorted(spikes_s + _SPIKE_SPAN_S[1], times_s)
    vm_mv[(begun > ended) | (vm_mv > _BLOCK_MV)] = np.nan
    bad_s = recorded_s[bad]
    is_clear = np.searchsorted(bad_s, times_s - _RECOVERY_S) == np.searchsorted(
        bad_s, times_s + 1 / COARSE_RATE_HZ
    )
    played, coarse, seen = (signal.astype(np.float32) for signal in (current_pa, coarse_pa, vm_mv))
    return Episode(played, coarse, seen, spikes_s, times_s >= LEAD_IN_S).only(is_clear)


def _within_budget(episodes: list[Episode]) -> list[Episode]:
    """Of a long recording, sweeps that span its spike counts; two in three of them have spikes."""
    if sum(each.duration_s - LEAD_IN_S for each in episodes) <= MOST_FITTED_S:
        return episodes
    ranked = sorted(episodes, key=lambda each: (len(each.spike_times_s), each.current_pa.max()))
    silent = [each for each in ranked if not len(each.spike_times_s)]
    firing = ranked[len(silent) :]
    room = max(int(MOST_FITTED_S / np.mean([each.duration_s for each in episodes])), 1)
    chosen = _spread(firing, room - min(len(silent), room // 3))
    chosen += _spread(silent, room - len(chosen))
    return [each for each in episodes if each in chosen]


def _spread(ranked: list[Episode], count: int) -> list[Episode]:
    places = np.linspace(len(ranked) - 1, 0, min(count, len(ranked)))
    return [ranked[round(place)] for place in places]
