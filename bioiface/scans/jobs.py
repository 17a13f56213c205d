"""Turns the parts that a folder lacks into work for workers."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.scans import work
from bioiface.scans.checks import SweptPlan
from bioiface.scans.folder import ScanFolder
from bioiface.scans.grid import Part
from bioiface.tasks.plan import MAX_TRIALS, Plan


class Job(NamedTuple):
    """One set's waveforms, and every batch that hears them."""

    make_waveforms: Callable[[], Floats | str]
    batches: Iterator[tuple[Part, work.Batch]]


def jobs_for(folder: ScanFolder, stimuli: Sequence[Sequence[Part]]) -> Iterator[Job]:
    cells, seeded, rate_hz = folder.cells(), None, folder.header.rate_hz
    for parts in stimuli:
        first = parts[0]
        protocol = folder.grid.protocols[first.protocol].model_copy(update={"seed": first.seed})
        if seeded is None or seeded.plan.protocol != protocol:
            seeded = _Seeded(folder, SweptPlan(protocol), cells)
        make = partial(work.make_waveforms, protocol, first.condition, first.repeat, rate_hz)
        yield Job(make, zip(parts, map(seeded.batch, parts), strict=True))


class _Seeded:
    """One protocol with one seed."""

    def __init__(self, folder: ScanFolder, plan: Plan, cells: dict[str, Floats]) -> None:
        self.plan, self._folder, self._grid, self._cells = plan, folder, folder.grid, cells
        could_be_run = not self._grid.is_population and plan.trial_count <= MAX_TRIALS
        self._numbers = self._trial_numbers() if could_be_run else None

    def batch(self, part: Part) -> work.Batch:
        rows, slots = np.array(self._folder.rows(part)), self.plan.slots[part.condition]
        return work.Batch(
            cells={key: column[rows] for key, column in self._cells.items()},
            scales_pa=np.array(self._grid.scales_pa),
            seeds=self._noise_seeds(part, rows),
            windows_s=np.array([[(w.start_s, w.stop_s) for w in slot.windows] for slot in slots]),
            floor_pa=self.plan.protocol.floor_pa,
            rate_hz=self._folder.header.rate_hz,
        )

    def _noise_seeds(self, part: Part, rows: Ints) -> Ints:
        """A cell has the same noise at every varied value, so that only the value differs."""
        slots, scales = len(self.plan.slots[part.condition]), len(self._grid.scales_pa)
        if self._numbers is not None:
            numbers = self._numbers[part.repeat - 1, part.condition].ravel().tolist()
            seeds = np.array([self.plan.noise_seed(number) for number in numbers], np.uint64)
            return np.repeat(seeds.reshape(slots, 1, scales), len(rows), axis=1)
        slot, cell, scale = np.ix_(np.arange(slots), rows % self._grid.cells, np.arange(scales))
        # Trial numbers start at 1, so no run uses this key.
        first = np.uint64(self.plan.noise_seed(0, part.condition, part.repeat))
        return first + ((cell * scales + scale) * slots + slot).astype(np.uint64)

    def _trial_numbers(self) -> Ints:
        """The number that a run gives each trial: repeats × conditions × slots × scales."""
        plan, scales_pa = self.plan, self._grid.scales_pa
        shape = (plan.protocol.repeats, len(plan.slots), len(plan.slots[0]), len(scales_pa))
        numbers = np.zeros(shape, int)
        for trial in plan.trials:
            slot, scale = plan.slots[trial.condition].index(trial.slot), trial.scale_pa
            numbers[trial.repeat - 1, trial.condition, slot, scales_pa.index(scale)] = trial.number
        return numbers
