"""What steps measure on each conductance-based cell, its speed, and how `pyramidal` decodes."""

import sys
import tempfile
import time
from pathlib import Path
from typing import get_args

import numpy as np

import bioiface
from bioiface.cells.conductance import ConductanceCell, Preset
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.cells.model import CellModel
from bioiface.cells.varied import draw_varied

RATE_HZ = 10_000
STEP_MV = 10
REQUIRED_ACCURACY = 0.95


def measured(cell: ConductanceCell) -> str:
    """From a step of 1 s that would take a passive cell of this resistance down by STEP_MV."""
    step_pa = 1000 * STEP_MV / cell.input_resistance_mohm()
    vm_mv = cell.stepper(RATE_HZ, 0).step(np.full(RATE_HZ, -step_pa))
    fall_mv = vm_mv[0] - vm_mv
    tau_ms = 1000 * np.argmax(fall_mv > (1 - np.exp(-1)) * fall_mv.max()) / RATE_HZ
    return (
        f"rest {vm_mv[0]:.1f} mV, {1000 * fall_mv[-1] / step_pa:.0f} MOhm, tau {tau_ms:.1f} ms, "
        f"sag {1 - fall_mv[-1] / fall_mv.max():.1%}, rheobase {cell.rheobase_pa():.0f} pA"
    )


def seconds_to_play(cell: CellModel) -> float:
    """10 s of a 7 Hz current that peaks at twice the rheobase."""
    current_pa = 2 * cell.rheobase_pa() * np.sin(2 * np.pi * 7 * np.arange(10 * RATE_HZ) / RATE_HZ)
    stepper, start_s = cell.stepper(RATE_HZ, 0), time.process_time()
    stepper.step(current_pa)
    return time.process_time() - start_s


def main() -> int:
    for preset in get_args(Preset):
        cell = ConductanceCell(preset=preset, series_mohm=0, bridge_error_mohm=0, hum_mv=0)
        print(f"{preset}: {measured(cell)}")

    cells = draw_varied(100, seed=1)
    mohm = np.array([cell.input_resistance_mohm() for cell in cells])
    tau_ms = mohm * [cell.capacitance_pf / 1000 for cell in cells]
    print(f"100 varied cells: {mohm.min():.0f} to {mohm.max():.0f} MOhm,", end=" ")
    print(f"{tau_ms.min():.0f} to {tau_ms.max():.0f} ms")
    ours_s, lif_s = sum(map(seconds_to_play, cells)), sum(map(seconds_to_play, [LifCell()] * 100))
    print(f"  10 s of each takes {ours_s:.2f} s in all, and {lif_s:.2f} s on as many LIF cells")

    with tempfile.TemporaryDirectory() as folder:
        run = bioiface.run("memory-auto", "pyramidal", Path(folder) / "run", seed=1)
        overall = bioiface.score(run).to_json()["overall"]
    print(f"memory-auto on pyramidal: {overall['accuracy']:.1%} of {overall['sets']} sets")
    return int(overall["accuracy"] < REQUIRED_ACCURACY)


if __name__ == "__main__":
    sys.exit(main())
