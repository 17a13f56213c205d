"""Patchmaster's text export: for each sweep a heading, a row of titles, and a table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from bioiface.base.files import detect_encoding
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace, damaged, require_few_sweeps
from bioiface.readers.series import Series, chosen_series
from bioiface.readers.text.clock import sampling_rate_hz
from bioiface.readers.text.layout import find_layout, holds_data
from bioiface.readers.text.table import (
    RowParser,
    Table,
    read_line_chunks,
    require_whole_last_number,
)
from bioiface.readers.units import seconds_per, unit_in_title

_HEADING = re.compile(r'[\s"]*(?:Series|Sweep|Trace)[_ ](\d{1,9})_(\d{1,9})(?:_(\d{1,9}))?', re.I)
_OPENING = re.compile(
    r'^[\s"]*(?:Sweep|Trace)[_ ]\d+_\d+_\d+.*[\r\n]+[\s",;]*(?:Index|Time)', re.M | re.I
)
_LINES_TO_SNIFF = 80


@dataclass
class _Block:
    """The rows of a table that one heading stands over."""

    sweep: tuple[int, ...]
    table: Table
    first: int
    end: int


class PatchmasterTextReader(Reader):
    name = "patchmaster-text"
    has_series = True

    def recognises(self, path: Path, head: bytes) -> bool:
        text = head[:4000].decode(detect_encoding(head), errors="replace")
        return bool(_OPENING.search(text.replace("\r", "\n")))

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        blocks = _read_blocks(path)
        chosen = chosen_series(path, [Series(each.sweep[:2]) for each in blocks], options.series)
        signals: dict[str, dict[tuple[int, ...], Trace]] = {}
        for block in blocks:
            if Series(block.sweep[:2]) not in chosen:
                continue
            rate_hz = options.rate_hz
            # Each trace follows its own column of time.
            for column, title in enumerate(block.table.titles):
                if seconds_per(unit_in_title(title)):
                    rate_hz = sampling_rate_hz(block.table, column, [(block.first, block.end)])
                elif rate_hz and title.lower() != "index":
                    trace = block.table.trace(column, block.first, block.end, rate_hz)
                    signals.setdefault(title, {})[block.sweep] = trace
        channels = [
            Channel(title, unit_in_title(title), list(own.values()), sweep_ids=list(own))
            for title, own in signals.items()
        ]
        return RawRecording(channels)


def _read_blocks(path: Path) -> list[_Block]:
    blocks: list[_Block] = []
    # Sweeps with the same titles share a table.
    tables: dict[str, tuple[Table, RowParser]] = {}
    current = None
    for sweep, number, lines in _sections(path):
        if not blocks or sweep is not blocks[-1].sweep:
            titles = next((place for place, line in enumerate(lines) if holds_data(line)), 0)
            if sum(map(holds_data, lines[:_LINES_TO_SNIFF])) < 3:
                raise damaged(path, f"sweep {'_'.join(map(str, sweep))} has no samples")
            if lines[titles] not in tables:
                layout = find_layout(path, lines[:_LINES_TO_SNIFF], titles + 1)
                tables[lines[titles]] = Table(path, layout.titles), RowParser(path, layout)
            current = tables[lines[titles]]
            blocks.append(_Block(sweep, current[0], current[0].rows, current[0].rows))
            require_few_sweeps(path, len(blocks))
            lines, number = lines[titles + 1 :], number + titles + 1
        assert current
        table, parser = current
        parser.line = number
        table.append(parser.parse(lines))
        blocks[-1].end = table.rows
    if current:
        require_whole_last_number(path, lines[-40:], current[1].dialect)
    return blocks


def _sections(path: Path) -> Iterator[tuple[tuple[int, ...], int, list[str]]]:
    """Each sweep's lines, in one piece or several, with the number of the lines before them."""
    sweep: tuple[int, ...] | None = None
    held: list[str] = []
    number = 0
    for chunk in read_line_chunks(path):
        for heading, run in groupby(chunk, _HEADING.match):
            lines = list(run)
            if heading is None:
                held += lines
                continue
            if sweep:
                yield sweep, number, held
            number, held = number + len(held) + len(lines), []
            sweep = tuple(map(int, heading.groups())) if heading[3] else None
        # A chunk may end just after a heading, with too few rows to tell their layout by.
        if sweep and len(held) > 2 * _LINES_TO_SNIFF:
            yield sweep, number, held[:-_LINES_TO_SNIFF]
            number, held = number + len(held) - _LINES_TO_SNIFF, held[-_LINES_TO_SNIFF:]
    if sweep:
        yield sweep, number, held
