"""Axon Text Files: recordings that Clampfit exported, and stimulus files."""

import re
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.files import detect_encoding
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace, damaged
from bioiface.readers.text.clock import sampling_rate_hz, sweep_rows
from bioiface.readers.text.table import Table, read_line_chunks, read_table
from bioiface.readers.units import unit_in_title

_SIGNATURE = re.compile(r'[\s"]*ATF[\s",;]+\d')
_COUNTS = re.compile(r'[\s"]*(\d{1,6})[\s",;]+(\d{1,6})[\s",;]*', re.A)


class AtfReader(Reader):
    """A channel for each signal, whose columns are its sweeps."""

    name = "atf"

    def recognises(self, path: Path, head: bytes) -> bool:
        return bool(_SIGNATURE.match(head.decode(detect_encoding(head), errors="replace")))

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        records, table = _read_parts(path)
        if len(sweeps := sweep_rows(table, 0)) > 1:
            raise damaged(path, f"time starts over at row {sweeps[1][0] + 1:,} of the numbers")
        rate_hz, titles = sampling_rate_hz(table, 0, sweeps), table.titles[1:]
        signals = re.split(r'\t|"\s*[,;]?\s*"|;', records.get("Signals", ""))
        if len(signals) != len(titles):
            signals = [""] * len(titles)
        traces: dict[tuple[str, str], list[Trace]] = {}
        for column, (signal, title) in enumerate(zip(signals, titles, strict=True), 1):
            trace = table.trace(column, 0, table.rows, rate_hz)
            traces.setdefault((signal.strip(' "'), unit_in_title(title)), []).append(trace)
        try:
            starts_s = [float(ms) / 1e3 for ms in records.get("SweepStartTimesMS", "").split(",")]
        except ValueError:
            starts_s = []
        channels = [
            Channel(name, unit, own, sweep_starts_s=starts_s if len(starts_s) == len(own) else None)
            for (name, unit), own in traces.items()
        ]
        return RawRecording(channels)


def _read_parts(path: Path) -> tuple[dict[str, str], Table]:
    lines = next(read_line_chunks(path), [])
    filled = [place for place, line in enumerate(lines[:10_000]) if line.strip(' \t,;"')]
    if not filled or not _SIGNATURE.match(lines[filled[0]]):
        raise InputError(f"{path}: an ATF file starts with 'ATF 1.0'. Check that it is one.")
    counts = _COUNTS.fullmatch(lines[filled[1]][:200]) if len(filled) > 1 else None
    if not counts or len(filled) < int(counts[1]) + 5:
        raise damaged(path, "its header is incomplete, or no samples follow it")
    *record_lines, title_line = filled[2 : 3 + int(counts[1])]
    table = read_table(path, header_lines=title_line + 1)
    found, has_comments = len(table.titles), "comment" in lines[title_line].lower()
    if int(counts[2]) not in (found, found + has_comments) or found < 2:
        raise damaged(path, f"its header promises {counts[2]} columns, but it has {found}")
    records = (lines[place].partition("=") for place in record_lines)
    return {key.strip(' "'): value.strip(' \t",;') for key, _, value in records}, table
