"""A scan folder: sweep.json, cells.npz, and a file for each part, whole or not there at all."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import PositiveInt, TypeAdapter

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.scans.grid import Grid, Part
from bioiface.store.folder import FolderKind, HeldFolder, read_arrays, write_arrays
from bioiface.store.records import package_versions
from bioiface.tasks.loading import Outline, stored_protocol
from bioiface.tasks.task import Task

log = logging.getLogger(__name__)

FORMAT, FORMAT_VERSION = "bioiface sweep", 1
HEADER_FILE, CELLS_FILE, REPORT_FILE = "sweep.json", "cells.npz", "report.html"
_RESUME = "Repeat the scan's command with this folder as --out, and --resume."


@dataclass(frozen=True)
class ScanHeader:
    """sweep.json, written once. `code` is a digest of the code that decides the spikes."""

    protocol: dict[str, Any]
    rig: dict[str, Any]
    rate_hz: float
    cells: PositiveInt | None
    seeds: PositiveInt
    vary: dict[str, list[Any]]
    rows_per_part: PositiveInt
    code: str
    started_at: datetime
    outline: Outline | None = None
    versions: dict[str, str] = field(default_factory=package_versions)
    format: str = FORMAT
    format_version: int = FORMAT_VERSION


SCAN_FOLDER = FolderKind("scan", HEADER_FILE, TypeAdapter(ScanHeader), FORMAT, FORMAT_VERSION)


class Played(NamedTuple):
    """What a part's trials gave. Every array but the last starts with slots × rows × scales."""

    counts: Ints  # ... × windows
    latency_s: Floats  # ... × windows; from the window's start to its first spike, or NaN
    lowest_vm_mv: Floats
    spikes: Ints  # in the whole trial
    peak_samples: Ints  # of every spike, trial after trial


# In place of what was played stands the reason why the network could not make the stimulus.
Outcome = Played | str


class ScanFolder:
    def __init__(self, path: Path, held: HeldFolder | None = None) -> None:
        self._held = held
        if not (path / HEADER_FILE).is_file():
            raise InputError(f"{path}: not a scan folder: it has no {HEADER_FILE}. Check the name.")
        self.path, self.header = path, SCAN_FOLDER.read_header(path)
        protocol = stored_protocol(self.header.protocol, self.header.outline, path / HEADER_FILE)
        self.grid = Grid(protocol, self.header.vary, self.header.cells, self.header.seeds)

    def stimuli(self, protocol: int) -> Iterator[list[Part]]:
        return self.grid.stimuli(protocol, self.header.rows_per_part)

    def rows(self, part: Part) -> range:
        return range(self.grid.rows)[part.first_row :][: self.header.rows_per_part]

    def cells(self) -> dict[str, Floats]:
        """Each parameter and property, over the rows."""
        file = self._existing(self.path / CELLS_FILE)
        with contextlib.suppress(InputError):
            if "rheobase_pa" in (cells := read_arrays(file)):
                return cells
        raise InputError(f"{file}: the file is damaged. Move it away, and then: {_RESUME}")

    def read(self, part: Part) -> Outcome:
        file = self._existing(self._file(part))
        with contextlib.suppress(InputError, TypeError):
            arrays = read_arrays(file)
            if tuple(arrays.pop("part", part)) != part:
                raise InputError("it holds another part")
            if "problem" in arrays:
                return str(arrays["problem"])
            played = Played(**arrays)
            trials = (len(self.rows(part)), len(self.grid.scales_pa))
            if played.spikes.shape[1:] == trials:
                return played
        raise InputError(f"{file}: the file is damaged. To play its trials again: {_RESUME}")

    def missing(self) -> list[list[Part]]:
        """The parts that are absent or damaged, in groups that share their waveforms."""
        stimuli = itertools.chain(*map(self.stimuli, range(len(self.grid.protocols))))
        return [lacking for parts in stimuli if (lacking := list(filter(self._lacks, parts)))]

    def _lacks(self, part: Part) -> bool:
        with contextlib.suppress(InputError):
            self.read(part)
            return False
        if self._file(part).exists():
            log.warning("%s is damaged, so its trials are played again.", self._file(part))
        return True

    def write(self, part: Part, outcome: Outcome) -> None:
        arrays = {"problem": np.array(outcome)} if isinstance(outcome, str) else outcome._asdict()
        held = self._held or HeldFolder(self.path)
        write_arrays(held.file(_name(part)), arrays | {"part": np.array(part)})

    def _file(self, part: Part) -> Path:
        return self.path / _name(part)

    def _existing(self, file: Path) -> Path:
        if not file.exists():
            if self._held:
                self._held.file(file.name)  # says so if the folder has moved
            raise InputError(f"{self.path}: the scan is not finished. {_RESUME}")
        return file


def _name(part: Part) -> str:
    return f"parts/{'-'.join(map(str, part))}.npz"


@contextlib.contextmanager
def writing_scan(
    path: Path, header: ScanHeader | None, cells: Mapping[str, Floats], task: Task
) -> Iterator[ScanFolder]:
    """Start a scan with `header`, or go on with the one there, which keeps its own cells."""
    with SCAN_FOLDER.writing(path, header) as held:
        if not (path / CELLS_FILE).exists():
            task.keep_files(path)
            write_arrays(path / CELLS_FILE, cells)
        yield ScanFolder(path, held)
