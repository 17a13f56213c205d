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


def unbranched(current_pa: Floats) -> Chain:
    return Chain((Branch(current_pa),), threshold_mv=0.0)


@dataclass(frozen=True)
class Switch:
    """Samples from the sweep's start: the spike, and the first of the next branch."""

    spike_sample: int
    input_sample: int

    @property
    def samples(self) -> int:
        return self.input_sample - self.spike_sample


class ChainFollower:
    """Follows a chain block by block, with its output `lead` samples ahead of Vm."""

    def __init__(self, chain: Chain, lead: int) -> None:
        self.switches: list[Switch] = []
        self._chain = chain
        self._lead = lead
        self._samples_seen = 0
        self._was_over = True

    def __call__(self, vm_mv: Floats) -> Floats | None:
        output_start = self._samples_seen + self._lead
        if (spike := self.spike_in(vm_mv)) is not None:
            self.switches.append(Switch(spike, output_start))
        if output_start >= self.end:
            return None
        return self.branch_pa(output_start - self.start, len(vm_mv))

    @property
    def start(self) -> int:
        """The first sample of the branch now playing."""
        return self.switches[-1].input_sample if self.switches else 0

    @property
    def end(self) -> int:
        """Where the sweep ends if no further spike comes."""
        return self.start + len(self.branch.current_pa)

    @property
    def branch(self) -> Branch:
        return self._chain.branches[len(self.switches)]

    def branch_pa(self, position: int, samples: int, ahead: int = 0) -> Floats:
        """A stretch of this branch, or of one further `ahead`, with zeros past its end."""
        current_pa = self._chain.branches[len(self.switches) + ahead].current_pa
        part_pa = current_pa[position : position + samples]
        return part_pa if len(part_pa) == samples else np.pad(part_pa, (0, samples - len(part_pa)))

    def spike_in(self, vm_mv: Floats) -> int | None:
        """Take the next block of Vm, and give the sample of a spike that moves the chain on."""
        first, self._samples_seen = self._samples_seen, self._samples_seen + len(vm_mv)
        over = vm_mv >= self._chain.threshold_mv
        was_over, self._was_over = self._was_over, bool(over[-1])
        if not over.any() or len(self.switches) + 1 == len(self._chain.branches):
            return None
        rising = np.flatnonzero(over & ~np.append(was_over, over[:-1]))
        samples = (first + int(index) for index in rising)
        return next((s for s in samples if s - self.start in self.branch.armed), None)
