"""The [board] table of an NI rig file."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bioiface.base.settings import Settings

# The keys of [board] that each electrode has for itself.
ELECTRODE_CHANNELS = tuple(
    f"{signal}_channel"
    for signal in ("command", "vm", "monitor", "mode_telegraph", "gain_telegraph")
)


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


def _input_name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name) or name in ("vm", "current", "monitor"):
        raise ValueError(
            f"{name[:40]!r} cannot name an input. Give it a short name of its own, in small "
            "letters, digits and _, as in [board.inputs.bath]."
        )
    return name


def _board_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,255}", name):
        raise ValueError(f'{name[:40]!r} is no board\'s name. Copy it from NI MAX, as in "Dev1".')
    return name


_Input = Annotated[str, _channel("ai")]
_Output = Annotated[str, _channel("ao")]


class ExtraInput(Settings):
    """A table under [board.inputs]. Its value is volts * per_v + at_0_v, in `unit`."""

    channel: _Input
    unit: Literal["V", "mV", "pA", "nA", "degC", "mmHg", "kPa", "percent", "dimensionless"] = "V"
    per_v: float = 1.0
    at_0_v: float = 0.0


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
    short_queue_ms: float = Field(50.0, ge=10, le=1000)
    busy_wait_s: float = Field(30.0, ge=0, le=3600)
    trial_ttl_counter: Annotated[str, _channel("ctr")] | None = None
    trial_ttl_ms: float = Field(10.0, ge=0.01, le=1000)
    start_ttl_pin: Annotated[str, _channel("pfi")] | None = None
    start_wait_s: float = Field(60.0, gt=0, le=3600)
    inputs: dict[Annotated[str, AfterValidator(_input_name)], ExtraInput] = {}

    @model_validator(mode="after")
    def _uses_each_channel_once(self) -> Self:
        keys: dict[str, str] = {}
        named = [(key, channel) for key, channel in self if key.endswith("_channel")]
        named += [(f"inputs.{name}", each.channel) for name, each in self.inputs.items()]
        for key, channel in named:
            if channel and keys.setdefault(channel, key) != key:
                raise ValueError(
                    f"{keys[channel]} and {key} are both {channel}. Give each its own channel."
                )
        return self
