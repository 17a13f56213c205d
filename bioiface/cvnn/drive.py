"""Σ cos(Arg x) over each patch: the current for a scale of 1.

Over a few milliseconds most nodes' cosines are polynomials to rounding error, so they are summed
at a few knots and not at every sample. A node that passes near zero amplitude turns too sharply
for that. The end of its Chebyshev series shows it, and its cosine is taken at every sample.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bioiface.base.arrays import Complexes, Floats
from bioiface.cvnn.chebyshev import interpolation, knots, series
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import Patch

# A piece is the stretch that one polynomial covers. The fastest mode turns this far in it.
_KNOTS, _PIECE_RADIANS, _LONGEST_PIECE = 16, 1.1, 512
# Far under the precision of the float32 that a current is held in.
_TOLERANCE = 1e-11


def drive(states: Complexes, patches: Sequence[Patch]) -> Floats:
    """Of states with nodes on their last axis, which the patches take the place of."""
    cosines = _cosines(states)
    return np.stack([cosines[..., patch].sum(axis=-1) for patch in patches], axis=-1)


def drive_over_time(
    network: Network,
    state: Complexes,
    patches: Sequence[Patch],
    first_s: float,
    rate_hz: float,
    samples: int,
) -> Iterator[Floats]:
    """The `drive` of a network's `trajectory`, in blocks of samples × patches."""
    radians_a_sample = np.abs(network.eigenvalues).max() / rate_hz
    piece = int(_PIECE_RADIANS / max(radians_a_sample, _PIECE_RADIANS / _LONGEST_PIECE))
    if not 2 * _KNOTS <= piece <= samples:
        for states in network.trajectory(state, first_s, rate_hz, samples):
            yield drive(states, patches)
        return
    members = np.zeros((network.nodes, len(patches)))
    for column, patch in enumerate(patches):
        members[patch, column] = 1
    is_heard = members.any(axis=1)
    to_samples, to_tail = interpolation(_KNOTS, np.linspace(0, 1, piece)), series(_KNOTS)[-2:]
    pieces = int(np.clip(network.block // _KNOTS, 1, min(samples // piece, 32)))
    offsets = np.add.outer(piece * np.arange(pieces), (piece - 1) * knots(_KNOTS)).ravel()
    starts = range(0, samples, pieces * piece)
    starts_s = [first_s + start / rate_hz for start in starts]
    blocks = network.in_blocks(state, starts_s, offsets / rate_hz)
    for start, block in zip(starts, blocks, strict=True):
        states = block.reshape(pieces, _KNOTS, network.nodes)
        cosines = _cosines(states)
        is_sharp = np.abs(to_tail @ cosines).max(axis=1) > _TOLERANCE
        in_piece, node = np.nonzero(is_sharp & is_heard)
        cosines[in_piece, :, node] = 0
        sums = to_samples @ (cosines @ members)
        at_knots = np.ascontiguousarray(states[in_piece, :, node].T)
        sharp = _cosines((to_samples @ at_knots.view(float)).view(complex))
        edges = np.searchsorted(in_piece, np.arange(pieces + 1))
        for index in np.flatnonzero(np.diff(edges)):
            own = slice(edges[index], edges[index + 1])
            sums[index] += sharp[:, own] @ members[node[own]]
        yield sums.reshape(pieces * piece, len(patches))[: samples - start]


def _cosines(states: Complexes) -> Floats:
    amplitudes = np.abs(states)
    if amplitudes.min(initial=1) > 0:
        return np.divide(states.real, amplitudes, out=amplitudes)
    return np.divide(states.real, amplitudes, out=np.ones(states.shape), where=amplitudes > 0)
