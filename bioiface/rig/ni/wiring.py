"""The [board] table of an NI rig file."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bioiface.base.settings import Settings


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
