"""One compartment of Hodgkin-Huxley channels behind a pipette: their kinetics and the loop.

Potentials are in mV, times in ms and conductances in nS/pF, which is mS/cm2 at 1 uF/cm2.
"""

import functools
import math
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.engines.kernels import compiled, inlined, next_noise

SODIUM_MV, POTASSIUM_MV, CALCIUM_MV, H_MV = 50.0, -100.0, 120.25, -45.0
# From this far above VT, where a spike starts, until the potassium gate has closed again, steps
# are split into ones this short.
SPIKING_MV, SPIKING_N, SPIKING_STEP_MS = 10.0, 0.16, 0.02
# Past these ends the gates keep the end's kinetics.
_LOWEST_MV, _HIGHEST_MV, _ROWS_PER_MV = -200.0, 100.0, 4
_ROWS = int((_HIGHEST_MV - _LOWEST_MV) * _ROWS_PER_MV) + 2
# The T current's calcium, in a shell 1 um deep: RT/2F at 36 C, its decay, and its rise for each
# uA/cm2 and ms as a share of the resting 240 nM.
_NERNST_MV, _CALCIUM_TAU_MS, _CALCIUM_RISE = 13.32, 5.0, 0.2159

CELL = np.dtype(
    [(name, "f8") for name in ("leak", "sodium", "potassium", "m_current", "l_type", "t_type")]
    + [(name, "f8") for name in ("h_current", "leak_mv", "vt_mv", "capacitance_pf", "noise_pa")]
    + [(name, "f8") for name in ("series_mohm", "pipette_pf", "bridge_error_mohm", "hum_mv")]
    + [(name, "f8") for name in ("hum_turn", "hum_cos", "hum_sin", "noise", "noise_kept")]
    + [(name, "f8") for name in ("noise_new", "step_ms")]
    + [(name, "i8") for name in ("steps_per_sample", "steps_per_noise", "splits", "draw", "due")]
    + [("key", "u8")]
)


def gates(v: Floats, vt_mv: float, m_tau_ms: float) -> tuple[Floats, Floats]:
    """Steady states and rates, gates × potentials: m, h, n, p, q, r, s, u and Ih's.

    Ih is that of Kole et al. (2006), and the rest are those of Pospischil et al. (2008).
    """

    def ratio(x: Floats, slope: float) -> Floats:
        x = np.where(np.abs(x) < 1e-6, 1e-6, x)
        return x / np.expm1(x / slope)

    def from_rates(opening: Floats, closing: Floats) -> tuple[Floats, Floats]:
        return opening / (opening + closing), opening + closing

    exp, above = np.exp, v - vt_mv
    u_tau_ms = (30.8 + (211.4 + exp((v + 115.2) / 5)) / (1 + exp((v + 86) / 3.2))) / 3**1.2
    steady, rates = zip(
        from_rates(0.32 * ratio(13 - above, 4), 0.28 * ratio(above - 40, 5)),
        from_rates(0.128 * exp((17 - above) / 18), 4 / (1 + exp((40 - above) / 5))),
        from_rates(0.032 * ratio(15 - above, 5), 0.5 * exp((10 - above) / 40)),
        (
            1 / (1 + exp(-(v + 35) / 10)),
            (3.3 * exp((v + 35) / 20) + exp(-(v + 35) / 20)) / m_tau_ms,
        ),
        from_rates(0.055 * ratio(-27 - v, 3.8), 0.94 * exp((-75 - v) / 17)),
        from_rates(0.000457 * exp((-13 - v) / 50), 0.0065 / (exp((-15 - v) / 28) + 1)),
        (1 / (1 + exp(-(v + 59) / 6.2)), np.full_like(v, np.inf)),
        (1 / (1 + exp((v + 83) / 4)), 1 / u_tau_ms),
        from_rates(0.00643 * ratio(v + 154.9, 11.9), 0.193 * exp(v / 33.1)),
        strict=True,
    )
    return np.array(steady), np.array(rates)


@functools.lru_cache(maxsize=16)
def tables(vt_mv: float, m_tau_ms: float, step_ms: float, splits: int) -> Floats:
    """For a whole and a split step, at each potential: a and b of each gate's x -> a + b x."""
    steady, rates = gates(_LOWEST_MV + np.arange(_ROWS) / _ROWS_PER_MV, vt_mv, m_tau_ms)
    kept = np.exp(-rates.T * np.array([step_ms, step_ms / splits])[:, None, None])
    return np.ascontiguousarray(np.stack([steady.T * (1 - kept), kept], axis=-1))


