"""Reads the network's phases. States have nodes on their last axis."""

from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Complexes, Floats, Ints

THRESHOLD = 0.7

Patch = slice | Ints  # any set of nodes


def runs_of(patch: Patch) -> tuple[int, ...]:
    """A patch as it is stored: a start and a stop for each run of consecutive nodes."""
    if isinstance(patch, slice):
        return patch.start, patch.stop
    return tuple(np.setxor1d(patch, np.add(patch, 1)).tolist())


def patch_of(runs: Sequence[int]) -> Patch:
    if len(runs) <= 2:
        return slice(*runs or (0,))
    return np.concatenate([np.arange(*run) for run in zip(runs[::2], runs[1::2], strict=True)])


def patch_slices(nodes: int, patches: int) -> list[slice]:
    """Equal runs of consecutive nodes. Left-over nodes belong to none."""
    size = nodes // patches
    return [slice(start, start + size) for start in range(0, size * patches, size)]


def order_parameter(states: Complexes, patches: Sequence[Patch]) -> Floats:
    """R of each patch: 1 when its phases agree, and near 0 when they are random."""
    amplitudes = np.abs(states)
    phasors = np.divide(
        states, amplitudes, out=np.ones(amplitudes.shape, complex), where=amplitudes > 0
    )
    return np.stack([np.abs(phasors[..., patch].mean(axis=-1)) for patch in patches], axis=-1)


def similarity(target: Complexes, states: Complexes) -> Floats:
    """1 when the phases match the target's, up to a common shift."""
    return np.abs(np.exp(1j * (np.angle(target) - np.angle(states))).mean(axis=-1))


def drive(states: Complexes, patches: Sequence[Patch]) -> Floats:
    """Σ cos(Arg x) over each patch: the current for a scale of 1."""
    amplitudes = np.abs(states)
    cosines = np.divide(states.real, amplitudes, out=np.ones(states.shape), where=amplitudes > 0)
    return np.stack([cosines[..., patch].sum(axis=-1) for patch in patches], axis=-1)
