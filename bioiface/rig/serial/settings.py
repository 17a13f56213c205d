"""The rig file of a microcontroller on a serial port."""

import re
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from bioiface.base.settings import Settings
from bioiface.rig.adapter import Adapter
from bioiface.rig.hardware import HardwareSettings


class Calibration(Settings):
    """Volts at the amplifier's sockets are (code - zero_code) * v_per_code, of either sign."""

    dac_zero_code: int = Field(ge=0, le=65535)
    dac_v_per_code: float = Field(ge=-1, le=1)
    adc_zero_code: float = Field(ge=-1e6, le=1e6)
    adc_v_per_code: float = Field(ge=-1, le=1)

    @field_validator("dac_v_per_code", "adc_v_per_code")
    @classmethod
    def _is_a_slope(cls, v_per_code: float) -> float:
        if abs(v_per_code) < 1e-7:
            raise ValueError("it cannot be zero. Measure it as docs/serial.md describes.")
        return v_per_code


class SerialSettings(HardwareSettings):
    kind: Literal["serial"]
    port: str | None = Field(None, min_length=1)
    watchdog_ms: int = Field(500, ge=100, le=2000)
    calibration: Calibration

    @model_validator(mode="after")
    def _has_one_board(self) -> Self:
        if self.port is None and self.emulator is None:
            raise ValueError("'port' is missing: add the board's, as in port = \"COM5\".")
        if self.port is not None and self.emulator is not None:
            raise ValueError("remove [emulator] to use the board, or 'port' to use the emulator.")
        return self

    @property
    def device(self) -> str | None:
        if self.port is None:
            return None
        # One port has several names, and all must meet the same lock.
        if self.port.startswith("/"):
            return str(Path(self.port).resolve())
        return re.sub(r"^\\\\\.\\", "", self.port)

    def adapter(self) -> Adapter:
        from bioiface.rig.serial.adapter import SerialAdapter

        return SerialAdapter(self)
