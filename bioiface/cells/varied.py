"""Healthy cells of every kind, each behind its own imperfect pipette, to try a method on."""

import math

import numpy as np

from bioiface.cells.conductance import ConductanceCell, Preset
from bioiface.ephys.spikes import peak_times_s

_Range = tuple[float, float]
# Input resistance (MOhm), time constant (ms) and rest (mV). These ranges are our choice.
KINDS: dict[Preset, tuple[_Range, _Range, _Range]] = {
    "pyramidal": ((60, 600), (12, 100), (-75, -62)),
    "regular-spiking": ((20, 150), (5, 30), (-74, -62)),
    "fast-spiking": ((40, 250), (5, 14), (-72, -62)),
    "bursting": ((120, 600), (45, 120), (-85, -70)),
    "rebounding": ((100, 500), (25, 65), (-67, -62)),
    "cultured": ((700, 2000), (20, 120), (-66, -55)),
}
_CAPACITANCE_PF, _GAP_MV, _MOST_GAP_PA = (12, 450), (8, 25), 300
_RATE_HZ = 10_000


def draw_varied(count: int, seed: int) -> list[ConductanceCell]:
    """The kinds in turn. Cell i does not depend on `count`."""
    kinds = list(KINDS)
    return [_draw(kinds[i % len(kinds)], np.random.default_rng([seed, i])) for i in range(count)]


def _draw(kind: Preset, random: np.random.Generator) -> ConductanceCell:
    def spread(ends: _Range) -> float:
        # A tenth of the draws lie on the ends, where methods fail.
        share = min(max(random.uniform(-0.055, 1.055), 0), 1)
        return ends[0] * math.pow(ends[1] / ends[0], share)

    template = ConductanceCell(preset=kind)
    while True:
        resistance_mohm, tau_ms, rest_mv = map(spread, KINDS[kind])
        gap_mv = min(spread(_GAP_MV), _MOST_GAP_PA * resistance_mohm / 1000)
        series_mohm, vm_noise_mv = spread((8, 30)), spread((0.1, 0.5))
        keys = {
            "vt_mv": min(rest_mv + gap_mv, -45.0),
            "h_current_ns_per_pf": template.h_current_ns_per_pf * spread((0.5, 4)),
            "noise_pa": 1000 * vm_noise_mv / resistance_mohm * math.sqrt(1 + tau_ms / 5),
            "series_mohm": series_mohm,
            "pipette_pf": spread((0.5, 3)),
            "bridge_error_mohm": series_mohm * random.uniform(-0.1, 0.2),
            "hum_mv": spread((0.02, 0.2)),
            "hum_hz": float(random.choice([50, 60])),
        }
        cell = template.model_copy(update=keys).resized(resistance_mohm, tau_ms, rest_mv)
        is_sized = _CAPACITANCE_PF[0] <= 1000 * tau_ms / resistance_mohm <= _CAPACITANCE_PF[1]
        if cell and is_sized and _is_healthy(cell):
            return cell


def _is_healthy(cell: ConductanceCell) -> bool:
    """Silent at rest, fires to a strong step, and comes back to rest after it."""
    step_pa = 45_000 / cell.input_resistance_mohm()
    current_pa = np.repeat([0, step_pa, 0], [2 * _RATE_HZ, _RATE_HZ // 2, 2 * _RATE_HZ])
    vm_mv = cell.stepper(_RATE_HZ, 0).step(current_pa)
    spikes_s = peak_times_s(vm_mv, _RATE_HZ)
    is_back = np.abs(vm_mv[-_RATE_HZ // 2 :] - cell.rest_mv()).max() < 4
    return bool(len(spikes_s) and spikes_s[0] > 2 and is_back)
