"""Finds stretches where Vm repeats one value because the signal was clipped or lost.

A model cell with no noise also repeats values: at rest, at a steady state, and while refractory.
"""

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.ephys.sweep import Sweep

_SHORTEST_CLIP_S = 3e-3
_SHORTEST_FLAT_S = 0.05
_APPROACH_S = 1e-3
_ABRUPT_MV = 0.7
_RESET_DROP_MV = 15.0
_SETTLING_STEP_MV = 0.1
_SIDE_SAMPLES = 200
_LIVING_MV = (-110.0, -30.0)
# Even a cell of 10 MOhm moves by several steps of any converter with this much current.
_FELT_CURRENT_PA = 10.0


def saturated_s(sweep: Sweep) -> tuple[float, float]:
    """The longest abruptly begun stay at the sweep's highest or lowest value, and that value."""
    vm_mv, rate_hz = sweep.vm_mv, sweep.rate_hz
    approach = max(1, round(_APPROACH_S * rate_hz))
    longest_s, at_mv = 0.0, 0.0
    lowest_mv = float(vm_mv.min())
    for level_mv in (lowest_mv, float(vm_mv.max())):
        at_level = np.flatnonzero(vm_mv == level_mv)
        for start, stop in _runs(at_level, max(3, _SHORTEST_CLIP_S * rate_hz)):
            stay_s = (stop - start) / rate_hz
            gap_mv = float(np.abs(vm_mv[max(0, start - approach) : start + 1] - level_mv).max())
            could_be_rest = _LIVING_MV[0] < level_mv < _LIVING_MV[1]
            # A model is reset from a spike to a level where it may then rest for good.
            was_reset = could_be_rest and gap_mv > _RESET_DROP_MV and level_mv == lowest_mv
            clipped = not was_reset and (gap_mv > _ABRUPT_MV or (start == 0 and not could_be_rest))
            if clipped and stay_s > longest_s:
                longest_s, at_mv = stay_s, level_mv
    return longest_s, at_mv


def flat_line_s(sweep: Sweep) -> float:
    """The longest stretch of one value that a cell cannot have given, or 0."""
    vm_mv = sweep.vm_mv
    repeats = np.flatnonzero(vm_mv[1:] == vm_mv[:-1])
    runs = _runs(repeats, max(20, _SHORTEST_FLAT_S * sweep.rate_hz))
    lengths = [stop + 1 - start for start, stop in runs if _is_dead(sweep, start, stop)]
    return max(lengths, default=0) / sweep.rate_hz


def _runs(indices: Ints, shortest: float) -> list[tuple[int, int]]:
    """The (start, stop) of each long run of consecutive numbers."""
    if len(indices) < shortest:
        return []
    ends = np.concatenate([[0], np.flatnonzero(np.diff(indices) > 1) + 1, [len(indices)]])
    long = np.flatnonzero(np.diff(ends) >= shortest)
    return [(int(indices[ends[run]]), int(indices[ends[run + 1] - 1]) + 1) for run in long]


def _is_dead(sweep: Sweep, start: int, stop: int) -> bool:
    vm_mv = sweep.vm_mv
    settled = start > 0 and abs(vm_mv[start] - vm_mv[start - 1]) < _SETTLING_STEP_MV
    if not settled and not _LIVING_MV[0] < vm_mv[start] < _LIVING_MV[1]:
        return True
    sides = vm_mv[max(0, start - _SIDE_SAMPLES) : start], vm_mv[stop + 1 :][:_SIDE_SAMPLES]
    return any(map(_is_noisy, sides)) or _ignores_current(sweep, start, stop)


def _ignores_current(sweep: Sweep, start: int, stop: int) -> bool:
    if sweep.current_pa is None:
        return False
    current_pa = sweep.current_pa[start:stop]
    # Differences between long parts: a membrane does smooth away a current's fast noise.
    part = max(1, round(_SHORTEST_FLAT_S / 4 * sweep.rate_hz))
    levels_pa = current_pa[: len(current_pa) // part * part].reshape(-1, part).mean(axis=1)
    return len(levels_pa) > 2 and bool(np.ptp(levels_pa[:-1]) > _FELT_CURRENT_PA)


def _is_noisy(vm_mv: Floats) -> bool:
    """Whether it turns round as often as noise does, and by more than a converter's flicker."""
    slopes = np.diff(vm_mv)
    turns = np.count_nonzero(slopes[1:] * slopes[:-1] < 0)
    return bool(turns > _SIDE_SAMPLES / 8) and len(np.unique(vm_mv)) > 3
