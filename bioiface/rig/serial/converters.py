"""Between the board's codes and the cell's pA and mV."""

import numpy as np
from pydantic import Field, field_validator

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.rig.hardware import HardwareSettings
from bioiface.rig.limits import extremes
from bioiface.rig.serial.messages import CODE, NO_CODES, Info, Window


class Calibration(Settings):
    """Volts at the amplifier's sockets are (code - zero_code) * v_per_code, of either sign."""

    dac_zero_code: int = Field(ge=0, le=65535)
    """The DAC code nearest to 0 V at the command input. Up to half a code of offset remains."""
    dac_v_per_code: float = Field(ge=-1, le=1)
    """Volts at the command input for each code; negative if the stage inverts."""
    adc_zero_code: float = Field(ge=-1e6, le=1e6)
    """The ADC code for 0 V at the amplifier's output."""
    adc_v_per_code: float = Field(ge=-1, le=1)
    """Volts at the amplifier's output for each code."""

    @field_validator("dac_v_per_code", "adc_v_per_code")
    @classmethod
    def _is_a_slope(cls, v_per_code: float) -> float:
        if abs(v_per_code) < 1e-7:
            raise ValueError("it cannot be zero. Measure it as docs/serial.md describes.")
        return v_per_code


class Converters:
    """`current_pa` and `vm_mv` hold the value of each code; the windows are the rig's limits."""

    def __init__(self, settings: HardwareSettings, calibration: Calibration, info: Info) -> None:
        amplifier, limits = settings.amplifier, settings.limits
        # As arrays, which numpy would otherwise make of them for every block.
        self._zero_code = np.array(float(calibration.dac_zero_code))
        self._codes_per_pa = np.array(amplifier.command_v(np.ones(())) / calibration.dac_v_per_code)
        dac_steps = np.arange(1 << info.dac_bits) - calibration.dac_zero_code
        adc_steps = np.arange(1 << info.adc_bits) - calibration.adc_zero_code
        # Adding 0.0 turns the -0.0 of an inverting circuit into 0.0.
        self.current_pa = amplifier.command_pa(dac_steps * calibration.dac_v_per_code) + 0.0
        self.vm_mv = amplifier.vm_mv(adc_steps * calibration.adc_v_per_code)
        if calibration.dac_zero_code >= len(dac_steps):
            raise InputError(
                f"dac_zero_code = {calibration.dac_zero_code} is past the end of the board's "
                f"{info.dac_bits}-bit DAC. Calibrate it as docs/serial.md describes."
            )
        total_pa = self.current_pa + amplifier.holding_pa
        self.dac_window = _window((np.abs(total_pa) <= limits.max_current_pa) | (dac_steps == 0))
        self.reach_pa = float(min(total_pa.max(), -total_pa.min()))
        allowed = (limits.min_vm_mv <= self.vm_mv) & (self.vm_mv <= limits.max_vm_mv)
        # At either end the ADC clips, and Vm could be anywhere beyond.
        allowed[[0, -1]] = False
        self.adc_window = _window(allowed)

    def codes(self, current_pa: Floats) -> Ints:
        """The nearest codes that are inside the limit."""
        if not len(current_pa):
            return np.empty(0, CODE)
        codes = np.rint(current_pa * self._codes_per_pa + self._zero_code)
        low, high = self.dac_window
        lowest, highest = extremes(codes)
        if not (low - 1 <= lowest and highest <= high + 1):
            raise InputError("the current is past the limit or the DAC's range. Lower the scale.")
        # A current right at the limit may have been rounded to the code beyond it.
        if lowest < low or highest > high:
            codes = codes.clip(low, high)
        return codes.astype(CODE)

    def spike_window(self, threshold_mv: float) -> Window:
        return _window(self.vm_mv >= threshold_mv)


def _window(inside: Bools) -> Window:
    codes = np.flatnonzero(inside)
    return Window(int(codes[0]), int(codes[-1])) if len(codes) else NO_CODES