@compiled
def trace(cells: Any, table: Any, state: Any, current_pa: Any, vm_mv: Any) -> None:
    """Advance `cells[0]`, and fill `vm_mv` with what the amplifier reads.

    `state` holds Vm, the gates, calcium over its resting level, and the currents through the
    pipette's tip and into its back. Gates and Vm are stepped in turn, which is of second order.
    """
    c = cells[0]
    v, m, h, n, p, q, r, s, u, y, calcium, tip_pa, sent_pa = state
    # The tip's current settles with the pipette's time constant, at a whole and a split step.
    pipette_ms = max(c.series_mohm * c.pipette_pf / 1000, 1e-9)
    steps_ms = (c.step_ms, c.step_ms / c.splits)
    left = (math.exp(-steps_ms[0] / pipette_ms), math.exp(-steps_ms[1] / pipette_ms))
    lags = ((1 - left[0]) * pipette_ms / steps_ms[0], (1 - left[1]) * pipette_ms / steps_ms[1])
    per_pf, turn_cos, turn_sin = 1 / c.capacitance_pf, math.cos(c.hum_turn), math.sin(c.hum_turn)
    per_steps = (1 / steps_ms[0], 1 / steps_ms[1])
    for index in range(len(current_pa)):
        drop = c.series_mohm * (tip_pa - sent_pa) + c.bridge_error_mohm * sent_pa
        vm_mv[index] = v + 0.001 * drop + c.hum_mv * c.hum_sin
        c.hum_cos, c.hum_sin = (
            c.hum_cos * turn_cos - c.hum_sin * turn_sin,
            c.hum_sin * turn_cos + c.hum_cos * turn_sin,
        )
        sent_pa = current_pa[index]
        for _ in range(c.steps_per_sample):
            if c.due == 0:
                c.noise = next_noise(c.noise, c.key, c.draw, c.noise_kept, c.noise_new)
                c.draw, c.due = c.draw + 1, c.steps_per_noise
            c.due -= 1
            split = int(v > c.vt_mv + SPIKING_MV or n > SPIKING_N)
            per_step, lag = per_steps[split], lags[split]
            load = (1 + c.pipette_pf * per_pf * (1 - lag)) * per_step
            for _ in range(c.splits if split else 1):
                place = (min(max(v, _LOWEST_MV), _HIGHEST_MV) - _LOWEST_MV) * _ROWS_PER_MV
                row = min(np.uint64(place), np.uint64(_ROWS - 2))
                at = (table, np.uint64(split), row, place - math.floor(place))
                m, h, n, p = _moved(at, 0, m), _moved(at, 1, h), _moved(at, 2, n), _moved(at, 3, p)
                total = c.leak
                drive = c.leak * c.leak_mv
                drive += (sent_pa + lag * (tip_pa - sent_pa) + c.noise_pa * c.noise) * per_pf
                if c.l_type:
                    q, r = _moved(at, 4, q), _moved(at, 5, r)
                    opened = c.l_type * r * q * q
                    total, drive = total + opened, drive + opened * CALCIUM_MV
                if c.t_type:
                    s, u = _moved(at, 6, s), _moved(at, 7, u)
                    opened = c.t_type * u * s * s
                    reversal_mv = CALCIUM_MV - _NERNST_MV * math.log(calcium)
                    total, drive = total + opened, drive + opened * reversal_mv
                    inflow = _CALCIUM_RISE * opened * max(reversal_mv - v, 0.0)
                    calcium += steps_ms[split] * (inflow + (1 - calcium) * (1 / _CALCIUM_TAU_MS))
                if c.h_current:
                    y = _moved(at, 8, y)
                    total, drive = total + c.h_current * y, drive + c.h_current * y * H_MV
                sodium = (c.sodium * h) * m * (m * m)
                potassium = c.potassium * (n * n) * (n * n) + c.m_current * p
                pull = (
                    (drive - total * v) + sodium * (SODIUM_MV - v) + potassium * (POTASSIUM_MV - v)
                )
                rise = pull / ((load + 0.5 * total) + 0.5 * (sodium + potassium))
                v += rise
                aim_pa = sent_pa - c.pipette_pf * per_step * rise
                tip_pa = aim_pa + (tip_pa - aim_pa) * left[split]
    for index, value in enumerate((v, m, h, n, p, q, r, s, u, y, calcium, tip_pa, sent_pa)):
        state[index] = value


@inlined
def _moved(at: Any, gate: int, value: float) -> float:
    table, split, row, share = at
    below = table[split, row, gate, 0] + table[split, row, gate, 1] * value
    row += np.uint64(1)
    above = table[split, row, gate, 0] + table[split, row, gate, 1] * value
    return below + share * (above - below)
