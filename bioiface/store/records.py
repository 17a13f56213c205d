"""What a run folder says about itself. These classes are the stored format: only add to them.

The entries go in the journal: JSON lines, each with a checksum, that survive a crash mid-line.
"""

import os
import platform
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import numpy as np
from isal import isal_zlib

from bioiface.base.arrays import Floats
from bioiface.base.files import patiently, refuse_archive, require_file, write_error
from bioiface.ephys.quality import Finding
from bioiface.tasks.loading import Outline
from bioiface.tasks.trial import Trial

MAX_JOURNAL_BYTES = 2_000_000_000
_LINE = re.compile(rb'\{"crc32": "([0-9a-f]{8})", "data": (.*)\}\s*', re.DOTALL)
FORMAT = "bioiface run"
FORMAT_VERSION = 2
DROPPED = "drop cell"  # the decision by which one of several cells leaves a run
_PACKAGES = ("bioiface", "numpy", "scipy", "brian2", "numba", "neo", "nidaqmx", "pyserial")


# The keys of [amplifier] as they held for a sweep, and whatever the amplifier itself reported.
AmplifierState = dict[str, bool | float | str]


def amplifier_state(rig: Mapping[str, Any]) -> AmplifierState:
    """What a rig's settings say of its amplifier. Clampex's have no table for it."""
    flat = {key: rig.get(key) for key in ("holding_pa", "junction_potential_mv")}
    given = rig["amplifier"] if isinstance(rig.get("amplifier"), Mapping) else flat
    return {key: value for key, value in given.items() if isinstance(value, int | float | str)}


def extra_trace(name: str) -> str:
    """What a further input is called among a sweep's traces."""
    return f"extra_{name}"


def checksum(traces: Mapping[str, Floats]) -> str:
    """CRC-32 of the float32 samples of each trace, in the order of their names."""
    crc = 0
    for name in sorted(traces):
        crc = isal_zlib.crc32(np.ascontiguousarray(traces[name], "<f4").data, crc)
    return f"{crc:08x}"


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        for installed in metadata.distributions(name=name):
            versions.setdefault(name, installed.version)
    return versions


@dataclass(frozen=True)
class Header:
    """run.json, written once. `protocol` and `rig` are resolved: every default is filled in."""

    protocol: dict[str, Any]
    rig: dict[str, Any]
    cell: Literal["model", "living"]
    rate_hz: float
    planned_trials: int
    planned_sets: int
    started_at: datetime
    outline: Outline | None = None  # of a lab's task, so that the run opens without it
    versions: dict[str, str] = field(default_factory=package_versions)
    format: str = FORMAT
    electrodes: tuple[dict[str, Any], ...] = ()  # with several cells, each as a rig of one
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Handover:
    """A spike, and the input that it applied to the network. Times from the trial's start."""

    spike_s: float
    input_s: float

    @property
    def latency_s(self) -> float:
        return self.input_s - self.spike_s


@dataclass(frozen=True, kw_only=True)
class SweepRecord:
    """What is known of every stored sweep. A sitting lasts from a start or a resume to a stop."""

    file: str = ""
    samples: int = 0
    checksum: str = ""
    electrode: int = 1
    sitting: int = 1
    amplifier: AmplifierState = field(default_factory=dict, hash=False)
    # The unit of each further input that was recorded, by its name.
    extra: dict[str, str] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class TrialRecord(SweepRecord):
    """One attempt at a trial. `start_s` counts from the run's `started_at`."""

    trial: Trial
    start_s: float
    spike_times_s: tuple[float, ...]
    rest_mv: float | None
    min_vm_mv: float | None
    findings: tuple[Finding, ...] = ()
    bias_pa: float = 0.0
    handovers: tuple[Handover, ...] = ()
    entry: Literal["trial"] = "trial"

    @property
    def rejected(self) -> bool:
        return any(finding.rejects for finding in self.findings)


@dataclass(frozen=True)
class ProbeRecord(SweepRecord):
    """A sweep that is never scored: a health pulse, or a step of calibration."""

    purpose: Literal["health", "calibration"]
    start_s: float
    # For a health pulse: rest_mv, input_resistance_mohm, tau_ms and noise_mv, where measurable.
    measures: dict[str, float]
    entry: Literal["probe"] = "probe"


@dataclass(frozen=True)
class Decision:
    """Something that the runner chose, and why."""

    at_s: float
    action: str
    reason: str
    values: dict[str, float] = field(default_factory=dict)
    entry: Literal["decision"] = "decision"
    electrode: int = 1


@dataclass(frozen=True)
class Ending:
    """How a sitting ended. A resumed run has several, and a killed one lacks its last."""

    status: Literal["complete", "interrupted", "failed"]
    reason: str = ""
    entry: Literal["ending"] = "ending"


@dataclass(frozen=True)
class Note:
    """What the experimenter wrote. `at_s` is when it happened, which may be long before."""

    at_s: float
    text: str
    written: datetime | None = None
    entry: Literal["note"] = "note"


@dataclass(frozen=True)
class Rejection:
    """The sweep in `file` is rejected by hand, or with `undo` is so no longer."""

    at_s: float
    file: str
    reason: str
    written: datetime
    undo: bool = False
    entry: Literal["rejection"] = "rejection"


Entry = TrialRecord | ProbeRecord | Decision | Ending
# What a person adds. It has a journal of its own, which a second process may write to.
Remark = Note | Rejection


def as_line(data: bytes) -> bytes:
    return b'{"crc32": "%08x", "data": %s}\n' % (zlib.crc32(data), data)


def append_line(path: Path, data: bytes, sync: bool = True) -> None:
    """Add one JSON value. With `sync`, it is on the disk when this returns."""
    try:
        with patiently(lambda: path.open("ab")) as file:
            file.write(as_line(data))
            file.flush()
            if sync:
                os.fsync(file.fileno())
    except OSError as error:
        raise write_error(path, error) from error


def read_lines(path: Path, damaged: list[int] | None = None) -> Iterator[bytes]:
    """The JSON values that are whole. The numbers of the other lines are added to `damaged`.

    A last line that a crash cut short is passed over.
    """
    if not path.exists():
        return
    require_file(path, MAX_JOURNAL_BYTES)
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if (data := _checked(line)) is not None:
                yield data
            elif damaged is not None and line.strip() and not _is_cut_short(line):
                damaged.append(number)


def mend_last_line(path: Path) -> None:
    """Before appending after a crash: drop a last line that was cut short, and end any other."""
    if not path.exists():
        return
    refuse_archive(path)
    try:
        with patiently(lambda: path.open("rb+")) as file:
            last = b"\n"
            for line in file:
                last = line
            if _is_cut_short(last) and _checked(last) is None:
                file.truncate(file.tell() - len(last))
            elif not last.endswith(b"\n"):
                file.write(b"\n")
    except OSError as error:
        raise write_error(path, error) from error


def _is_cut_short(line: bytes) -> bool:
    # After a power cut a file may end in zeros.
    return not line.endswith(b"\n") and b'{"crc32"'.startswith(line.rstrip(b"\0")[:8])


def _checked(line: bytes) -> bytes | None:
    match = _LINE.fullmatch(line.removeprefix(b"\xef\xbb\xbf"))
    return match[2] if match and int(match[1], 16) == zlib.crc32(match[2]) else None
