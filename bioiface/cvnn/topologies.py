"""The matrices that have a name. Each is symmetric, and its largest eigenvalue is 1."""

import math

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError


def ring(nodes: int, alpha: float) -> Floats:
    """Weights that fall as distance^(−α) round a ring."""
    return _falling(_apart(np.arange(nodes), nodes), alpha)


def sheet(nodes: int, alpha: float) -> Floats:
    """The same on a square sheet whose opposite edges are joined. Nodes count along its rows."""
    side = math.isqrt(nodes)
    rows, columns = np.divmod(np.arange(nodes), side)
    return _falling(np.hypot(_apart(rows, side), _apart(columns, side)), alpha)


def squares(nodes: int, patches: int) -> list[Ints]:
    """Equal square patches of a sheet, along its rows. Left-over nodes belong to none."""
    side, across = math.isqrt(nodes), math.ceil(math.sqrt(patches))
    if (size := side // across) < 2:
        raise InputError(
            f"{patches} square patches need a sheet of at least {4 * across**2} nodes, and it has "
            f"{nodes}. Raise nodes under [network], or lower items."
        )
    corners = (divmod(patch, across) for patch in range(patches))
    return [square(side, row * size, column * size, size) for row, column in corners]


def square(side: int, row: int, column: int, size: int) -> Ints:
    return np.arange(side**2).reshape(side, side)[row : row + size, column : column + size].ravel()


def small_world(nodes: int, neighbours: int, rewiring: float, seed: int) -> Floats:
    """Watts and Strogatz's graph: a ring of near neighbours, with a share of its edges moved.

    An edge weighs 1 over the geometric mean of its two nodes' degrees.
    """
    rng, apart = np.random.default_rng(seed), _apart(np.arange(nodes), nodes)
    joined = (apart > 0) & (apart <= neighbours // 2)
    for step in range(1, neighbours // 2 + 1):
        for node in np.flatnonzero(rng.random(nodes) < rewiring):
            free = np.flatnonzero(~joined[node] & (apart[node] > 0))
            if len(free):
                old, new = (node + step) % nodes, free[int(rng.random() * len(free))]
                joined[[node, old], [old, node]] = False
                joined[[node, new], [new, node]] = True
    degrees = joined.sum(axis=1)
    return joined / np.sqrt(np.outer(degrees, degrees))


def _apart(places: Ints, around: int) -> Ints:
    steps = np.abs(np.subtract.outer(places, places))
    return np.minimum(steps, around - steps)


def _falling(distances: Floats | Ints, alpha: float) -> Floats:
    weights = np.power(distances, -float(alpha), out=np.zeros(distances.shape), where=distances > 0)
    return weights / weights[0].sum()
