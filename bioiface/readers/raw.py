"""What every format's reader hands back: channels as stored, with samples read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError

MAX_FILE_BYTES = 50 * 10**9
MAX_SWEEPS = 100_000

CurrentSource = Literal["recorded", "protocol", "stimulus file"]


@dataclass(frozen=True)
class Trace:
    """One channel of one sweep. `read(start, stop)` gives those samples in the channel's unit."""

    samples: int
    rate_hz: float
    read: Callable[[int, int], Floats]


@dataclass(frozen=True)
class Command:
    """The current that the file says was sent, in pA: a trace a sweep, or None where unknown."""

    source: CurrentSource
    traces: Sequence[Trace | None]


@dataclass(frozen=True)
class Channel:
    """`unit` is empty if the file gives none. `command` is called only if it is needed."""

    name: str
    unit: str
    traces: Sequence[Trace]
    command: Callable[[], Command | None] = lambda: None
    sweep_starts_s: Sequence[float] | None = None
    # Such a current was measured in another cell of the same file, not injected into this one.
    from_voltage_clamp: bool = False


@dataclass(frozen=True)
class RawRecording:
    """`clamp` is the amplifier's mode, if the file records it."""

    channels: Sequence[Channel]
    clamp: Literal["current", "voltage"] | None = None
    started_at: datetime | None = None
    stimulus_file: str | None = None


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: the file is truncated or damaged ({cause}). Copy it from the rig again."
    )


def require_few_sweeps(path: Path, sweeps: int) -> None:
    if sweeps > MAX_SWEEPS:
        raise InputError(
            f"{path}: {sweeps:,} sweeps are past the limit of {MAX_SWEEPS:,}. Split the file."
        )


def tidy_rate(rate_hz: float, uncertainty: float = 2e-7) -> float:
    """The roundest rate within a relative `uncertainty`; the default is that of a float32."""
    for digits in (-3, -2, -1, 0):
        if abs(round(rate_hz, digits) - rate_hz) <= uncertainty * rate_hz:
            return float(round(rate_hz, digits))
    return float(rate_hz)
