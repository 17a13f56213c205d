"""Hands the parts that a folder lacks to workers, a few at a time."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from bioiface.base.arrays import Floats, Ints
from bioiface.scans import work
from bioiface.scans.cells import stepped_cells
from bioiface.scans.checks import ScanPlan
from bioiface.scans.folder import Outcome, ScanFolder
from bioiface.scans.grid import Part
from bioiface.tasks.plan import MAX_TRIALS, Plan

# On Windows, Ctrl-C gets through only between waits.
_WAIT_S = 0.25


class _Seeded:
    """One protocol with one seed."""

    def __init__(
        self, folder: ScanFolder, plan: Plan, cells: dict[str, Floats], stepped: list[Any] | None
    ) -> None:
        self._stepped = stepped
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
            stepped=self._stepped and [self._stepped[row] for row in rows],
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


class Workers(Protocol):
    def threads(self) -> int:
        """How many there are now. Raises RunError once the work cannot go on."""

    def prepare(self, step: Callable[[], Any]) -> Any:
        """Start a step whose result stays with the workers, and return a handle on it."""

    def play(self, step: Callable[[Any], Outcome], prepared: Any) -> Future[Outcome]:
        """Start a step on what was prepared."""


class Threads(ThreadPoolExecutor):
    """This PC's cores. Steps start in order, so one that waits for an earlier cannot block it."""

    def __init__(self, count: int | None) -> None:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
        self._count = count or allowed or getattr(os, "process_cpu_count", os.cpu_count)() or 1
        super().__init__(self._count)
        # With every core taken, a matrix product would only wait for threads of its own.
        self._limits = threadpool_limits(1, "blas")

    def __exit__(self, *error: object) -> None:
        with self._limits:
            self.shutdown(cancel_futures=True)

    def threads(self) -> int:
        return self._count

    def prepare(self, step: Callable[[], Any]) -> Future[Any]:
        return self.submit(step)

    def play(self, step: Callable[[Any], Outcome], prepared: Future[Any]) -> Future[Outcome]:
        return self.submit(lambda: step(prepared.result()))


def play_parts(
    folder: ScanFolder, stimuli: Sequence[Sequence[Part]], workers: Workers
) -> Iterator[tuple[Part, Outcome]]:
    """Each part as it finishes. Only what the threads will soon need is held in memory."""
    under_way: dict[Future[Outcome], Part] = {}

    def finish(left_per_thread: int) -> Iterator[tuple[Part, Outcome]]:
        while under_way and len(under_way) > left_per_thread * workers.threads():
            for future in wait(under_way, _WAIT_S, FIRST_COMPLETED).done:
                yield under_way.pop(future), future.result()

    for seeded, parts, waveforms in _prepared_ahead(folder, stimuli, workers):
        for part in parts:
            under_way[workers.play(seeded.batch(part).play, waveforms)] = part
            yield from finish(2)
    yield from finish(0)


def _prepared_ahead(
    folder: ScanFolder, stimuli: Sequence[Sequence[Part]], workers: Workers
) -> Iterator[tuple[_Seeded, Sequence[Part], Any]]:
    """Start each set's waveforms early, so that no thread stands idle for want of them."""
    cells, stepped = folder.cells(), stepped_cells(folder.header.rig["cell"], folder.grid)
    ahead: deque[tuple[_Seeded, Sequence[Part], Any]] = deque()
    for (index, seed), group in itertools.groupby(stimuli, lambda parts: parts[0][:2]):
        protocol = folder.grid.protocols[index].model_copy(update={"seed": seed})
        seeded = _Seeded(folder, ScanPlan(protocol), cells, stepped)
        for parts in group:
            key = parts[0].condition, parts[0].repeat, folder.header.rate_hz
            make = partial(work.make_waveforms, protocol, *key)
            ahead.append((seeded, parts, workers.prepare(make)))
            if len(ahead) > workers.threads():
                yield ahead.popleft()
    yield from ahead
