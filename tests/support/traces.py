"""Model traces with known spikes, built without any of the product's engines."""

import numpy as np
from scipy.signal import lfilter

RATE_HZ = 10_000.0


def passive_vm(current_pa, rate_hz=RATE_HZ, resistance_mohm=100.0, tau_ms=20.0, rest_mv=-70.0):
    """The exact response to a current that holds for each sample."""
    decay = np.exp(-1e3 / (tau_ms * rate_hz))
    return rest_mv + lfilter([0, 1 - decay], [1, -decay], current_pa * resistance_mohm / 1e3)


def lif_vm(current_pa, spike_mv=(30.0,), refractory=20, reset_mv=-70.0, threshold_mv=-50.0):
    """Vm at 10 kHz with `spike_mv` pasted on at each spike, and the sample of each peak."""
    decay, vm, now, peaks = np.exp(-0.1 / 20), [], -70.0, []
    while len(vm) < len(current_pa):
        if now >= threshold_mv:
            peaks.append(len(vm) + int(np.argmax(spike_mv)))
            vm += [*spike_mv, *[reset_mv] * refractory]
            now = reset_mv
        else:
            vm.append(now)
            goal = -70 + current_pa[len(vm) - 1] / 10
            now = goal + (now - goal) * decay
    return np.array(vm[: len(current_pa)]), np.array([p for p in peaks if p < len(current_pa)])


def step_current(amplitude_pa, on_s, off_s, end_s, rate_hz=RATE_HZ):
    current_pa = np.zeros(round(end_s * rate_hz))
    current_pa[round(on_s * rate_hz) : round(off_s * rate_hz)] = amplitude_pa
    return current_pa


def with_bells(vm_mv, rate_hz, times_s, peak_mv=30.0, width_s=1e-3):
    """Adds a bell of the given width at half height at each time."""
    clock_s = np.arange(len(vm_mv)) / rate_hz
    for time_s in times_s:
        bell = np.exp(-np.log(16) * ((clock_s - time_s) / width_s) ** 2)
        vm_mv = vm_mv + (peak_mv - vm_mv) * bell
    return vm_mv


def noise(samples, sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, samples)


def quantised(vm_mv):
    return np.round(vm_mv * 32) / 32


def cell_sweep(times_s=(0.12, 0.15), amplitude_pa=100.0, seed=0):
    """Vm and current for 0.3 s at 10 kHz: a step from 0.1 to 0.2 s, with spikes at `times_s`."""
    current_pa = step_current(amplitude_pa, 0.1, 0.2, 0.3)
    vm_mv = with_bells(passive_vm(current_pa), RATE_HZ, times_s)
    return np.round(vm_mv + noise(len(vm_mv), 0.04, seed), 3), current_pa
