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
    """The analog input, such as "ai4"."""
    unit: Literal["V", "mV", "pA", "nA", "degC", "mmHg", "kPa", "percent", "dimensionless"] = "V"
    """The unit of its value."""
    per_v: float = 1.0
    """Its value is volts times this, plus `at_0_v`."""
    at_0_v: float = 0.0
    """Its value at 0 V."""


class Wiring(Settings):
    """The [board] table: which board, and what is plugged in where."""

    name: Annotated[str, AfterValidator(_board_name)] = "Dev1"
    """The board, as NI MAX shows it."""
    command_channel: _Output = "ao0"
    """The output to the amplifier's external command."""
    vm_channel: _Input = "ai0"
    """The input from its Vm output."""
    monitor_channel: _Input | None = None
    """The input from its current monitor; needs `monitor_pa_per_v` under [amplifier]."""
    sync_channel: _Output | None = None
    """An analog output at 5 V for the first 1 ms of every sweep, test pulses included."""
    mode_telegraph_channel: _Input | None = None
    """The input from an Axopatch 200B's mode telegraph."""
    gain_telegraph_channel: _Input | None = None
    """The input from its gain telegraph."""
    terminals: Literal["differential", "rse", "nrse", "pseudo-differential"] = "differential"
    """How every input is grounded. With the shields on AI GND, use "rse"."""
    command_range_v: float = Field(10.0, ge=0.1, le=10)
    """A protocol past it is refused. A smaller range gives finer steps, if the board has one."""
    input_range_v: float = Field(10.0, ge=0.1, le=10)
    """For every input. A signal that reaches the end of the range stops the run."""
    queue_ms: float = Field(250.0, ge=10, le=1000)
    """How far ahead a relay's chain is queued."""
    short_queue_ms: float = Field(50.0, ge=10, le=1000)
    """The same while a spike would count, on a board that cannot overwrite its queue."""
    busy_wait_s: float = Field(30.0, ge=0, le=3600)
    """How long to wait for a board that another program holds."""
    trial_ttl_counter: Annotated[str, _channel("ctr")] | None = None
    """A counter, such as "ctr0" (pin CTR 0 OUT), that sends a TTL at each trial's start."""
    trial_ttl_ms: float = Field(10.0, ge=0.01, le=1000)
    """The length of that TTL."""
    start_ttl_pin: Annotated[str, _channel("pfi")] | None = None
    """A pin, such as "PFI0", at which each trial that is due waits for a rising edge."""
    start_wait_s: float = Field(60.0, gt=0, le=3600)
    """If no edge comes in so long, the run stops."""
    inputs: dict[Annotated[str, AfterValidator(_input_name)], ExtraInput] = {}
    """Further signals by name, which are recorded with every sweep."""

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
