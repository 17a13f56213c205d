"""States to start from and to aim for."""

import numpy as np

from bioiface.base.arrays import Complexes


def asynchronous_state(nodes: int, rng: np.random.Generator) -> Complexes:
    return np.exp(1j * rng.uniform(-np.pi, np.pi, nodes))


def chimera(
    nodes: int,
    cluster: slice,
    rng: np.random.Generator,
    phase: float = 0.0,
    amplitudes: tuple[float, float] = (2.0, 2.5),
) -> Complexes:
    """One phase in `cluster` and random phases elsewhere, with uniform random amplitudes."""
    phases = rng.uniform(-np.pi, np.pi, nodes)
    phases[cluster] = phase
    return np.asarray(rng.uniform(*amplitudes, nodes) * np.exp(1j * phases), dtype=complex)
