"""Reads a table of numbers from text, however it was saved, without holding the text in memory."""

import csv
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.text import SNIFF_BYTES, detect_encoding
from bioiface.io.recordings.columns import Columns
from bioiface.io.recordings.raw import damaged

log = logging.getLogger(__name__)

MAX_COLUMNS = 20_000
_CHUNK_CHARS = 1 << 21
_MAX_HEADER_LINES = 2000
_ROWS_TO_SNIFF = 40
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf)", re.I | re.A)
_MISSING = ("", "na", "n/a", "#n/a", "null")
_LOOKALIKES = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}


@dataclass(frozen=True)
class Table:
    """`header` is every line above the numbers. Columns of text are left out of the rest."""

    header: list[str]
    titles: list[str]
    columns: Columns


@dataclass(frozen=True)
class _Dialect:
    """A `delimiter` of None is any run of spaces and tabs."""

    delimiter: str | None
    decimal: str

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return [field.strip() for field in line.split(self.delimiter)]
        if self.delimiter is None:
            line = " ".join(line.split())
        try:
            fields = next(
                csv.reader([line], delimiter=self.delimiter or " ", skipinitialspace=True)
            )
        except csv.Error:
            return [line]
        return [field.strip() for field in fields]

    def number(self, field: str) -> float | None:
        if self.decimal == ",":
            field = field.replace(",", ".")
        return float(field) if _NUMBER.fullmatch(field) else None

    def numeric(self, line: str) -> list[int]:
        fields = self.split(line)
        return [place for place, field in enumerate(fields) if self.number(field) is not None]


# In order of preference. A comma is a decimal mark only where it cannot be the delimiter.
_DIALECTS = [
    _Dialect(delimiter, decimal) for delimiter in ("\t", ";", "|", None, ",") for decimal in ".,"
]


def read_table(path: Path, header_lines: int | None = None) -> Table:
    """The header ends where the numbers start, unless `header_lines` says where."""
    chunks = read_line_chunks(path)
    lines = next(chunks, [])
    dialect, numeric = _sniff(path, lines[header_lines or 0 :])
    if header_lines is None:
        header_lines = _count_header_lines(path, lines, dialect, numeric)
    header, body = lines[:header_lines], lines[header_lines:]
    width = len(dialect.split(next(line for line in body if dialect.numeric(line) == numeric)))
    if width > MAX_COLUMNS:
        raise InputError(
            f"{path}: {width:,} columns are past the limit of {MAX_COLUMNS:,}. "
            "Save one sample a row."
        )
    parser = _RowParser(path, dialect, numeric, width, line=header_lines)
    columns, tail = Columns(len(numeric)), body
    for chunk in chain([body], chunks):
        try:
            columns.append(parser.parse(chunk))
        except OSError as error:
            raise InputError(
                f"{path}: a large text file needs about its own size free in the temporary "
                f"folder ({error.strerror}). Free some space."
            ) from None
        tail = [*tail[-_ROWS_TO_SNIFF:], *chunk][-_ROWS_TO_SNIFF:]
    _require_whole_last_number(path, tail, dialect)
    return Table(header, _titles(header, dialect, numeric, width), columns)


def read_line_chunks(path: Path) -> Iterator[list[str]]:
    """The file's lines, many at a time. The very last is '' if the file ends with a line break."""
    with path.open("rb") as binary:
        encoding = detect_encoding(binary.read(SNIFF_BYTES))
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


