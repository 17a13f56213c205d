"""Rebuilds the current that Patchmaster sent, from the segments of a series' stimulus."""

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.readers.patchmaster.tree import Record
from bioiface.readers.raw import Trace, UnknownCurrentError

_CONSTANT, _RAMP, _CONTINUOUS = 0, 1, 2
_STORED, _FROM_VALUE, _FROM_HOLDING = 1, 0, 1
_INCREASING, _DECREASING = 0, 1
_SCALED, _RELATIVE = 1, 2
# A stimulus whose unit is A holds nA.
_PA_PER_UNIT = 1e3


def command(stimulus: Record, sweep: int, vm: Trace) -> Trace:
    """The current of a sweep, which counts from 0. Anything unusual raises UnknownCurrentError."""
    outputs = [each for each in stimulus.children if each.text(40, 8) == "A" and _plays(each)]
    if len(outputs) != 1:
        raise _unknown("has several outputs of current" if outputs else "sends no current")
    (output,), (sweeps,) = outputs, stimulus.fields("i", 144)
    (holding,), (flags,) = output.fields("d", 48), output.fields("H", 76)
    if flags & ~_RELATIVE != _SCALED or any(stimulus.fields("id", 100)):
        raise _unknown("comes from a file, is not scaled to the amplifier, or is stored in part")
    ends, levels, ramps = [0.0], [holding], [False]
    for segment in output.children:
        kind, stored, level_mode, time_mode = segment.fields("4B", 4)
        level, source, *level_change = segment.fields("didd", 8)
        seconds, time_source, *time_change = segment.fields("didd", 36)
        if kind > _CONTINUOUS or stored != _STORED or source > _FROM_HOLDING or time_source:
            raise _unknown("has a segment that is a wave, is not stored, or is set by a parameter")
        if source == _FROM_VALUE:
            level = _in_sweep(level, level_change, level_mode, sweep, sweeps)
        is_relative = source == _FROM_VALUE and flags & _RELATIVE
        levels.append(
            holding if source == _FROM_HOLDING else level + (holding if is_relative else 0)
        )
        ends.append(ends[-1] + _in_sweep(seconds, time_change, time_mode, sweep, sweeps))
        ramps.append(kind == _RAMP)
    edges, levels_pa = np.round(np.array(ends) * vm.rate_hz), _PA_PER_UNIT * np.array(levels)
    if not (abs(edges[-1] - vm.samples) <= 2 and (np.diff(edges) >= 0).all()):
        raise _unknown("is not as long as the sweep")

    def read(start: int, stop: int) -> Floats:
        samples = np.arange(start, stop)
        segments = np.minimum(np.searchsorted(edges, samples, "right"), len(edges) - 1)
        ramping = np.array(ramps)[segments]
        return np.where(ramping, np.interp(samples, edges, levels_pa), levels_pa[segments])

    return Trace(vm.samples, vm.rate_hz, read)


def _plays(output: Record) -> bool:
    """An output that stays at holding says nothing: another stimulator may have been used."""
    settings = (segment.fields("didd", 8) for segment in output.children)
    return any(source != _FROM_HOLDING and (level or step) for level, source, _, step in settings)


def _in_sweep(first: float, change: list[float], mode: int, sweep: int, sweeps: int) -> float:
    factor, step = change
    if factor == 1 and step == 0:
        return first
    if factor != 1 or mode not in (_INCREASING, _DECREASING):
        raise _unknown("changes by a factor, or in an interleaved order")
    return first + step * (sweep if mode == _INCREASING else sweeps - 1 - sweep)


def _unknown(cause: str) -> UnknownCurrentError:
    return UnknownCurrentError(f"the stimulus {cause}. Record the current as a trace of its own")
