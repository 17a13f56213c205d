"""Turns recorded sweeps into what a fit compares a model with, or says why they cannot serve."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
_BLOCK_MV, _BLOCK_S = -25.0, 0.05
_SHORTEST_SWEEP_S = 0.02
_TYPICAL_TAU_S, _LEAST_CORRELATION = 0.015, 0.5


class Evoked(NamedTuple):
    """A sweep's current at RATE_HZ, and the spikes that it drew."""

    current_pa: Floats
    spike_times_s: Floats

    @classmethod
    def of(cls, sweep: Sweep) -> "Evoked":
        current_pa = resampled(require_current(sweep), sweep.rate_hz, RATE_HZ)
        return cls(current_pa, peak_times_s(sweep.vm_mv, sweep.rate_hz))


@dataclass(frozen=True, eq=False)
class Episode:
    """One sweep behind its lead-in, from whose start the times count."""

    current_pa: Floats
    coarse_current_pa: Floats
    coarse_vm_mv: Floats  # NaN in the lead-in and around spikes
    spike_times_s: Floats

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


def require_current(sweep: Sweep) -> Floats:
    if sweep.current_pa is None:
        raise InputError(
            "it does not say what current was injected. Use a recording that has a current "
            "channel, or whose protocol or stimulus file gives the command."
        )
    if not (np.isfinite(sweep.current_pa).all() and np.isfinite(sweep.vm_mv).all()):
        raise InputError("some samples are not numbers. Leave out the sweeps that hold them.")
    return sweep.current_pa


def prepare(sweeps: Iterable[Sweep]) -> list[Episode]:
    """Give sweeps of at most MOST_FITTED_S each."""
    episodes, blocked = [], 0
    for sweep in sweeps:
        require_current(sweep)
        if sweep.duration_s < _SHORTEST_SWEEP_S:
            continue
        if _in_block(sweep):
            blocked += 1
        else:
            episodes.append(_episode(sweep))
    if not episodes:
        raise InputError(
            f"no sweep lasts {1000 * _SHORTEST_SWEEP_S:g} ms with Vm mostly under {_BLOCK_MV:g} "
            "mV. Check the channel and its units."
        )
    if blocked:
        log.warning("Sweeps left out for depolarisation block, which the model lacks: %d.", blocked)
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
    if (count := sum(len(each.spike_times_s) for each in episodes)) < FEWEST_SPIKES:
        raise InputError(
            f"too few spikes: it has {count} that can be used, and a fit needs {FEWEST_SPIKES}. "
            "Use a recording with more current or more sweeps."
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


def _in_block(sweep: Sweep) -> bool:
    under = np.flatnonzero(np.r_[True, sweep.vm_mv < _BLOCK_MV, True])
    return bool(np.diff(under).max() > _BLOCK_S * sweep.rate_hz)


def _episode(sweep: Sweep) -> Episode:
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
    single = np.float32
    return Episode(
        current_pa.astype(single), coarse_pa.astype(single), vm_mv.astype(single), spikes_s
    )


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
