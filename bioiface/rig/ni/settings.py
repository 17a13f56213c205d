"""The rig file of a National Instruments board."""

import importlib
from typing import Literal, Self

from pydantic import model_validator

from bioiface.base.errors import InputError
from bioiface.rig.adapter import Abilities
from bioiface.rig.hardware import DeviceAdapter, HardwareSettings
from bioiface.rig.ni.wiring import Wiring


class NiSettings(HardwareSettings):
    kind: Literal["ni"] = "ni"
    board: Wiring = Wiring()

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.board.monitor_channel and self.amplifier.monitor_pa_per_v is None:
            raise ValueError(
                "monitor_channel needs the monitor's scaling: add monitor_pa_per_v under "
                "[amplifier]."
            )
        has_axopatch = self.board.mode_telegraph_channel or self.board.gain_telegraph_channel
        if has_axopatch and self.amplifier.commander_channel:
            raise ValueError(
                "commander_channel is a MultiClamp's, and the telegraph channels under [board] are "
                "an Axopatch's. Remove those of the amplifier that you do not have."
            )
        if self.emulator and self.emulator.fault in ("corrupt-byte", "drop-byte"):
            raise ValueError(
                f"an NI board has no {self.emulator.fault!r} fault, which is the serial rig's. "
                "Choose another."
            )
        return self

    @property
    def device(self) -> str | None:
        return None if self.emulator else f"NI board {self.board.name}"

    @property
    def reach_pa(self) -> float:
        return self.board.command_range_v * self.amplifier.command_pa_per_v

    @property
    def abilities(self) -> Abilities:
        # Said here, so that `check` works on a PC without NI's library.
        return Abilities(stream=True, chains=True)

    def adapter(self) -> DeviceAdapter:
        try:
            for module in ("nidaqmx", "grpc") if self.emulator else ("nidaqmx",):
                importlib.import_module(module)
        except ImportError as error:
            raise InputError(
                f"an NI rig needs the 'ni' extra, which is not installed ({error}). "
                'In bioiface\'s folder, run: pip install ".[ni]"'
            ) from None
        from bioiface.rig.ni.adapter import NiAdapter

        return NiAdapter(self, self.board)
