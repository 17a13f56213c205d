"""Reads a table of numbers from text, however it was saved, without holding the text in memory."""

import logging
import re
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import SNIFF_BYTES, detect_encoding
from bioiface.readers.raw import Trace, damaged
from bioiface.readers.text.layout import Dialect, Layout, find_layout, holds_data, unknown_format

log = logging.getLogger(__name__)

_CHUNK_CHARS = 1 << 21
_IN_MEMORY_BYTES, _VALUE_BYTES = 32 << 20, 8
_TAIL_LINES = 40
_MISSING = ("", "na", "n/a", "#n/a", "null")
_LOOKALIKES = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}


class Table:
    """A file's columns of numbers, kept on disk once they outgrow a little memory."""

    def __init__(self, path: Path, titles: list[str]) -> None:
        self.path, self.titles, self.rows = path, titles, 0
        self._block_starts = [0]
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Floats) -> None:
        try:
            self._file.write(np.asarray(rows, dtype=float).tobytes(order="F"))
        except OSError as error:
            raise InputError(
                f"{self.path}: a large text file needs about its own size free in the temporary "
                f"folder ({error.strerror}). Free some space."
            ) from None
        self.rows += len(rows)
        self._block_starts.append(self.rows)

    def read(self, column: int, start: int, stop: int) -> Floats:
        values, row = np.empty(stop - start), start
        while row < stop:
            block = bisect_right(self._block_starts, row)
            first, end = self._block_starts[block - 1 : block + 1]
            place = first * len(self.titles) + column * (end - first) + row - first
            self._file.seek(place * _VALUE_BYTES)
            self._file.readinto(values[row - start : end - start].data)
            row = end
        return values

    def trace(self, column: int, first: int, end: int, rate_hz: float) -> Trace:
        return Trace(end - first, rate_hz, lambda a, b: self.read(column, first + a, first + b))


def read_table(path: Path, header_lines: int | None = None) -> Table:
    """The header ends where the numbers start, unless `header_lines` says where."""
    chunks = read_line_chunks(path)
    lines = next(chunks, [])
    layout = find_layout(path, lines, header_lines)
    parser, body = RowParser(path, layout), lines[layout.header_lines :]
    table, tail = Table(path, layout.titles), body
    for chunk in chain([body], chunks):
        table.append(parser.parse(chunk))
        tail = [*tail[-_TAIL_LINES:], *chunk][-_TAIL_LINES:]
    require_whole_last_number(path, tail, layout.dialect)
    return table


def read_line_chunks(path: Path) -> Iterator[list[str]]:
    """The file's lines, many at a time. The very last is '' if the file ends with a line break."""
    with path.open("rb") as binary:
        encoding = detect_encoding(head := binary.read(SNIFF_BYTES))
    if "\0" in head.decode(encoding, errors="replace").rstrip("\0"):
        raise unknown_format(path, "not a format that bioiface reads")
    # Only titles can hold more than ASCII, and a number with a replaced byte is refused.
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(_CHUNK_CHARS):
            rest = file.readline(_CHUNK_CHARS)
            if len(rest) == _CHUNK_CHARS:
                raise InputError(f"{path}: a line is too long for a table. Save one sample a row.")
            text += rest
            for odd, plain in _LOOKALIKES.items():
                text = text.replace(odd, plain)
            yield (text[:-1] if rest.endswith("\n") else text).split("\n")


class RowParser:
    """numpy parses clean rows; only a chunk that it refuses is gone through line by line."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.dialect = path, layout.dialect
        self.numeric, self.width = layout.numeric, layout.width
        self.line, self.warned = layout.header_lines, False

    def parse(self, lines: list[str]) -> Floats:
        rows = self._parse_quickly(lines)
        if rows is None:
            found = [self._parse_line(text, self.line + 1 + n) for n, text in enumerate(lines)]
            rows = np.array([row for row in found if row]).reshape(-1, len(self.numeric))
        if self.width == 1 and len(rows) < len(lines):
            self._tell_of_gaps(lines)
        self.line += len(lines)
        return rows

    def _tell_of_gaps(self, lines: list[str]) -> None:
        """In a lone column, a spreadsheet saves an empty cell as an empty line."""
        filled = np.flatnonzero([bool(line.strip(' "')) for line in lines])
        steps = np.diff(filled)
        # Some programs end every line twice.
        if len(gaps := filled[:-1][steps > steps.min(initial=2)]):
            self._warn(self.line + 2 + gaps[0], "is empty, so the samples after it come earlier")

    def _parse_quickly(self, lines: list[str]) -> Floats | None:
        delimiter = self.dialect.delimiter
        if not any(line.strip() for line in lines[:2]):
            return None
        if self.dialect.decimal == "," != delimiter:
            lines = "\n".join(lines).replace(",", ".").split("\n")
        used = None if len(self.numeric) == self.width else self.numeric
        try:
            rows = np.loadtxt(
                lines, comments=None, delimiter=delimiter, usecols=used, ndmin=2, quotechar='"'
            )
        except ValueError:
            return None
        if used is None:
            return rows if rows.shape[1] == self.width else None
        even = delimiter and "".join(lines).count(delimiter) == len(rows) * (self.width - 1)
        return rows if even else None

    def _parse_line(self, text: str, line: int) -> list[float] | None:
        if not holds_data(text):
            return None
        fields = self.dialect.split(text)
        is_a_cell = text.strip().lower() in _MISSING and self.width == 1
        if not (is_a_cell or self.dialect.numeric(text) or re.fullmatch(r"[-+.,eE\s]+", text)):
            self._warn(line, f"holds no numbers and was skipped: {text.strip()[:40]!r}")
            return None
        if len(fields) <= self.numeric[-1]:
            raise damaged(self.path, f"line {line:,} has {len(fields)} of {self.width} columns")
        if any(fields[self.width :]):
            raise InputError(
                f"{self.path}: line {line:,} has {len(fields)} columns, not {self.width}: "
                f"{text.strip()[:60]!r}. Save the numbers without thousands separators."
            )
        return [self._parse_field(fields[place], line) for place in self.numeric]

    def _parse_field(self, field: str, line: int) -> float:
        if (value := self.dialect.number(field)) is not None:
            return value
        if field.lower() in _MISSING:
            self._warn(line, "has an empty cell, which was read as a missing sample")
            return np.nan
        raise InputError(
            f"{self.path}: line {line:,}: {field[:40]!r} is not a number with "
            f"'{self.dialect.decimal}' as its decimal mark. Correct the line or remove it."
        )

    def _warn(self, line: int, problem: str) -> None:
        if not self.warned:
            log.warning(
                "%s: line %d %s. Later such lines are not listed.", self.path, line, problem
            )
        self.warned = True


def require_whole_last_number(path: Path, tail: list[str], dialect: Dialect) -> None:
    """A last line with no line break is cut if it lacks the decimals that all others have."""
    if len(tail) < 10 or not holds_data(tail[-1]) or not dialect.numeric(tail[-1]):
        return
    fields = [dialect.split(line)[-1] for line in tail if holds_data(line)]
    *others, last = (len(field.partition(dialect.decimal)[2]) for field in fields)
    if len(set(fields[:-1])) > 3 and len(set(others)) == 1 and last < others[0]:
        raise damaged(path, f"its last line stops in the middle of a number: {tail[-1][-40:]!r}")
