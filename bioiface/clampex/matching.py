"""Measures how well a stimulus explains one recorded trace.

A recorded current is a multiple of its stimulus. Between spikes, Vm obeys
dV/dt = -V/tau + I/C + Rb dI/dt, whatever the firing did to V, where Rb is the bridge's error.
So both are regressions on a stimulus and its slope, which also absorbs a filter's delay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import median_filter
from scipy.signal import lfilter

from bioiface.base.arrays import Bools, Floats

# Left out around a spike's peak, and the decay times of a cell's slow currents.
_BEFORE_SPIKE_S, _AFTER_SPIKE_S = 3e-3, 6e-3
_SLOW_CURRENTS_S = (0.015, 0.1)
_CLIPPED_SAMPLES = 20
_ARTEFACT_SLOPES = 8.0
_FEWEST_BINS = 20
_LINE_HEIGHT, _LINE_NEIGHBOURS = 10.0, 31
_TINY = 1e-30

# A signal and columns of weights in; each candidate's dot product with each column out.
_Dot = Callable[[Floats, Floats], Floats]


def binned(values: Floats, width: int) -> Floats:
    return values[: len(values) // width * width].reshape(-1, width).mean(axis=1, dtype=float)


def _level_and_slope(bins: Floats) -> tuple[Floats, Floats]:
    return (bins[..., 1:] + bins[..., :-1]) / 2, np.diff(bins)


@dataclass(frozen=True, eq=False)
class Fit:
    """The energy that a stimulus explains, and about how much chance alone would.

    `evidence` is the ratio of the two, taken for the stimulus's level and its slope apart.
    """

    explained: float
    chance: float
    evidence: float


class Response:
    """A trace in bins, less all that can be explained with no stimulus."""

    def __init__(
        self,
        target: Floats,
        usable: Bools,
        background: Sequence[Floats] = (),
        of_vm: Sequence[Floats] = (),
    ) -> None:
        """`of_vm` is Vm, then functions of it that stand for the cell's own currents."""
        usable = usable & (np.count_nonzero(usable) >= _FEWEST_BINS)
        self._weights = usable.astype(float)
        self._background = _orthonormal([self._weights, *(b * usable for b in background)])
        self._target = self._less_background(target)
        own = [self._less_background(values) for values in of_vm or [np.zeros(len(target))]]
        self._vm_mv = own[0]
        self._known = np.column_stack([self._background, _orthonormal(own)])
        self._left = self._target - self._known @ (self._target @ self._known)

    @classmethod
    def of_current(cls, current_pa: Floats, samples: int, width: int) -> Self:
        bins, usable = _usable_bins(current_pa, np.zeros(samples, dtype=bool), width)
        return cls(_level_and_slope(bins)[0], usable)

    @classmethod
    def of_vm(
        cls, vm_mv: Floats, spikes_s: Sequence[float], samples: int, width: int, rate_hz: float
    ) -> Self:
        spiking = np.zeros(samples, dtype=bool)
        for peak_s in spikes_s:
            start = max(0, round((peak_s - _BEFORE_SPIKE_S) * rate_hz))
            spiking[start : round((peak_s + _AFTER_SPIKE_S) * rate_hz)] = True
        bins, usable = _usable_bins(vm_mv, spiking, width)
        level_mv, slope_mv = _level_and_slope(bins)
        bin_s = width / rate_hz
        train = np.histogram(spikes_s, len(level_mv), (0, len(level_mv) * bin_s))[0]
        if not usable.any():
            return cls(slope_mv, usable)
        usable &= np.abs(slope_mv) <= _ARTEFACT_SLOPES * np.quantile(np.abs(slope_mv[usable]), 0.9)
        places = np.flatnonzero(usable)
        swing = np.interp(np.arange(len(usable)), places, level_mv[places] - level_mv[places[0]])

        def slowed(values: np.ndarray) -> list[Floats]:
            kept = (np.exp(-bin_s / tau_s) for tau_s in _SLOW_CURRENTS_S)
            return [lfilter([1 - share], [1, -share], values) for share in kept]

        # Without these, a delayed stimulus could stand in for adaptation, sag or rectification.
        bend = swing / (np.abs(swing).max() + _TINY)
        past = np.pad(swing, (2, 0))[:-2]
        return cls(slope_mv, usable, slowed(train), [level_mv, bend**2, bend**3, *slowed(past)])

    @cached_property
    def energy(self) -> float:
        """All that there is to explain."""
        return float(self._left @ self._left) + _TINY

    def fit(self, stimulus: Floats) -> Fit:
        columns = np.column_stack(_level_and_slope(stimulus)) * self._weights[:, None]
        columns -= self._known @ (self._known.T @ columns)
        basis, sizes = np.linalg.qr(columns)
        basis = basis * (np.abs(sizes.diagonal()) > 1e-9)
        parts = self._left @ basis
        # Only noise at the stimulus's own frequencies can pass for it.
        noise = np.abs(np.fft.rfft(self._left - basis @ parts)) ** 2
        # Mains hum is one line that the fit has already dealt with, and would swamp the rest.
        noise = np.minimum(noise, _LINE_HEIGHT * median_filter(noise, _LINE_NEIGHBOURS))
        bands = np.abs(np.fft.rfft(basis, axis=0)) ** 2
        chances = noise @ bands / (bands.sum(axis=0) * self._weights.sum() + _TINY)
        chances += 1e-9 * self.energy
        return Fit(float(parts @ parts), float(chances.mean()), float(sum(parts**2 / chances)))

    def explained_by_each(self, stimuli: Floats) -> Floats:
        return self._explained(stimuli, np.matmul)

    def explained_by_delay(self, stimulus: Floats) -> Floats:
        """Item k is for a delay of k bins, where k may be negative as an index may."""
        size, reach = next_fast_len(3 * len(stimulus) // 2 + 1, real=True), len(stimulus) // 2

        def correlate(signal: Floats, weights: Floats) -> Floats:
            spectra = rfft(weights, size, axis=0) * rfft(signal, size).conj()[:, None]
            return irfft(spectra, size, axis=0)[np.r_[:reach, -reach:0]]

        return self._explained(stimulus, correlate)

    def products(self, stimulus: Floats) -> Floats:
        """Sums of products of the target, Vm, and the stimulus's level and slope: 4 × 4."""
        columns = [
            self._target,
            self._vm_mv,
            *map(self._less_background, _level_and_slope(stimulus)),
        ]
        return np.array(columns) @ np.transpose(columns)

    def _explained(self, stimuli: Floats, dot: _Dot) -> Floats:
        """What `fit` would explain, for many candidates at once. One that is inverted gets 0."""
        level, slope = _level_and_slope(stimuli)
        columns = np.column_stack([self._left, self._known])
        on_level, on_slope = dot(level, columns), dot(slope, columns)

        def product(samples: Floats, first: Floats, second: Floats) -> Floats:
            shared = (first[:, 1:] * second[:, 1:]).sum(axis=1)
            return dot(samples, self._weights[:, None])[:, 0] - shared

        # The ridge keeps a candidate that lies almost wholly in unusable bins from blowing up.
        ridge = 1e-9 * (level**2).sum(axis=-1) + _TINY
        levels = product(level**2, on_level, on_level) + ridge
        slopes = product(slope**2, on_slope, on_slope) + ridge
        cross = product(level * slope, on_level, on_slope)
        determinant = np.maximum(levels * slopes - cross**2, _TINY)
        by_level = (slopes * on_level[:, 0] - cross * on_slope[:, 0]) / determinant
        by_slope = (levels * on_slope[:, 0] - cross * on_level[:, 0]) / determinant
        return np.where(by_level > 0, by_level * on_level[:, 0] + by_slope * on_slope[:, 0], 0.0)

    def _less_background(self, values: Floats) -> Floats:
        values = values * self._weights
        return values - self._background @ (values @ self._background)


def _usable_bins(trace: Floats, left_out: Bools, width: int) -> tuple[Floats, Bools]:
    """Bin means, and which pairs of neighbours hold nothing missing, clipped or left out."""
    values = np.full(len(left_out), np.nan)
    values[: len(trace)] = trace
    values[~(np.abs(values) < 1e12)] = np.nan
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if np.count_nonzero(at_extreme := values == extreme) > _CLIPPED_SAMPLES:
            left_out = left_out | at_extreme
    bins = binned(np.where(left_out, np.nan, values), width)
    return np.nan_to_num(bins), np.isfinite(np.diff(bins))


def _orthonormal(columns: Sequence[Floats]) -> Floats:
    vectors, sizes, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    return vectors[:, sizes > 1e-9 * max(1.0, sizes[0])]
