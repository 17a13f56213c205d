"""States to start from and to aim for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Complexes
from bioiface.cvnn.network import Network
from bioiface.cvnn.quiet import quieten
from bioiface.cvnn.readout import Patch

# With no cluster to make up for, tuning needs fewer steps.
_EASY_STEPS = 50


def asynchronous_state(nodes: int, rng: np.random.Generator) -> Complexes:
    return np.exp(1j * rng.uniform(-np.pi, np.pi, nodes))


def chimera(
    nodes: int,
    cluster: Patch,
    rng: np.random.Generator,
    phase: float = 0.0,
    amplitudes: tuple[float, float] = (2.0, 2.5),
) -> Complexes:
    """One phase in `cluster` and random phases elsewhere, with uniform random amplitudes."""
    phases = rng.uniform(-np.pi, np.pi, nodes)
    phases[cluster] = phase
    return np.asarray(rng.uniform(*amplitudes, nodes) * np.exp(1j * phases), dtype=complex)


@dataclass(frozen=True)
class ItemStore:
    """A network with a patch for each item. With `quiet`, idle patches are kept incoherent."""

    network: Network
    patches: Sequence[Patch]
    quiet: bool = False

    def showing(
        self, item: int, delay_s: float, tail_s: float, rng: np.random.Generator
    ) -> Complexes:
        """The state that shows `item`, counted from 1, after `delay_s`, and runs `tail_s` more."""
        cluster = self.patches[item - 1]
        target = chimera(self.network.nodes, cluster, rng)
        # Before any tuning, so that a target out of reach is refused at once.
        state = self.network.state_before(target, delay_s)
        if not self.quiet:
            return state
        others = [patch for patch in self.patches if patch is not cluster]
        target = quieten(self.network, target, others, (-delay_s, tail_s), keep=cluster)
        return self.network.state_before(target, delay_s)

    def asynchronous(self, duration_s: float, rng: np.random.Generator) -> Complexes:
        """A state of amplitude 1 that shows nothing for `duration_s`."""
        state = asynchronous_state(self.network.nodes, rng)
        if not self.quiet:
            return state
        return quieten(self.network, state, self.patches, (0, duration_s), steps=_EASY_STEPS)
