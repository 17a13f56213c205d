"""Works out how a table was saved: its delimiter, decimal mark, header and columns of numbers."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.registry import READERS
from bioiface.readers.units import unit_in_title

MAX_COLUMNS = 20_000
_MAX_HEADER_LINES = 2000
_ROWS_TO_SNIFF = 40
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf)", re.I | re.A)
# A spreadsheet's errors, such as #DIV/0! and #N/A, are not comments.
_COMMENT = re.compile(r"\s*(?:%|//|#(?![A-Z/0]+[!?]|N/A))")
# As in (69.2), 69.2-, 69.2 mV or 1,069.2.
_DRESSED_NUMBER = re.compile(r"\(?[-+]?[\d., ]{1,30} ?[)a-zµμ%-]{0,3}", re.I)


@dataclass(frozen=True)
class Dialect:
    """A `delimiter` of None is any run of spaces and tabs."""

    delimiter: str | None
    decimal: str

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return [field.strip() for field in line.split(self.delimiter)]
        if self.delimiter is None:
            line = " ".join(line.split())
        try:
            (fields,) = csv.reader([line], delimiter=self.delimiter or " ", skipinitialspace=True)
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
    Dialect(delimiter, decimal) for delimiter in ("\t", ";", "|", None, ",") for decimal in ".,"
]


@dataclass(frozen=True)
class Layout:
    """A row has `width` fields. `numeric` and `titles` are for those that hold numbers."""

    dialect: Dialect
    header_lines: int
    width: int
    numeric: list[int]
    titles: list[str]


def find_layout(path: Path, lines: list[str], header_lines: int | None) -> Layout:
    """From the opening lines. The header ends where numbers start, unless told where."""
    dialect, numeric = _sniff(path, lines[header_lines or 0 :])
    typical = next(
        dialect.split(line)
        for line in lines[header_lines or 0 :][: 2 * _MAX_HEADER_LINES][::-1]
        if dialect.numeric(line) == numeric
    )
    if len(typical) > MAX_COLUMNS:
        raise InputError(
            f"{path}: {len(typical):,} columns are past the limit of {MAX_COLUMNS:,}. "
            "Save one sample a row."
        )
    for place, field in enumerate(typical):
        if place not in numeric and _DRESSED_NUMBER.fullmatch(field) and re.search(r"\d", field):
            raise InputError(
                f"{path}: column {place + 1} holds values such as {field!r}. Save them as plain "
                "numbers, with a leading minus sign and no unit or thousands separator."
            )
    if header_lines is None:
        header_lines = _count_header_lines(path, lines, dialect, numeric, len(typical))
    # A column may run out before the rows that were sniffed.
    first_row = next(filter(holds_data, lines[header_lines:]))
    shorter = [place for place in dialect.numeric(first_row) if typical[place : place + 1] == [""]]
    numeric = sorted([*numeric, *shorter])
    titles = _titles(lines[:header_lines], dialect, numeric, len(typical))
    return Layout(dialect, header_lines, len(typical), numeric, titles)


def _sniff(path: Path, lines: list[str]) -> tuple[Dialect, list[int]]:
    """The dialect that leaves the least text among the numbers, and the columns that hold them."""
    lines = [line for line in lines[: 2 * _MAX_HEADER_LINES] if holds_data(line)]
    rows = lines[-min(_ROWS_TO_SNIFF, len(lines) // 2 + 1) :]
    rows = rows[: max(3, 100_000 // len(rows[0]))] if rows else rows
    best: tuple[int, Dialect, list[int]] | None = None
    for dialect in _DIALECTS:
        found = [dialect.numeric(row) for row in rows]
        numeric = max(found, key=found.count, default=[])
        # Characters read as numbers: splitting at a decimal comma loses one.
        fields = [field for row in rows for field in dialect.split(row)]
        score = sum(len(field) for field in fields if dialect.number(field) is not None)
        if numeric and (best is None or score > best[0]):
            best = score, dialect, numeric
    if best is None:
        raise unknown_format(path, "neither a table of numbers nor a format that bioiface reads")
    return best[1], best[2]


def unknown_format(path: Path, problem: str) -> InputError:
    return InputError(
        f"{path}: this is {problem} ({', '.join(READERS)}). "
        "Export it as one of those; save a spreadsheet as CSV."
    )


def holds_data(line: str) -> bool:
    return bool(line.strip(' \t,;|"\0')) and not _COMMENT.match(line)


def _count_header_lines(
    path: Path, lines: list[str], dialect: Dialect, numeric: list[int], width: int
) -> int:
    opening = [(at, line) for at, line in enumerate(lines[:_MAX_HEADER_LINES]) if holds_data(line)]
    whole = (n for n, (_, line) in enumerate(opening) if {*numeric} <= {*dialect.numeric(line)})
    if (first := next(whole, None)) is None:
        raise InputError(
            f"{path}: no row of numbers in the first {_MAX_HEADER_LINES:,} lines. "
            "Shorten the header."
        )
    # pandas titles unnamed columns 0, 1, 2...
    fields = [field for field in dialect.split(opening[first][1]) if field]
    if len(fields) > 1 and fields == [*map(str, range(len(fields)))] and opening[first + 1 :]:
        return opening[first + 1][0]
    while first and _is_spoilt_row(opening[first - 1][1], dialect, numeric, width):
        first -= 1
    return opening[first][0]


def _is_spoilt_row(line: str, dialect: Dialect, numeric: list[int], width: int) -> bool:
    """A first row with a bad cell must not pass for a title: every time would shift."""
    fields, found = dialect.split(line), dialect.numeric(line)
    if len(fields) != width or 2 * len(found) < len(numeric):
        return False
    return numeric[0] in found or any(dialect.decimal in fields[place] for place in found)


def _titles(header: list[str], dialect: Dialect, numeric: list[int], width: int) -> list[str]:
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
    units = [unit.strip("()[]-") for unit in rows[0]]
    if is_units and any(unit.lower() in ("s", "ms", "mv", "") for unit in units):
        return [
            name if unit_in_title(name) or not unit else f"{name} ({unit})"
            for unit, name in zip(units, rows[1], strict=True)
        ]
    return rows[0]
