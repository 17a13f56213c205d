"""Reads the network's phases. States have nodes on their last axis."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from bioiface.base.arrays import Complexes, Floats, Ints
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked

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


def as_patch(patch: Any, nodes: int) -> Patch:
    """A slice, a range, a list of nodes counted from 0, or a mask, checked against `nodes`."""
    with contextlib.suppress(IndexError, TypeError, ValueError):
        chosen = patch if isinstance(patch, slice) else np.asarray(patch)
        held = np.arange(nodes)[chosen]
        if held.ndim == 1 and (getattr(patch, "stop", 0) or 0) <= nodes:
            return chosen if isinstance(chosen, slice) else held
    raise InputError(
        f"the patch {repr(patch)[:60]} is not some of the {nodes} nodes. Give a slice, as in "
        "slice(0, 40), or a list of nodes counted from 0."
    )


def _require_states(values: Complexes, name: str) -> None:
    if not values.ndim or not values.shape[-1]:
        raise InputError(f"{name} holds no nodes. Give a state, or times × nodes.")
    if not np.iscomplexobj(values) and np.ptp(values, axis=-1).any():
        raise InputError(
            f"{name} holds real numbers, and a state is complex. For phases in radians, give "
            "np.exp(1j * phases)."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite values.")


@checked
def order_parameter(states: Complexes, patches: Sequence[object]) -> Floats:
    """R of each patch: 1 when its phases agree, and near 0 when they are random.

    Parameters
    ----------
    states
        Complex, with nodes on the last axis.
    patches
        Each a slice, or a list of nodes counted from 0.

    Returns
    -------
    array
        R for each patch, on the last axis.

    Examples
    --------
    >>> bioiface.order_parameter(np.exp(1j * np.array([0, 0, 0, np.pi])), [[0, 1], [2, 3]]).round()
    array([1., 0.])
    """
    _require_states(states, "states")
    nodes = np.arange(states.shape[-1])
    chosen = [as_patch(patch, len(nodes)) for patch in patches]
    if not chosen or not all(len(nodes[patch]) for patch in chosen):
        raise InputError("patches is empty, or one of them is. Give some, as in [slice(0, 40)].")
    amplitudes = np.abs(states)
    phasors = np.divide(
        states, amplitudes, out=np.ones(amplitudes.shape, complex), where=amplitudes > 0
    )
    return np.stack([np.abs(phasors[..., patch].mean(axis=-1)) for patch in chosen], axis=-1)


@checked
def similarity(target: Complexes, states: Complexes) -> Floats:
    """1 when the phases match the target's, up to a common shift.

    Parameters
    ----------
    target : array of complex
    states : array of complex
        One state, or times × nodes.

    Returns
    -------
    float or array

    Examples
    --------
    >>> bioiface.similarity([1, 1j], [1j, -1])
    np.float64(1.0)
    """
    _require_states(target, "target")
    _require_states(states, "states")
    if target.shape != states.shape[-target.ndim :] and states.shape != target.shape[-1:]:
        raise InputError(
            f"target has the shape {target.shape}, and states {states.shape}. Give both one value "
            "a node, on the last axis."
        )
    return np.abs(np.exp(1j * (np.angle(target) - np.angle(states))).mean(axis=-1))
