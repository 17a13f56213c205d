"""The detector on conductance-based cells behind a badly compensated pipette.

python -m benchmarks.pipette_artefacts [SWEEPS [FIRST_SEED]]

The truth is each time that the membrane itself, which the pipette hides, rises through 0 mV.
"""

import sys
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.conductance import ConductanceCell, Preset
from bioiface.cli.output import print_table
from bioiface.ephys.spikes import detect_spikes

PRESETS: list[Preset] = ["pyramidal", "regular-spiking", "fast-spiking", "bursting", "cultured"]
# From the membrane's crossing to the peak that the pipette shows.
_DELAY_S = (-0.5e-3, 3e-3)
_LARGEST_DROP_MV = 60.0


@dataclass(frozen=True)
class Case:
    vm_mv: Floats
    current_pa: Floats
    rate_hz: float
    spikes_s: Floats
    step_ms: float


def draw_case(seed: int) -> Case:
    """A step of 2 to 100 ms, through 10 to 50 MOhm and 1 to 15 pF, with 0 to 140% balanced."""
    random = np.random.default_rng(seed)
    series_mohm, rate_hz = random.uniform(10, 50), float(random.choice([5e3, 1e4, 2e4, 5e4]))
    cell = ConductanceCell(
        preset=PRESETS[seed % len(PRESETS)],
        series_mohm=series_mohm,
        pipette_pf=random.uniform(1, 15),
        bridge_error_mohm=series_mohm * random.uniform(-0.4, 1),
    )
    step_ms = random.choice([2, 3.5, 5, 20, 50, 100]) * random.uniform(1, 1.2)
    mv_per_ms = random.uniform(1, 5) * (1 + 5 / step_ms) * random.choice([1, 1, 1, -0.5])
    most_pa = 1e3 * _LARGEST_DROP_MV / series_mohm
    current_pa = np.zeros(round(0.2 * rate_hz))
    on = slice(round(0.03 * rate_hz), round((30 + step_ms) * rate_hz / 1e3))
    current_pa[on] = np.clip(cell.capacitance_pf * mv_per_ms, -most_pa, most_pa)
    stepper, block = cell.stepper(rate_hz, seed), round(0.2e-3 * rate_hz)
    seen_mv, membrane_mv = [], []
    for part_pa in current_pa.reshape(-1, block):
        seen_mv.append(stepper.step(part_pa))
        membrane_mv.append(stepper.state[0])  # type: ignore[attr-defined]
    rises = np.flatnonzero(np.diff((np.array(membrane_mv) > 0).astype(int)) > 0)
    vm_mv = np.concatenate(seen_mv) + random.normal(0, 0.15, len(current_pa))
    return Case(vm_mv, current_pa, rate_hz, (rises + 1.5) * block / rate_hz, step_ms)


def false_and_missed(case: Case, found_s: Floats) -> tuple[int, int]:
    left, missed = list(found_s), 0
    for spike_s in case.spikes_s:
        own = [time_s for time_s in left if _DELAY_S[0] < time_s - spike_s < _DELAY_S[1]]
        if own:
            left.remove(own[0])
        elif spike_s + _DELAY_S[1] < len(case.vm_mv) / case.rate_hz:
            missed += 1
    return len(left), missed


def main(sweeps: int = 1000, first_seed: int = 20_000) -> None:
    cases, rows = [draw_case(first_seed + number) for number in range(sweeps)], []
    for name, is_known in (("Vm alone", False), ("with the current", True)):
        errors = []
        for case in cases:
            current_pa = case.current_pa if is_known else None
            found_s = detect_spikes(case.vm_mv, case.rate_hz, current_pa=current_pa)
            errors.append(false_and_missed(case, found_s))
        rows.append([name, *map(str, np.sum(errors, axis=0))])
    spikes = sum(len(case.spikes_s) for case in cases)
    print_table([f"{sweeps} sweeps, {spikes} spikes", "false", "missed"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
