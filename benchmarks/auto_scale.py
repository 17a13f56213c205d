"""Automatic scales on a population of noisy model cells, beside the best single fixed scale.

Every cell goes through the whole runner: calibration, Vm, the spike detector and the run folder.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.cells.population import draw_cells
from bioiface.experiment.runner import Job, play
from bioiface.experiment.session import Observer
from bioiface.rig.settings import load_rig
from bioiface.rig.simulated import Drift, SimulatedSettings
from bioiface.scoring.sets import is_right
from bioiface.store.run import Run
from bioiface.tasks.memory import MemoryTask
from bioiface.tasks.plan import Plan

RATE_HZ = 10_000.0
FIXED_SCALES_PA = np.geomspace(1, 25, 32)
CELLS_PER_SEED = 25


def population(count: int, seed: int, noise_pa: float) -> list[LifCell | AdexCell]:
    """LIF and AdEx cells in turn."""
    models = []
    for offset, name in enumerate(("lif", "adex")):
        rig = load_rig(name)
        assert isinstance(rig, SimulatedSettings) and isinstance(rig.cell, LifCell | AdexCell)
        template = rig.cell.model_copy(update={"noise_pa": noise_pa})
        models.append(draw_cells(template, count, 2 * seed + offset))
    return [models[index % 2][index] for index in range(count)]


def drift_for(cell: LifCell | AdexCell, index: int, plan: Plan) -> Drift:
    """A fifth more or less excitable by the run's end: by resistance, threshold or rest in turn."""
    factor = 1.2 if index // 2 % 2 else 0.8
    gap_change_mv = (cell.threshold_mv - cell.rest_mv) * (1 / factor - 1)
    name, value = (
        ("resistance_percent", 100 * (factor - 1)),
        ("threshold_mv", gap_change_mv),
        ("rest_mv", -gap_change_mv),
    )[index % 3]
    return Drift.model_validate({"over_s": plan.trial_count * plan.period_s, name: value})


def automatic(
    plan: Plan, cell: LifCell | AdexCell, drift: Drift
) -> tuple[float, float, float, float]:
    """Accuracy over all planned sets, calibration before the first trial and in all, lowest Vm."""
    rig = SimulatedSettings(cell=cell, drift=drift)
    with tempfile.TemporaryDirectory() as folder:
        try:
            play(Job(plan, rig, Path(folder), "benchmark"), Observer(), lambda question: True)
        except RigError as error:
            print(f"  stopped, and its unplayed sets count as wrong: {error}")
        run = Run(Path(folder))
    right = [r.trial.set for r in run.trials if not r.rejected and is_right(r)]
    accuracy = np.sum(np.bincount(right) == len(plan.slots[0])) / run.header.planned_sets
    probing_s = sum(probe.samples for probe in run.probes) / RATE_HZ
    first_s = run.trials[0].start_s if run.trials else probing_s
    return accuracy, first_s, probing_s, min((r.min_vm_mv or 0 for r in run.trials), default=0)


def fixed(plan: Plan, cells: list[LifCell | AdexCell]) -> Floats:
    """Accuracy at each fixed scale, cells × scales, on the same targets."""
    right = []
    for condition, repeat in plan.design_keys[len(plan.calibration_keys) :]:
        windows = [slot.windows[0] for slot in plan.slots[condition]]
        shape = (len(windows), len(cells), len(FIXED_SCALES_PA))
        counts = simulate_batch(
            cells,
            FIXED_SCALES_PA,
            plan.waveforms(condition, repeat, RATE_HZ),
            RATE_HZ,
            windows=[[windows[0].start_s * RATE_HZ, windows[0].stop_s * RATE_HZ]],
            seeds=np.random.default_rng([condition, repeat]).integers(2**62, size=shape),
        ).counts[..., 0]
        should_fire = np.array([window.should_fire for window in windows])
        right.append(((counts > 0) == should_fire[:, None, None]).all(axis=0))
    return np.mean(right, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", choices=["quiet", "random"], default="quiet")
    parser.add_argument("--cells", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--noise-pa", type=float, default=10.0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    cells = population(options.cells, options.seed, options.noise_pa)
    steady, drifting, at_fixed = [], [], []
    for start in range(0, len(cells), CELLS_PER_SEED):
        seed, group = 1000 * options.seed + start, cells[start : start + CELLS_PER_SEED]
        plan = Plan(
            MemoryTask(
                seed=seed, repeats=options.repeats, scales_pa="auto", targets=options.targets
            )
        )
        for index, cell in enumerate(group, start):
            steady.append(automatic(plan, cell, Drift()))
            drifting.append(automatic(plan, cell, drift_for(cell, index, plan)))
        at_fixed.append(fixed(plan, group))
    print(f"{len(cells)} cells, {options.targets} targets, {options.noise_pa:g} pA of noise")
    for label, rows in (("steady", steady), ("20% drift", drifting)):
        accuracy, first_s, probing_s, lowest_mv = np.transpose(rows)
        print(
            f"auto, {label}: mean {accuracy.mean():.1%}, worst cell {accuracy.min():.0%}; at most "
            f"{first_s.max():.0f} s before the first trial and {probing_s.max():.0f} s of probes "
            f"in all; lowest Vm {lowest_mv.min():.1f} mV, under -120 mV in "
            f"{np.sum(lowest_mv < -120)} cells"
        )
    by_scale = np.concatenate(at_fixed).mean(axis=0)
    print(f"best fixed scale: {by_scale.max():.1%} at {FIXED_SCALES_PA[by_scale.argmax()]:.1f} pA")


if __name__ == "__main__":
    main()
