"""Measurements on a stretch of Vm with no stimulus, in which the cell may still fire."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bioiface.base.arrays import Bools, Floats
from bioiface.ephys.spikes import spike_peak_indices

_FAST_NOISE_WINDOW_S = 1.5e-3
# Left out around a spike: its ramp, and its afterhyperpolarisation.
_BEFORE_SPIKE_S, _AFTER_SPIKE_S = 0.02, 0.2
_CUT_SPIKE_MV = 20.0
_SLOWEST_TAU_S = 0.06
_FEWEST_SAMPLES = 8


@dataclass(frozen=True)
class Silence:
    vm_mv: Floats
    rate_hz: float

    @cached_property
    def spike_free(self) -> Bools:
        free = np.ones(len(self.vm_mv), dtype=bool)
        before, after = round(_BEFORE_SPIKE_S * self.rate_hz), round(_AFTER_SPIKE_S * self.rate_hz)
        for peak in spike_peak_indices(self.vm_mv, self.rate_hz):
            free[max(0, peak - before) : peak + after] = False
        # A spike cut by either end of the stretch is not detected, but is no more noise than any.
        if len(free):
            calm_start, calm_end = self.vm_mv[[0, -1]] - self._median_mv <= _CUT_SPIKE_MV
            free[:after] &= calm_start
            free[-before:] &= calm_end
        return free

    @property
    def fired(self) -> bool:
        return not self.spike_free.all()

    @cached_property
    def level_mv(self) -> float | None:
        if len(self.vm_mv) < _FEWEST_SAMPLES:
            return None
        partly_free = self.fired and self.spike_free.any()
        return float(np.median(self.vm_mv[self.spike_free])) if partly_free else self._median_mv

    @cached_property
    def trend_mv(self) -> Floats:
        """A parabola: recovery from the sweep before is drift rather than noise."""
        place = np.linspace(-1, 1, len(self.vm_mv))
        powers = np.array([np.ones_like(place), place, place**2])
        return np.linalg.solve(powers @ powers.T, powers @ self.vm_mv) @ powers

    @cached_property
    def fast_noise_mv(self) -> float:
        """The median over short windows, which spikes do not move."""
        width = max(3, round(_FAST_NOISE_WINDOW_S * self.rate_hz))
        windows = self.vm_mv[: len(self.vm_mv) // width * width].reshape(-1, width)
        return float(np.median(windows.std(axis=1))) if len(windows) else 0.0

    def lasting_offset_mv(self, from_mv: float) -> float | None:
        """How far Vm ends from a level, less what even the slowest membrane might yet undo."""
        late_mv = self.vm_mv[len(self.vm_mv) // 2 :]
        if len(late_mv) < _FEWEST_SAMPLES:
            return None
        offset_mv = float(np.median(late_mv)) - from_mv
        if self.fired:
            return offset_mv
        decay = np.exp(-np.arange(len(late_mv)) / (_SLOWEST_TAU_S * self.rate_hz))
        slope = np.mean((decay - decay.mean()) * late_mv) / decay.var()
        settled_mv = float(late_mv.mean() - slope * decay.mean())
        return sorted([0.0, offset_mv, settled_mv - from_mv])[1]

    @cached_property
    def _median_mv(self) -> float:
        return float(np.median(self.vm_mv))
