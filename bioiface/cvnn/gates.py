"""Logic gates, as input weights. The rest is the network's linear dynamics and one readout.

The input nodes are a bias that is always on, then X, then Y. Their weights add to the state, so
the state at the target time is an affine function of X and Y.
"""

import cmath
from collections.abc import Callable, Sequence
from itertools import product
from typing import Literal

import numpy as np

from bioiface.base.arrays import Complexes
from bioiface.cvnn.network import Network
from bioiface.cvnn.quiet import quieten
from bioiface.cvnn.readout import Patch
from bioiface.cvnn.targets import asynchronous_state, chimera

GateKind = Literal["xor", "xnor", "and", "nand", "or", "nor", "not"]

# What a gate should answer. Only scoring uses it.
_EXPECTED: dict[GateKind, Callable[..., int]] = {
    "xor": lambda x, y: x != y,
    "xnor": lambda x, y: x == y,
    "and": lambda x, y: x and y,
    "nand": lambda x, y: not (x and y),
    "or": lambda x, y: x or y,
    "nor": lambda x, y: not (x or y),
    "not": lambda x: not x,
}

# Weights of (bias, X, Y) whose sum cancels for the inputs in the name, and else has a size of 1.
_THIRD_TURN = cmath.exp(2j * cmath.pi / 3)
_ZERO_IF_SAME = (0, 1, -1)
_ZERO_IF_DIFFERENT = (1, -1, -1)
_ZERO_IF_NEITHER = (0, 1, _THIRD_TURN)
_ZERO_IF_BOTH = (1 + _THIRD_TURN, -1, -_THIRD_TURN)
# No affine sum cancels for three rows alone. A faint pattern shows only where the other cancels.
_FAINT = (0.2, 0, 0)
# How the inputs weigh two patterns: a chimera, and one with no cluster. The larger one is read.
_MIXES: dict[GateKind, tuple[Sequence[complex], Sequence[complex]]] = {
    "xor": (_ZERO_IF_SAME, _ZERO_IF_DIFFERENT),
    "xnor": (_ZERO_IF_DIFFERENT, _ZERO_IF_SAME),
    "and": (_FAINT, _ZERO_IF_BOTH),
    "nand": (_ZERO_IF_BOTH, _FAINT),
    "or": (_ZERO_IF_NEITHER, _FAINT),
    "nor": (_FAINT, _ZERO_IF_NEITHER),
    "not": ((1, -1), (0, 1)),
}
_AMPLITUDES = (1.5, 3.5)
_PAPER_PHASES = (-1.5, 1.5)


def gate_cluster(nodes: int) -> slice:
    """The middle half of the ring, which the readout hears: nodes 51 to 150 of 201."""
    return slice(nodes // 4, nodes // 4 + nodes // 2)


def truth_table(kind: GateKind) -> dict[tuple[int, ...], bool]:
    """The expected answer to each row of inputs, in counting order: 00, 01, 10, 11."""
    inputs = len(_MIXES[kind][0]) - 1
    return {row: bool(_EXPECTED[kind](*row)) for row in product((0, 1), repeat=inputs)}


def gate_weights(
    network: Network,
    kind: GateKind,
    state: Complexes,
    delay_s: float,
    rng: np.random.Generator,
    quiet_until_s: float | None = None,
    cluster: Patch | None = None,
) -> Complexes:
    """Weights, (1 + inputs) × nodes, that make a network now at `state` answer after `delay_s`.

    With `quiet_until_s`, counted from the input, the pattern for 0 is tuned to stay incoherent.
    """
    cluster = gate_cluster(network.nodes) if cluster is None else cluster
    coherent = chimera(network.nodes, cluster, rng, amplitudes=_AMPLITUDES)
    incoherent = chimera(network.nodes, slice(0), rng, amplitudes=_AMPLITUDES)
    if quiet_until_s is not None:
        incoherent = quieten(network, incoherent, [cluster], (-delay_s, quiet_until_s - delay_s))
    mix = np.array(_MIXES[kind], dtype=complex).T
    weights = mix @ [network.state_before(t, delay_s) for t in (coherent, incoherent)]
    weights[0] -= state
    return weights


def paper_xor_weights(
    network: Network,
    state: Complexes,
    delay_s: float,
    rng: np.random.Generator,
    cluster: Patch | None = None,
) -> Complexes:
    """The paper's XOR: X and Y each lead from asynchrony to a cluster, at near opposite phases."""
    cluster = gate_cluster(network.nodes) if cluster is None else cluster
    neither = asynchronous_state(network.nodes, rng)
    targets = [chimera(network.nodes, cluster, rng, phase, _AMPLITUDES) for phase in _PAPER_PHASES]
    inputs = [network.state_before(target, delay_s) - neither for target in targets]
    return np.array([neither - state, *inputs])


def apply_gate(state: Complexes, weights: Complexes, inputs: Sequence[int]) -> Complexes:
    """The state just after the bias and the inputs that are on have been added."""
    return state + np.array([1, *inputs]) @ weights
