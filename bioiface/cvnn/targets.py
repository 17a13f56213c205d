"""States to start from and to aim for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Complexes
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.cvnn.network import MAX_NODES, Network
from bioiface.cvnn.quiet import quieten
from bioiface.cvnn.readout import Patch, as_patch
from bioiface.cvnn.schedule import tune_schedule

# With no cluster to make up for, tuning needs fewer steps.
_EASY_STEPS = 50


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    if isinstance(seed, int) and seed < 0:
        raise InputError(f"the seed is {seed}. Give a whole number from 0 up.")
    return np.random.default_rng(seed)


def asynchronous_state(nodes: int, rng: np.random.Generator) -> Complexes:
    return np.exp(1j * rng.uniform(-np.pi, np.pi, nodes))


@checked
def chimera(
    nodes: int,
    cluster: object,
    rng: np.random.Generator | np.random.RandomState | int,
    phase: float = 0.0,
    amplitudes: tuple[float, float] = (2.0, 2.5),
) -> Complexes:
    """Draw a target: one phase in `cluster`, and random phases elsewhere.

    Parameters
    ----------
    nodes : int
    cluster : slice or list of int
        Counted from 0.
    rng : numpy.random.Generator or int
    phase : float
        Of the cluster, in radians.
    amplitudes : (float, float)
        Each node's is uniform between these.

    Returns
    -------
    array of complex

    Examples
    --------
    >>> target = bioiface.chimera(200, slice(50, 100), rng=1)
    """
    low, high = amplitudes
    if not (0 < nodes <= MAX_NODES and 0 <= low <= high < np.inf and np.isfinite(phase)):
        raise InputError(
            f"chimera: give from 1 to {MAX_NODES} nodes, a finite phase, and the lowest and "
            "highest amplitude, from 0 up."
        )
    rng = generator(rng) if isinstance(rng, int) else rng
    phases = rng.uniform(-np.pi, np.pi, nodes)
    phases[as_patch(cluster, nodes)] = phase
    return np.asarray(rng.uniform(*amplitudes, nodes) * np.exp(1j * phases), dtype=complex)


@checked
def design_state(
    network: Network,
    patches: Sequence[Patch],
    showings: Sequence[tuple[int, float]],
    tail_s: float = 0.25,
    seed: int | np.random.Generator | None = None,
) -> Complexes:
    """Find a state from which given patches cohere at given times, while the others stay quiet.

    A patch is free during its turn, which reaches half-way to the times before and after its
    own. One showing is met exactly. Several are met as nearly as the nodes allow, so check them
    with `order_parameter`.

    Parameters
    ----------
    network : Network
    patches : sequence
        Each is a slice, or a list of nodes counted from 0.
    showings : sequence of (int, float)
        A patch, counted from 1, and the time in seconds at which it should be coherent.
    tail_s : float
        How long after the last showing the other patches must still be quiet.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    numpy.ndarray
        The state at time 0.

    Examples
    --------
    >>> net, patches = bioiface.Network(90), [slice(0, 30), slice(30, 60), slice(60, 90)]
    >>> state = bioiface.design_state(net, patches, [(3, 0.5), (1, 1.0)], seed=1)
    >>> bioiface.order_parameter(net.evolve(state, [0.5, 1.0]), patches) > 0.7
    array([[False, False,  True],
           [ True, False, False]])
    """
    _require_possible(network, patches, showings, tail_s)
    rng = generator(seed)
    if not len(showings):
        state = asynchronous_state(network.nodes, rng)
        return quieten(network, state, patches, (0, tail_s), steps=_EASY_STEPS)
    item, last_s = max(showings, key=lambda showing: showing[1])
    target = chimera(network.nodes, patches[item - 1], rng)
    # Before any tuning, so that a target out of reach is refused at once.
    network.state_before(target, last_s)
    if len(showings) == 1:
        others = [*patches[: item - 1], *patches[item:]]
        target = quieten(network, target, others, (-last_s, tail_s), keep=patches[item - 1])
        return network.state_before(target, last_s)
    middle_s = (last_s + tail_s) / 2
    moments = [(item - 1, time_s - middle_s) for item, time_s in showings]
    state = asynchronous_state(network.nodes, rng)
    state = tune_schedule(network, state, patches, moments, (-middle_s, middle_s))
    return network.state_before(state, middle_s)


def _require_possible(
    network: Network, patches: Sequence[Patch], showings: Sequence[tuple[int, float]], tail_s: float
) -> None:
    for number, patch in enumerate(patches, start=1):
        try:
            nodes = np.arange(network.nodes)[as_patch(patch, network.nodes)]
        except InputError:
            nodes = np.empty(0, int)
        if not 0 < len(nodes) == len(set(nodes)):
            raise InputError(
                f"patch {number} is not a set of nodes. Give a slice, or a list of different "
                f"nodes from 0 to {network.nodes - 1}."
            )
    for item, time_s in showings:
        if not (1 <= item <= len(patches) and 0 < time_s < math.inf):
            raise InputError(
                f"the showing ({item}, {time_s:g}): give a patch from 1 to {len(patches)}, "
                "then a time over 0 s."
            )
    if not 0 <= tail_s < math.inf:
        raise InputError(f"tail_s = {tail_s}: give a time of 0 s or more.")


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
        if self.quiet:
            return design_state(self.network, self.patches, [(item, delay_s)], tail_s, rng)
        target = chimera(self.network.nodes, self.patches[item - 1], rng)
        return self.network.state_before(target, delay_s)

    def asynchronous(self, duration_s: float, rng: np.random.Generator) -> Complexes:
        """A state of amplitude 1 that shows nothing for `duration_s`."""
        if self.quiet:
            return design_state(self.network, self.patches, [], duration_s, rng)
        return asynchronous_state(self.network.nodes, rng)
