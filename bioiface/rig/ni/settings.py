"""The rig file of a National Instruments board."""

import importlib
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.rig.adapter import Abilities, Adapter
from bioiface.rig.hardware import HardwareSettings


def _channel(kind: str) -> AfterValidator:
    def check(name: str) -> str:
        found = re.fullmatch(rf"{kind}\s*(\d{{1,3}})", name.strip(), re.IGNORECASE)
        if found is None:
            raise ValueError(
                f"{name[:40]!r} is not one {kind.upper()} channel. "
                f'Write it without the board\'s name, as in "{kind}0".'
            )
        return f"{kind}{int(found[1])}"

    return AfterValidator(check)


def _board_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,255}", name):
        raise ValueError(f'{name[:40]!r} is no board\'s name. Copy it from NI MAX, as in "Dev1".')
    return name


_Input = Annotated[str, _channel("ai")]
_Output = Annotated[str, _channel("ao")]


class Wiring(Settings):
    """The [board] table: which board, and what is plugged in where."""

    name: Annotated[str, AfterValidator(_board_name)] = "Dev1"
    command_channel: _Output = "ao0"
    vm_channel: _Input = "ai0"
    monitor_channel: _Input | None = None
    sync_channel: _Output | None = None
    mode_telegraph_channel: _Input | None = None
    gain_telegraph_channel: _Input | None = None
    terminals: Literal["differential", "rse", "nrse", "pseudo-differential"] = "differential"
    command_range_v: float = Field(10.0, ge=0.1, le=10)
    input_range_v: float = Field(10.0, ge=0.1, le=10)
    queue_ms: float = Field(250.0, ge=10, le=1000)

    @model_validator(mode="after")
    def _uses_each_channel_once(self) -> Self:
        keys: dict[str, str] = {}
        for key, channel in self:
            if key.endswith("_channel") and channel and keys.setdefault(channel, key) != key:
                raise ValueError(
                    f"{keys[channel]} and {key} are both {channel}. Give each its own channel."
                )
        return self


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

    def adapter(self) -> Adapter:
        try:
            for module in ("nidaqmx", "grpc", "hpack"):
                importlib.import_module(module)
        except ImportError as error:
            raise InputError(
                f"an NI rig needs the 'ni' extra, which is not installed ({error}). "
                'In bioiface\'s folder, run: pip install ".[ni]"'
            ) from None
        from bioiface.rig.ni.adapter import NiAdapter

        return NiAdapter(self)
