"""The rig file of a microcontroller on a serial port."""

import re
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from bioiface.rig.hardware import DeviceAdapter, Emulator, HardwareSettings
from bioiface.rig.serial.converters import Calibration


class SerialSettings(HardwareSettings):
    kind: Literal["serial"]
    port: str | None = Field(None, min_length=1)
    """Such as "COM5" or "/dev/ttyACM0". Give this or an [emulator] table."""
    watchdog_ms: int = Field(500, ge=100, le=2000)
    """How long the board plays on without hearing from the PC."""
    calibration: Calibration
    """What the converters' codes are in volts."""

    @model_validator(mode="after")
    def _has_one_board(self) -> Self:
        if self.port is None and self.emulator is None:
            raise ValueError("'port' is missing: add the board's, as in port = \"COM5\".")
        if self.port is not None and self.emulator is not None:
            raise ValueError("remove [emulator] to use the board, or 'port' to use the emulator.")
        if self.emulator and self.emulator.board != Emulator().board:
            raise ValueError("board under [emulator] names an NI board: remove it.")
        return self

    @property
    def device(self) -> str | None:
        if self.port is None:
            return None
        # One port has several names, and all must meet the same lock.
        if self.port.startswith("/"):
            return str(Path(self.port).resolve())
        return re.sub(r"^\\\\\.\\", "", self.port)

    def adapter(self) -> DeviceAdapter:
        from bioiface.rig.serial.adapter import SerialAdapter

        return SerialAdapter(self, self.port, self.calibration, self.watchdog_ms)
