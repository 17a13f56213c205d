"""Tells current clamp from voltage clamp. A header's word counts, but labs often leave it wrong.

Whichever signal was commanded is drawn: held, square or straight. The other is the cell's answer.
"""

from typing import Literal

from bioiface.readers.content import HELD_MV, Glimpse

_STEPPED_MV = 2.0
_FELT_PA, _SYNAPTIC_PA = 30.0, 15.0


def is_voltage_clamp(
    header: Literal["current", "voltage"] | None, vm: Glimpse, currents: list[Glimpse]
) -> bool:
    """`vm` is the likeliest voltage, in mV, and `currents` are the channels of current, in pA."""
    held = vm.swing() < HELD_MV
    square = not held and vm.swing() > _STEPPED_MV and vm.is_square()
    answering = [each for each in currents if each.swing() > _FELT_PA and not each.is_square()]
    if header == "current":
        # A pipette in the bath also gives a square Vm, but to a square current.
        return square and bool(answering) and not vm.has_spikes()
    if vm.has_spikes():
        # A spike may be replayed as a command, but then every sweep is the same.
        return header == "voltage" and bool(answering) and vm.repeats_itself()
    if vm.is_ramp_against(currents):
        return True
    if any(each.is_ramp_against([vm]) for each in currents):
        return False
    if header == "voltage":
        return held or square or not any(map(_is_drawn, currents))
    if held:
        return bool(answering) or any(each.has_events(_SYNAPTIC_PA) for each in currents)
    return vm.is_square() and (
        bool(answering) or (square and any(each.swing() > _FELT_PA for each in currents))
    )


def _is_drawn(current: Glimpse) -> bool:
    return current.is_square() or (
        current.swing() < _FELT_PA and not current.has_events(_SYNAPTIC_PA)
    )
