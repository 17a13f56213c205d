"""The states that make the network show an item, or nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Complexes
from bioiface.base.errors import InputError
from bioiface.cvnn.network import Network
from bioiface.cvnn.quiet import quieten
from bioiface.cvnn.targets import asynchronous_state, chimera

# With no cluster to make up for, tuning needs fewer steps.
_EASY_STEPS = 50


@dataclass(frozen=True)
class ItemStore:
    """A network with a patch for each item. With `quiet`, idle patches are kept incoherent."""

    network: Network
    patches: Sequence[slice]
    quiet: bool = False

    def showing(
        self, item: int, delay_s: float, tail_s: float, rng: np.random.Generator
    ) -> Complexes:
        """The state that shows `item`, counted from 1, after `delay_s`, and runs `tail_s` more."""
        if not 1 <= item <= len(self.patches):
            raise InputError(f"item = {item}: items count from 1 to {len(self.patches)}.")
        cluster = self.patches[item - 1]
        target = chimera(self.network.nodes, cluster, rng)
        # Before any tuning, so that a target out of reach is refused at once.
        state = self.network.state_before(target, delay_s)
        if not self.quiet:
            return state
        others = [patch for patch in self.patches if patch != cluster]
        target = quieten(self.network, target, others, (-delay_s, tail_s), keep=cluster)
        return self.network.state_before(target, delay_s)

    def asynchronous(self, duration_s: float, rng: np.random.Generator) -> Complexes:
        """A state of amplitude 1 that shows nothing for `duration_s`."""
        state = asynchronous_state(self.network.nodes, rng)
        if not self.quiet:
            return state
        return quieten(self.network, state, self.patches, (0, duration_s), steps=_EASY_STEPS)
