"""Inputs, which put the network on the way to a target."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Complexes
from bioiface.base.errors import InputError

InputMode = Literal["added", "multiplied"]


def input_between(state: Complexes, wanted: Complexes, mode: InputMode = "added") -> Complexes:
    """The input that turns `state` into `wanted`."""
    if _is_added(mode):
        return wanted - state
    if not np.all(state):
        raise InputError("no multiplied input can move a node that is at zero. Use an added one.")
    return wanted / state


def apply_input(state: Complexes, applied: Complexes, mode: InputMode = "added") -> Complexes:
    return state + applied if _is_added(mode) else state * applied


def weighted_input(activity: ArrayLike, weights: Complexes, mode: InputMode = "added") -> Complexes:
    """The input that M input nodes give through M × N weights. A node that is off does nothing."""
    levels = np.asarray(activity)
    if weights.ndim != 2 or levels.shape != weights.shape[:1]:
        raise InputError(
            f"activity of shape {levels.shape} does not fit weights of shape {weights.shape}. "
            "Give M values and an M x N matrix."
        )
    if _is_added(mode):
        return levels @ weights
    on = levels != 0
    return np.prod(levels[on, None] * weights[on], axis=0)


def _is_added(mode: str) -> bool:
    if mode not in ("added", "multiplied"):
        raise InputError(f"mode = {mode!r}: give 'added' or 'multiplied'.")
    return mode == "added"
