"""The limits that protect the cell. A sample past one is refused, never clipped."""

import math

from pydantic import Field

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError, RigError
from bioiface.base.settings import Settings

# What to do when the output cannot be set to zero.
SWITCH_TO_I_ZERO = "Switch the amplifier to I=0 or turn its external command off, now."
I_ZERO_IS_SET = (
    "The amplifier was set to I=0 instead, which also ends its holding current. See that Commander "
    "shows I=0, and leave it there until `bioiface rig test` has opened the rig again."
)


class VmLimitError(RigError):
    """Vm left the allowed range, and the stimulus was stopped."""

    def __init__(self, message: str, vm_mv: float) -> None:
        super().__init__(message)
        self.vm_mv = vm_mv


class Limits(Settings):
    max_current_pa: float = Field(1000.0, gt=0, le=20_000)
    """The largest current in either direction, with the holding current and any bias."""
    min_vm_mv: float = Field(-150.0, ge=-10_000, le=-60)
    """Vm under this ends the run. A scale that is predicted to pass it is left out."""
    max_vm_mv: float = Field(80.0, ge=0, le=10_000)
    """Vm over this ends the run."""
    # Of a test pulse in voltage clamp, on top of what the amplifier holds.
    max_command_mv: float = Field(20.0, gt=0, le=200)
    """The largest step in voltage clamp, which only the bench plays."""

    def check_voltage(self, command_mv: Floats) -> None:
        peak_mv = max(map(abs, extremes(command_mv)))
        if not peak_mv <= self.max_command_mv:
            raise InputError(
                f"the voltage command reaches {peak_mv:g} mV, past the rig's limit of "
                f"{self.max_command_mv:g} mV. Lower it, or raise max_command_mv under [limits]."
            )

    def check_current(self, current_pa: Floats, holding_pa: float = 0.0) -> None:
        """The amplifier's holding current reaches the cell too, so it counts."""
        lowest_pa, highest_pa = extremes(current_pa)
        peak_pa = max(abs(lowest_pa + holding_pa), abs(highest_pa + holding_pa))
        if not math.isfinite(peak_pa):
            raise InputError("the current holds NaN or infinity. Give finite values in pA.")
        if peak_pa > self.max_current_pa:
            with_holding = f" with the holding current of {holding_pa:g} pA" if holding_pa else ""
            raise InputError(
                f"the current reaches {peak_pa:,.1f} pA{with_holding}, past the rig's limit of "
                f"{self.max_current_pa:,g} pA. Lower the scale, or raise max_current_pa under "
                "[limits] in the rig file if the cell can take it."
            )

    def check_vm(self, vm_mv: Floats) -> None:
        lowest_mv, highest_mv = extremes(vm_mv)
        if lowest_mv < self.min_vm_mv:
            raise VmLimitError(
                f"Vm fell to {lowest_mv:.0f} mV, under the limit of {self.min_vm_mv:g} mV, so the "
                "stimulus was stopped. Check the amplifier's mode and gains against the rig file; "
                "if they are right, use smaller scales or set floor_pa in the protocol.",
                lowest_mv,
            )
        if not highest_mv <= self.max_vm_mv:
            raise VmLimitError(
                f"Vm rose to {highest_mv:.0f} mV, over the limit of {self.max_vm_mv:g} mV, so the "
                "stimulus was stopped. Check the bridge balance, and the amplifier's mode and "
                "gains against the rig file.",
                highest_mv,
            )


def extremes(values: Floats) -> tuple[float, float]:
    """The lowest and the highest value: both NaN if any is, and both 0 if there are none."""
    if not values.size:
        return 0.0, 0.0
    # On a 1 ms block this is several times faster than min() and max().
    return values.item(values.argmin()), values.item(values.argmax())
