"""The one place where pA become volts, and volts become mV."""

from typing import Self

from pydantic import Field, model_validator

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.ephys.amplifier_state import AmplifierState


class Amplifier(Settings):
    """The amplifier's front panel. The two scalings have no default: a guess could be tenfold.

    Examples
    --------
    >>> bioiface.Amplifier(command_pa_per_v=400, vm_output_mv_per_mv=10).command_v(100.0)
    0.25
    """

    name: str = ""
    """For the record."""
    command_pa_per_v: float = Field(gt=0, le=1e6)
    """The command sensitivity in current clamp."""
    vm_output_mv_per_mv: float = Field(gt=0, le=1e5)
    """mV at the output for each mV of Vm, with the gain."""
    monitor_pa_per_v: float | None = Field(None, gt=0, le=1e6)
    """The current monitor's scaling."""
    clamp_command_mv_per_v: float | None = Field(None, gt=0, le=1e4)
    """The command sensitivity in voltage clamp. MultiClamp Commander gives its own."""
    clamp_output_pa_per_v: float | None = Field(None, gt=0, le=1e7)
    """The output's scaling in voltage clamp. Commander or a gain telegraph gives its own."""
    holding_pa: float = Field(0.0, ge=-5000, le=5000)
    """A current that you set on the amplifier. It counts toward the limit, and is not played."""
    junction_potential_mv: float = Field(0.0, ge=-30, le=30)
    """Subtracted from every Vm: 14 makes -56 read -70."""
    commander_channel: int | None = Field(None, ge=1, le=2)
    """The channel of MultiClamp Commander whose telegraph is read."""
    commander_serial: str | None = Field(None, min_length=1, max_length=15)
    """With several MultiClamps: a 700B's serial number, or a 700A's "COM3" or "COM3:1"."""
    commander_dll: str | None = Field(None, min_length=1)
    """The path of AxMultiClampMsg.dll; by default it is looked for under Program Files."""

    @model_validator(mode="after")
    def _names_a_channel(self) -> Self:
        if (self.commander_serial or self.commander_dll) and not self.commander_channel:
            raise ValueError("Commander is not read without commander_channel: add it, as 1 or 2.")
        return self

    def state(self) -> AmplifierState:
        """The rig file's word, which nothing has confirmed."""
        scalings = self.command_pa_per_v, self.vm_output_mv_per_mv, self.monitor_pa_per_v
        return AmplifierState(*scalings, self.holding_pa, self.junction_potential_mv)

    def clamp_scalings(self, state: AmplifierState) -> tuple[float, float]:
        """In voltage clamp: mV for each volt sent, and pA for each volt that comes back."""
        source = state if self.commander_channel else self
        pa_per_v = state.clamp_output_pa_per_v or source.clamp_output_pa_per_v
        if source.clamp_command_mv_per_v and pa_per_v:
            return source.clamp_command_mv_per_v, pa_per_v
        fix = (
            "In Commander, turn the external command on, and set the primary output to Membrane "
            "Current."
            if self.commander_channel
            else "Give clamp_command_mv_per_v and clamp_output_pa_per_v under [amplifier]."
        )
        raise InputError(f"the amplifier's scalings in voltage clamp are not known. {fix}")

    def command_v(self, current_pa: Floats) -> Floats:
        return current_pa / self.command_pa_per_v

    def command_pa(self, command_v: Floats) -> Floats:
        return command_v * self.command_pa_per_v

    def vm_mv(self, output_v: Floats) -> Floats:
        return output_v * (1000.0 / self.vm_output_mv_per_mv) - self.junction_potential_mv

    def output_v(self, vm_mv: Floats) -> Floats:
        return (vm_mv + self.junction_potential_mv) * (self.vm_output_mv_per_mv / 1000.0)
