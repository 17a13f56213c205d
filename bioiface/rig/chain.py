"""A chain of currents, in which a spike switches from each branch to the next."""

from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Branch:
    """A spike at a sample in `armed`, counted from the branch's start, moves the chain on."""

    current_pa: Floats
    armed: range = range(0)


@dataclass(frozen=True, eq=False)
class Chain:
    """The sweep ends when a branch runs out. The first opens with silence; each ends at zero.

    A spike is a sample of Vm at or over `threshold_mv` that follows one under it.
    """

    branches: tuple[Branch, ...]
    threshold_mv: float


@dataclass(frozen=True)
class Switch:
    """Samples from the sweep's start: the spike, and the first of the next branch."""

    spike_sample: int
    input_sample: int


class ChainFollower:
    """Follows a chain block by block, with its output `lead` samples ahead of Vm."""

    def __init__(self, chain: Chain, lead: int) -> None:
        self.switches: list[Switch] = []
        self._chain = chain
        self._lead = lead
        self._branch_start = 0
        self._samples_seen = 0
        self._was_over = True

    def __call__(self, vm_mv: Floats) -> Floats | None:
        output_start = self._samples_seen + self._lead
        spike = self._armed_spike(vm_mv)
        self._samples_seen += len(vm_mv)
        if spike is not None:
            self.switches.append(Switch(spike, output_start))
            self._branch_start = output_start
        position = output_start - self._branch_start
        block_pa = self._branch.current_pa[position : position + len(vm_mv)]
        if len(block_pa) == len(vm_mv):
            return block_pa
        return np.pad(block_pa, (0, len(vm_mv) - len(block_pa))) if len(block_pa) else None

    @property
    def _branch(self) -> Branch:
        return self._chain.branches[len(self.switches)]

    def _armed_spike(self, vm_mv: Floats) -> int | None:
        over = vm_mv >= self._chain.threshold_mv
        was_over, self._was_over = self._was_over, bool(over[-1])
        if not over.any() or len(self.switches) + 1 == len(self._chain.branches):
            return None
        rising = np.flatnonzero(over & ~np.append(was_over, over[:-1]))
        samples = (self._samples_seen + int(index) for index in rising)
        return next((s for s in samples if s - self._branch_start in self._branch.armed), None)
