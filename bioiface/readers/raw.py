"""The contract of a file format: a `Reader`, and the channels that it hands back as stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.quality import Finding
from bioiface.readers.options import ReadOptions

MAX_FILE_BYTES = 50 * 10**9
MAX_SWEEPS = 100_000

CurrentSource = Literal["recorded", "protocol", "stimulus file"]


@dataclass(frozen=True)
class Trace:
    """One channel of one sweep. `read(start, stop)` gives those samples in the channel's unit.

    Parameters
    ----------
    samples : int
    rate_hz : float
    read : callable

    Examples
    --------
    >>> bioiface.Trace.of(np.full(5000, -65.0), rate_hz=10_000).read(0, 2)
    array([-65., -65.])
    """

    samples: int
    rate_hz: float
    read: Callable[[int, int], Floats]

    @classmethod
    def of(cls, values: Any, rate_hz: float) -> "Trace":
        """The trace of a 1-D array, in memory or mapped from a file."""

        # Damage can leave a signalling NaN, which is reported later as any NaN is.
        @np.errstate(invalid="ignore")
        def read(start: int, stop: int) -> Floats:
            return np.asarray(values[start:stop].astype(float))

        return cls(len(values), rate_hz, read)

    def scaled(self, factor: float) -> "Trace":
        """This trace times `factor`."""
        if factor == 1:
            return self
        return replace(self, read=lambda start, stop: factor * self.read(start, stop))


# The current that a file says was sent, in pA: a trace a sweep, or None where it is unknown.
Command = tuple[CurrentSource, Sequence[Trace | None]]


class UnknownCurrentError(Exception):
    """Raised in place of a `Command`, with the reason and any fix."""


@dataclass(frozen=True)
class Channel:
    """One signal of a file, with a `Trace` a sweep. `unit` is as the file spells it, or empty.

    Parameters
    ----------
    name, unit : str
    traces : sequence of Trace
    command : callable, optional
        Gives the current that the file says was sent. It is called only if that is needed.
    sweep_starts_s : sequence of float, optional

    Examples
    --------
    >>> first, second = (bioiface.Trace.of(row, 10_000) for row in np.full((2, 500), -65.0))
    >>> vm = bioiface.Channel("soma", "mV", [first, second], sweep_starts_s=[0.0, 5.0])
    """

    name: str
    unit: str
    traces: Sequence[Trace]
    command: Callable[[], Command | None] = lambda: None
    sweep_starts_s: Sequence[float] | None = None
    # Such a current was measured in another cell of the same file, not injected into this one.
    from_voltage_clamp: bool = False
    # Where channels may hold different sweeps, these pair a sweep's Vm with its current.
    sweep_ids: Sequence[Hashable] | None = None
    # Where each sweep was judged as it was recorded, what was found then.
    findings: Sequence[Sequence[Finding]] | None = None


@dataclass(frozen=True)
class RawRecording:
    """A file's channels in its own order. `clamp` is the amplifier's mode, if the file gives it.

    Parameters
    ----------
    channels : sequence of Channel
    clamp : "current", "voltage" or None
    started_at : datetime, optional
    stimulus_file : str, optional

    Examples
    --------
    >>> vm = bioiface.Channel("soma", "mV", [bioiface.Trace.of(np.full(500, -65.0), 10_000)])
    >>> raw = bioiface.RawRecording([vm], clamp="current")
    """

    channels: Sequence[Channel]
    clamp: Literal["current", "voltage"] | None = None
    started_at: datetime | None = None
    stimulus_file: str | None = None


class Reader(ABC):
    """A format of recordings. Finding Vm, converting units and the user's options are done for it.

    Attributes
    ----------
    name : str
        The name that it is registered under.
    marks, suffixes : tuple
        The bytes that its files may start with; and, if no reader recognises a file's content, the
        lower-case suffixes that it takes.
    max_bytes : int
        A larger file is refused.
    has_series : bool
        Whether `read` heeds `options.series`.

    Examples
    --------
    >>> @bioiface.register
    ... class Npy(bioiface.Reader):
    ...     name, suffixes = "npy", (".npy",)
    ...
    ...     def read(self, path, options):
    ...         vm = bioiface.Trace.of(np.load(path), rate_hz=20_000)
    ...         return bioiface.RawRecording([bioiface.Channel("Vm", "mV", [vm])])
    """

    name: str
    marks: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()
    max_bytes: int = MAX_FILE_BYTES
    has_series: bool = False

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether a file whose first 64 kB are `head` is surely of this format."""
        return head.startswith(self.marks)

    def recognises_folder(self, path: Path) -> bool:
        """Whether a folder is one recording of this format."""
        return False

    @abstractmethod
    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        """Every channel of the file. Raise InputError with the cause if there can be none."""


def listed_channels(channels: Sequence[Channel]) -> str:
    listed = [
        f"{index} '{channel.name[:30]}' ({channel.unit[:12] or 'no unit'})"
        for index, channel in enumerate(channels[:8])
    ]
    return ", ".join(listed) + (", ..." if len(channels) > 8 else "")


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: the file is truncated or damaged ({cause}). Copy it from the rig again."
    )


@contextmanager
def parsing(path: Path, what: str) -> Iterator[None]:
    """A library raises whatever the bytes lead it to, from struct.error to AssertionError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: it cannot be {what} ({str(error)[:120] or type(error).__name__}). Either it "
            "is truncated, so copy it from the rig again; or it is a kind that bioiface does not "
            "know, so export it in another format."
        ) from error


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
