"""Whether the batch engine and brian2 score the memory experiment alike, and brian2's speed."""

import sys
import time

import numpy as np

from bioiface.base.arrays import Ints
from bioiface.cells.engines import brian
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.cells.model import Cell
from bioiface.cells.population import draw_cells
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

RATE_HZ = 10_000
CELLS = 4
REQUIRED = 0.99
TEMPLATES: dict[str, Cell] = {
    "LIF": LifCell(),
    "AdEx": AdexCell(preset="naud-adapting"),
    "AdEx, moving threshold": AdexCell(
        threshold_jump_mv=10, threshold_slow_jump_mv=1, threshold_coupling=0.3
    ),
}


def counts(plan: Plan, cells: list[Cell], by_brian2: bool, first_seed: int) -> Ints:
    """Items × patches × cells × scales."""
    rows = []
    for condition, slots in enumerate(plan.slots):
        waveforms, window = plan.waveforms(condition, 1, RATE_HZ), slots[0].windows[0]
        shape = (len(waveforms), len(cells), len(plan.scales_pa))
        seeds = first_seed + (condition * np.prod(shape) + np.arange(np.prod(shape))).reshape(shape)
        if by_brian2:
            trials = list(np.ndindex(shape))
            currents_pa = np.array(
                [plan.scaled(waveforms[w], plan.scales_pa[s]) for w, _, s in trials]
            )
            trains = brian.spike_times(
                [cells[c] for _, c, _ in trials], currents_pa, RATE_HZ, seeds.ravel().tolist()
            )
            rows.append(np.reshape([len(window.spikes_in(train)) for train in trains], shape))
        else:
            span = [window.start_s * RATE_HZ, window.stop_s * RATE_HZ]
            responses = simulate_batch(
                cells, plan.scales_pa, waveforms, RATE_HZ, windows=span, seeds=seeds
            )
            rows.append(responses.counts[..., 0])
    return np.array(rows)


def sets_right(plan: Plan, spikes: Ints) -> Ints:
    cued = np.array([[slot.windows[0].should_fire for slot in slots] for slots in plan.slots])
    return ((spikes > 0) == cued[:, :, None, None]).all(axis=1).astype(int)


def main() -> int:
    plan, failed = Plan(load_protocol("memory")), False
    for name, template in TEMPLATES.items():
        for noise_pa in (0.0, 20.0):
            cells = draw_cells(template.model_copy(update={"noise_pa": noise_pa}), CELLS, seed=1)
            theirs, ours = (counts(plan, cells, by_brian2, 0) for by_brian2 in (True, False))
            same = np.mean(theirs == ours)
            right = [sets_right(plan, spikes) for spikes in (theirs, ours)]
            print(
                f"{name}, noise {noise_pa:g} pA: the same count in {same:.2%} of {ours.size:,} "
                f"trials ({ours.sum():,} spikes); accuracy {right[0].mean():.2%} and "
                f"{right[1].mean():.2%}"
            )
            failed |= same < REQUIRED or not (noise_pa or np.array_equal(right[0], right[1]))
            if noise_pa:
                gaps = sets_right(plan, counts(plan, cells, False, 10**6)) - right[0]
                error = gaps.std() / np.sqrt(gaps.size)
                print(f"  with other seeds, accuracy differs by {gaps.mean():+.2%} +/- {error:.2%}")
                failed |= abs(gaps.mean()) > 3 * error

    currents_pa = np.tile(10 * plan.waveforms(0, 1, RATE_HZ), (32, 1))
    start_s = time.process_time()
    for _ in range(3):
        brian.simulate([AdexCell(noise_pa=5)] * 256, currents_pa, RATE_HZ, range(256))
    print(f"brian2, 768 AdEx trials with traces: {time.process_time() - start_s:.1f} s")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
