"""Random cells and electrodes, on which `benchmarks.clampex_verification` is measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
from scipy.signal import bessel, lfilter

from bioiface.base.arrays import Floats
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from tests.support.clampex import model_cell

RATE_HZ = 10_000.0
KINDS = ("lif", "adex", "channels")


@dataclass(frozen=True)
class Patch:
    """`record` turns sweeps of command into Vm and the current monitor."""

    name: str
    record: Callable[[Floats], tuple[Floats, Floats]]


def random_patch(kind: str, rng: np.random.Generator) -> Patch:
    # A third of the draws lie at an end of each range.
    resistance_mohm = 30 * 15 ** float(np.clip(rng.uniform(-0.25, 1.25), 0, 1))
    tau_ms = 5 * 8 ** float(np.clip(rng.uniform(-0.25, 1.25), 0, 1))
    holding_pa = float(np.clip(rng.uniform(-8e3, 8e3) / resistance_mohm, -100, 100))
    bridge_mohm, delay = rng.uniform(-5, 15), int(rng.integers(0, 11))
    slow_mv, white_mv, hum_mv = rng.uniform(0, [0.5, 0.3, 0.1])
    cell = _cell(kind, resistance_mohm, tau_ms, rng)
    low_pass = bessel(4, rng.choice([1000, 2000, 4000]), fs=RATE_HZ, norm="mag")

    def filtered(sweeps: Floats) -> Floats:
        late = np.pad(sweeps, ((0, 0), (100 + delay, 0)), mode="edge")
        return lfilter(*low_pass, late)[:, 100 : 100 + sweeps.shape[1]]

    def record(command_pa: Floats) -> tuple[Floats, Floats]:
        current_pa, shape = command_pa + holding_pa, command_pa.shape
        kept = math.exp(-1 / (0.02 * RATE_HZ))
        synaptic = rng.normal(0, slow_mv * math.sqrt(1 - kept**2), shape)
        synaptic += (rng.random(shape) < 2 / RATE_HZ) * rng.exponential(slow_mv, shape)
        vm_mv = (
            cell(current_pa) + current_pa * bridge_mohm / 1e3 + lfilter([1], [1, -kept], synaptic)
        )
        vm_mv += hum_mv * np.sin(2 * np.pi * 50 * np.arange(shape[1]) / RATE_HZ)
        monitor_pa = 1.01 * filtered(current_pa) + rng.normal(0, 5, shape)
        return filtered(vm_mv) + rng.normal(0, white_mv, shape), monitor_pa

    name = f"{kind} {resistance_mohm:.0f} MOhm {tau_ms:.0f} ms, bridge {bridge_mohm:+.0f} MOhm"
    return Patch(f"{name}, noise {slow_mv:.2f} mV", record)


def _cell(
    kind: str, resistance_mohm: float, tau_ms: float, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    seed, leak_ns = int(rng.integers(2**31)), 1e3 / resistance_mohm
    if kind == "channels":
        sag, rectifier, slow_k = rng.uniform(0, [1.0, 1.0, 2.0])
        return lambda sweeps_pa: np.array(
            [
                _channels(s / (leak_ns * tau_ms), 1 / tau_ms, sag, rectifier, slow_k)
                for s in sweeps_pa
            ]
        )
    shared = {
        "resistance_mohm": resistance_mohm,
        "tau_ms": tau_ms,
        "noise_pa": rng.uniform(0, leak_ns),
    }
    if kind == "lif":
        return model_cell(LifCell.model_validate(shared), RATE_HZ, seed)
    adaptation = {
        "adaptation_ns": leak_ns * rng.uniform(0, 0.5),
        "adaptation_tau_ms": rng.uniform(20, 200),
        "adaptation_jump_pa": leak_ns * rng.uniform(0, 6),
        "refractory_ms": 2,
    }
    return model_cell(AdexCell.model_validate({**shared, **adaptation}), RATE_HZ, seed)


@numba.njit(fastmath=True)
def _channels(drive: Floats, leak: float, sag: float, rectifier: float, slow_k: float) -> Floats:
    """Traub-Miles spikes, with Ih, an inward rectifier and a slow potassium current.

    `drive` is in mV/ms and conductances are per ms; the last three are multiples of the leak.
    """
    steps, settle = 4, 2000
    step_ms = 1e3 / RATE_HZ / steps
    v, m, h, n, q, p = -70.0, 0.0, 1.0, 0.0, 0.15, 0.03
    vm_mv = np.empty(len(drive))
    for sample in range(-settle, len(drive)):
        vm_mv[max(sample, 0)] = v
        q += (1 / (1 + math.exp((v + 85) / 8)) - q) * steps * step_ms / 50
        p += (1 / (1 + math.exp(-(v + 35) / 10)) - p) * steps * step_ms / 80
        g_h = leak * sag * q
        g_slow = leak * (slow_k * p + rectifier / (1 + math.exp((v + 90) / 10)))
        for _ in range(steps):
            u = max(v, -120.0) + 58.0001
            m = _relaxed(m, 0.32 * _linear(13 - u, 4), 0.28 * _linear(u - 40, 5), step_ms)
            h = _relaxed(h, 0.128 * math.exp((17 - u) / 18), 4 / (1 + math.exp(8 - u / 5)), step_ms)
            n = _relaxed(n, 0.032 * _linear(15 - u, 5), 0.5 * math.exp((10 - u) / 40), step_ms)
            g_na, g_k = 50 * m**3 * h, 5 * n**4 + g_slow
            pull = -70 * leak + 50 * g_na - 90 * g_k - 35 * g_h + drive[max(sample, 0)]
            v = (v + step_ms * pull) / (1 + step_ms * (leak + g_na + g_k + g_h))
    return vm_mv


@numba.njit(fastmath=True)
def _linear(x: float, slope: float) -> float:
    return x / math.expm1(x / slope)


@numba.njit(fastmath=True)
def _relaxed(gate: float, opening: float, closing: float, step_ms: float) -> float:
    return (gate + step_ms * opening) / (1 + step_ms * (opening + closing))
