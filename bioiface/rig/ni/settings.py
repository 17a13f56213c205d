"""The rig file of a National Instruments board."""

import importlib
from typing import Literal, Self

from pydantic import model_validator

from bioiface.base.errors import InputError
from bioiface.rig.adapter import Abilities
from bioiface.rig.hardware import DeviceAdapter, HardwareSettings
from bioiface.rig.ni.wiring import ELECTRODE_CHANNELS, Wiring


class NiSettings(HardwareSettings):
    kind: Literal["ni"] = "ni"
    board: Wiring = Wiring()
    """The board and its wiring."""
    electrode_keys = (
        *("limits", "quality", "cell_check", "amplifier"),
        *(f"board.{key}" for key in ELECTRODE_CHANNELS),
        *(f"emulator.{key}" for key in ("cell", "seed", "fault", "fault_after_s", "output_log")),
    )

    @model_validator(mode="after")
    def _electrodes_share_nothing(self) -> Self:
        shared = [self.board.sync_channel, *(each.channel for each in self.board.inputs.values())]
        users = dict.fromkeys(shared, "the board")
        for number, own in enumerate(self.per_electrode if self.electrodes else (), start=1):
            if (own.emulator is None) != (self.emulator is None):
                raise ValueError(f"electrode {number} sets an emulator on a real rig. Remove it.")
            places = {f"board.{key}": getattr(own.board, key) for key in ELECTRODE_CHANNELS}
            if channel := own.amplifier.commander_channel:
                serial = own.amplifier.commander_serial or "the MultiClamp"
                places["amplifier.commander_channel"] = f"channel {channel} of {serial}"
            for key, place in places.items():
                if place and (user := users.get(place)):
                    raise ValueError(
                        f"electrode {number} and {user} both use {place}. Give each its own "
                        f"{key} under [[electrodes]]."
                    )
                users[place] = f"electrode {number}"
        return self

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

        return NiAdapter(self, [electrode.board for electrode in self.per_electrode])