def _sniff(path: Path, lines: list[str]) -> tuple[_Dialect, list[int]]:
    """The dialect that leaves the least text among the numbers, and the columns that hold them."""
    lines = [line for line in lines[: 2 * _MAX_HEADER_LINES] if _holds_data(line)]
    rows = lines[-min(_ROWS_TO_SNIFF, len(lines) // 2 + 1) :]
    rows = rows[: max(3, 100_000 // len(rows[0]))] if rows else rows
    best: tuple[int, _Dialect, list[int]] | None = None
    for dialect in _DIALECTS:
        found = [dialect.numeric(row) for row in rows]
        numeric = max(found, key=found.count, default=[])
        # Characters read as numbers: splitting at a decimal comma loses one.
        score = sum(
            len(field)
            for row in rows
            for field in dialect.split(row)
            if dialect.number(field) is not None
        )
        if numeric and (best is None or score > best[0]):
            best = score, dialect, numeric
    if best is None:
        raise InputError(
            f"{path}: this is neither a table of numbers nor a format that bioiface reads "
            "(ABF, ATF, NWB, Igor, WinWCP, AxoGraph, Spike2). Export it as one of those."
        )
    return best[1], best[2]


def _holds_data(line: str) -> bool:
    return bool(line.strip(' \t,;|"\0')) and not line.lstrip().startswith(("#", "%", "//"))


def _count_header_lines(path: Path, lines: list[str], dialect: _Dialect, numeric: list[int]) -> int:
    for count, line in enumerate(lines[:_MAX_HEADER_LINES]):
        if _holds_data(line) and dialect.numeric(line) == numeric:
            # pandas and Igor title unnamed columns 0, 1, 2...
            fields = [field for field in dialect.split(line) if field]
            numbered = len(fields) > 1 and fields == [str(place) for place in range(len(fields))]
            later = lines[count + 1 : count + _ROWS_TO_SNIFF]
            if not (numbered and any(dialect.numeric(row) == numeric for row in later)):
                return count
    raise InputError(
        f"{path}: no row of numbers in the first {_MAX_HEADER_LINES:,} lines. Shorten the header."
    )


def _titles(header: list[str], dialect: _Dialect, numeric: list[int], width: int) -> list[str]:
    """The last one or two header lines that have a field a column: names, then perhaps units."""
    rows = []
    for line in [line for line in header if line.strip(' \t,;|"')][:-3:-1]:
        line = line.lstrip("#% ")
        fields = dialect.split(line)
        if dialect.delimiter is None or len(fields) == 1 < width:
            # Spaces may also stand between a name and its unit.
            fields = re.findall(r'"[^"]*"|[^\s,;]+(?: ?[(\[][^()\[\]]{0,20}[)\]])?', line)
        # R's write.table gives its column of row names no title.
        if len(fields) == width - 1 == numeric[-1]:
            fields = ["", *fields]
        if len(fields) <= numeric[-1] or any(fields[width:]):
            break
        rows.append([fields[place].strip('"') for place in numeric])
    if not rows:
        return [""] * len(numeric)
    is_units = len(rows) == 2 and all(rows[1]) and all(len(unit) <= 4 for unit in rows[0])
    if is_units and any(unit.strip("()[]").lower() in ("s", "ms", "mv") for unit in rows[0]):
        return [f"{name} ({unit.strip('()[]')})" for unit, name in zip(*rows, strict=True)]
    return rows[0]


@dataclass
class _RowParser:
    path: Path
    dialect: _Dialect
    numeric: list[int]
    width: int
    line: int
    warned: bool = False

    def parse(self, lines: list[str]) -> Floats:
        rows = self._parse_quickly(lines)
        if rows is None:
            found = [self._parse_line(text, self.line + 1 + n) for n, text in enumerate(lines)]
            rows = np.array([row for row in found if row]).reshape(-1, len(self.numeric))
        self.line += len(lines)
        return rows

    def _parse_quickly(self, lines: list[str]) -> Floats | None:
        delimiter = self.dialect.delimiter
        if not any(line.strip() for line in lines[:2]):
            return None
        if self.dialect.decimal == "," != delimiter:
            lines = "\n".join(lines).replace(",", ".").split("\n")
        every = len(self.numeric) == self.width
        try:
            rows = np.loadtxt(
                lines,
                delimiter=delimiter,
                comments=None,
                quotechar='"',
                usecols=None if every else self.numeric,
                ndmin=2,
            )
        except ValueError:
            return None
        if every:
            return rows if rows.shape[1] == self.width else None
        even = delimiter and "".join(lines).count(delimiter) == len(rows) * (self.width - 1)
        return rows if even else None

    def _parse_line(self, text: str, line: int) -> list[float] | None:
        if not _holds_data(text):
            return None
        fields = self.dialect.split(text)
        if not self.dialect.numeric(text) and not re.fullmatch(r"[-+.,eE\s]+", text):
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


def _require_whole_last_number(path: Path, tail: list[str], dialect: _Dialect) -> None:
    """A last line with no line break is cut if it lacks the decimals that all others have."""
    if len(tail) < 10 or not _holds_data(tail[-1]) or not dialect.numeric(tail[-1]):
        return
    fields = [dialect.split(line)[-1] for line in tail if _holds_data(line)]
    *others, last = (len(field.partition(dialect.decimal)[2]) for field in fields)
    if len(set(fields[:-1])) > 3 and len(set(others)) == 1 and last < others[0]:
        raise damaged(path, f"its last line stops in the middle of a number: {tail[-1][-40:]!r}")
