"""What an electrode adds to a model's potential: spike shapes, noise and quantisation."""

from typing import Any

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats, Ints
from bioiface.base.settings import Settings
from bioiface.cells.engines.noise import normal, scramble

PEAK_MV = 35.0
_RISE_MS, _FALL_MS = 0.2, 1.4


class Electrode(Settings):
    noise_mv: float = Field(0.03, ge=0, le=20)
    # A power of two, so that traces compress. Zero turns quantisation off.
    step_mv: float = Field(1 / 32, ge=0, le=5)


DEFAULT_ELECTRODE = Electrode()


def spike_shape(rate_hz: float) -> Floats:
    """For each sample after a spike, its pull toward the Vm before it and toward the peak."""
    rise, fall = (max(int(ms * rate_hz / 1000), 1) for ms in (_RISE_MS, _FALL_MS))
    rising = np.sin(np.pi / 2 * np.arange(1, rise + 1) / rise) ** 2
    falling = np.cos(np.pi / 2 * np.arange(1, fall) / fall) ** 2 * 0.95
    return np.column_stack([np.r_[1 - rising, np.zeros_like(falling)], np.r_[rising, falling]])


# numba compiles the next two for single samples.
def painted(vm_mv: Any, onset_mv: Any, to_onset: Any, to_peak: Any) -> Any:
    return vm_mv + to_onset * (onset_mv - vm_mv) + to_peak * (PEAK_MV - vm_mv)


def digitised(vm_mv: Any, key: Any, sample: Any, noise_mv: float, step_mv: float) -> Any:
    vm_mv = vm_mv + noise_mv * normal(scramble(key), sample)
    return np.rint(vm_mv / step_mv) * step_mv if step_mv > 1e-9 else vm_mv


def record(
    model_mv: Floats, spike_samples: Ints, rate_hz: float, key: Ints, electrode: Electrode
) -> Floats:
    """One whole trial. `spike_samples` holds the first sample after each spike, in order."""
    shape, vm_mv = spike_shape(rate_hz), model_mv.copy()
    ends = np.r_[spike_samples, len(vm_mv)][1:]
    for age, (to_onset, to_peak) in enumerate(shape):
        starts = spike_samples[spike_samples + age < ends]
        at = starts + age
        vm_mv[at] = painted(model_mv[at], model_mv[starts - 1], to_onset, to_peak)
    samples = np.arange(len(vm_mv), dtype=np.uint64)
    return digitised(vm_mv, key, samples, electrode.noise_mv, electrode.step_mv)
