"""What a run folder says about itself. These classes are the stored format: only add to them.

The entries go in the journal: JSON lines, each with a checksum, that survive a crash mid-line.
"""

import logging
import os
import platform
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

from bioiface.base.files import patiently, require_file, write_error
from bioiface.ephys.quality import Finding
from bioiface.tasks.loading import Outline
from bioiface.tasks.trial import Trial

log = logging.getLogger(__name__)

MAX_JOURNAL_BYTES = 2_000_000_000
_LINE = re.compile(rb'\{"crc32": "([0-9a-f]{8})", "data": (.*)\}\s*', re.DOTALL)
FORMAT = "bioiface run"
FORMAT_VERSION = 1
_PACKAGES = ("bioiface", "numpy", "scipy", "brian2", "numba", "neo", "nidaqmx", "pyserial")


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
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Handover:
    """A spike, and the input that it applied to the network. Times from the trial's start."""

    spike_s: float
    input_s: float

    @property
    def latency_s(self) -> float:
        return self.input_s - self.spike_s


@dataclass(frozen=True)
class TrialRecord:
    """One attempt at a trial. `start_s` counts from the run's `started_at`."""

    trial: Trial
    start_s: float
    spike_times_s: tuple[float, ...]
    rest_mv: float | None
    min_vm_mv: float | None
    findings: tuple[Finding, ...] = ()
    bias_pa: float = 0.0
    handovers: tuple[Handover, ...] = ()
    file: str = ""
    samples: int = 0
    entry: Literal["trial"] = "trial"

    @property
    def rejected(self) -> bool:
        return any(finding.rejects for finding in self.findings)


@dataclass(frozen=True)
class ProbeRecord:
    """A sweep that is never scored: a health pulse, or a step of calibration."""

    purpose: Literal["health", "calibration"]
    start_s: float
    # For a health pulse: rest_mv, input_resistance_mohm, tau_ms and noise_mv, where measurable.
    measures: dict[str, float]
    file: str = ""
    samples: int = 0
    entry: Literal["probe"] = "probe"


@dataclass(frozen=True)
class Decision:
    """Something that the runner chose, and why."""

    at_s: float
    action: str
    reason: str
    values: dict[str, float] = field(default_factory=dict)
    entry: Literal["decision"] = "decision"


@dataclass(frozen=True)
class Ending:
    """How a sitting ended. A resumed run has several, and a killed one lacks its last."""

    status: Literal["complete", "interrupted", "failed"]
    reason: str = ""
    entry: Literal["ending"] = "ending"


Entry = TrialRecord | ProbeRecord | Decision | Ending


def append_line(path: Path, data: bytes) -> None:
    """Add one JSON value. It is on the disk when this returns."""
    line = b'{"crc32": "%08x", "data": %s}\n' % (zlib.crc32(data), data)
    try:
        with patiently(lambda: path.open("ab")) as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise write_error(path, error) from error


def read_lines(path: Path) -> Iterator[bytes]:
    """The JSON values that are whole. A last line that a crash cut short is passed over."""
    if not path.exists():
        return
    require_file(path, MAX_JOURNAL_BYTES)
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if (data := _checked(line)) is not None:
                yield data
            elif line.endswith(b"\n") and line.strip():
                log.warning(
                    "%s: line %d is damaged, and what it held is left out. "
                    "Restore the file from a copy if you have one.",
                    path,
                    number,
                )


def mend_last_line(path: Path) -> None:
    """Before appending after a crash: end the last line if it is whole, or else drop it."""
    if not path.exists():
        return
    try:
        with patiently(lambda: path.open("rb+")) as file:
            last = b""
            for line in file:
                last = line
            if last.endswith(b"\n"):
                return
            if _checked(last) is None:
                file.truncate(file.tell() - len(last))
            else:
                file.write(b"\n")
    except OSError as error:
        raise write_error(path, error) from error


def _checked(line: bytes) -> bytes | None:
    match = _LINE.fullmatch(line.removeprefix(b"\xef\xbb\xbf"))
    return match[2] if match and int(match[1], 16) == zlib.crc32(match[2]) else None
