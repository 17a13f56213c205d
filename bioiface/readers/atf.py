"""Axon Text Files: recordings that Clampfit exported, and stimulus files."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import require_file
from bioiface.readers.raw import MAX_FILE_BYTES, Channel, RawRecording, Trace, damaged
from bioiface.readers.text.clock import rate_from_step, sweep_rows, time_step
from bioiface.readers.text.columns import Columns
from bioiface.readers.text.table import read_line_chunks, read_table
from bioiface.readers.units import seconds_per, unit_in_title

_SIGNATURE = re.compile(r'[\s"]*ATF[\s",;]+\d')
_COUNTS = re.compile(r'[\s"]*(\d{1,6})[\s",;]+(\d{1,6})[\s",;]*', re.A)


@dataclass(frozen=True)
class AtfFile:
    """`titles` and `signals` have an entry for each trace, which is each column after time."""

    records: dict[str, str]
    titles: list[str]
    signals: list[str]
    rate_hz: float
    _columns: Columns

    @property
    def samples(self) -> int:
        return self._columns.rows

    def trace(self, index: int) -> Floats:
        return self._columns.read(1 + range(len(self.titles))[index], 0, self.samples)

    def as_raw(self) -> RawRecording:
        """A channel for each signal, whose traces are its sweeps."""
        traces: dict[tuple[str, str], list[Trace]] = {}
        for column, (signal, title) in enumerate(zip(self.signals, self.titles, strict=True), 1):
            trace = Trace(self.samples, self.rate_hz, partial(self._columns.read, column))
            traces.setdefault((signal, unit_in_title(title)), []).append(trace)
        return RawRecording(
            [
                Channel(name, unit, sweeps, sweep_starts_s=self._sweep_starts_s(len(sweeps)))
                for (name, unit), sweeps in traces.items()
            ]
        )

    def _sweep_starts_s(self, sweeps: int) -> list[float] | None:
        try:
            starts_ms = [float(ms) for ms in self.records.get("SweepStartTimesMS", "").split(",")]
        except ValueError:
            return None
        return [ms / 1e3 for ms in starts_ms] if len(starts_ms) == sweeps else None


def is_atf(text: str) -> bool:
    return bool(_SIGNATURE.match(text))


def read_atf(path: Path) -> AtfFile:
    """Read a recording or a stimulus file. Values are as written, in the units of the titles."""
    require_file(path, MAX_FILE_BYTES)
    lines = next(read_line_chunks(path), [])
    filled = [place for place, line in enumerate(lines[:10_000]) if line.strip(' \t,;"')]
    if not filled or not is_atf(lines[filled[0]]):
        raise InputError(f"{path}: an ATF file starts with 'ATF 1.0'. Check that it is one.")
    counts = _COUNTS.fullmatch(lines[filled[1]][:200]) if len(filled) > 1 else None
    if not counts or len(filled) < int(counts[1]) + 5:
        raise damaged(path, "its header is incomplete, or no samples follow it")
    record_lines = [lines[place] for place in filled[2 : 2 + int(counts[1])]]
    table = read_table(path, header_lines=filled[2 + int(counts[1])] + 1)
    columns, titles = table.columns, table.titles[1:]
    has_comments = "comment" in lines[filled[2 + int(counts[1])]].lower()
    if int(counts[2]) not in (columns.count, columns.count + has_comments) or not titles:
        raise damaged(path, f"its header promises {counts[2]} columns, but it has {columns.count}")
    records = {}
    for line in record_lines:
        key, _, value = line.partition("=")
        records[key.strip(' "')] = value.strip(' \t",;')
    signals = [
        name.strip(' "') for name in re.split(r'\t|"\s*[,;]?\s*"|;', records.get("Signals", ""))
    ]
    if len(signals) != len(titles):
        signals = [""] * len(titles)
    step, uncertainty = time_step(path, columns, 0, _one_sweep(path, columns))
    rate_hz = rate_from_step(path, step, uncertainty, seconds_per(unit_in_title(table.titles[0])))
    return AtfFile(records, titles, signals, rate_hz, columns)


def _one_sweep(path: Path, columns: Columns) -> list[tuple[int, int]]:
    sweeps = sweep_rows(path, columns, 0)
    if len(sweeps) > 1:
        raise damaged(path, f"time starts over at row {sweeps[1][0] + 1:,} of the numbers")
    return sweeps
