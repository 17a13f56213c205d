"""A network's matrix as a protocol names it, and as a run's folder keeps it."""

import csv
import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.errors import InputError
from bioiface.base.files import read_text, require_file, write_atomically
from bioiface.cvnn.eigenmodes import checked_matrix, require_few_enough

MATRIX_FILE = "matrix.npy"
_MAX_BYTES = 120_000_000
# In a smaller matrix, a row of weights may well be rising whole numbers.
_FEWEST_LABELLED = 8


class Matrix:
    """Two are equal when their values are, wherever those came from.

    A stored one is read only when it is needed, so that its loss costs a run no score.
    """

    def __init__(self, sha256: str, source: np.ndarray | Path) -> None:
        self.sha256, self._source = sha256, source

    @property
    def is_read(self) -> bool:
        return not isinstance(self._source, Path)

    @property
    def values(self) -> np.ndarray:
        if isinstance(path := self._source, Path):
            if _digest(values := _read(path)) != self.sha256:
                raise InputError(f"{path}: has been changed. Restore it from a copy.")
            self._source = values
        return np.asarray(self._source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and self.sha256 == other.sha256

    def __hash__(self) -> int:
        return hash(self.sha256)

    def __repr__(self) -> str:
        return f"<Matrix {self.sha256[:12]}>"

    @classmethod
    def of(cls, given: Any, folder: Path) -> "Matrix":
        """From values, a file's name, or the digest by which a stored run names its copy."""
        if isinstance(given, Matrix):
            return given
        if isinstance(given, Mapping):
            return cls(str(given.get("sha256")), (folder / MATRIX_FILE).absolute())
        is_file = isinstance(given, str | Path)
        values = _read(folder / Path(given).expanduser()) if is_file else checked_matrix(given)
        return cls(_digest(values), values)

    def to_json(self) -> dict[str, str]:
        return {"file": MATRIX_FILE, "sha256": self.sha256}


def write_matrix(folder: Path, values: np.ndarray) -> None:
    content = io.BytesIO()
    np.save(content, values, allow_pickle=False)
    write_atomically(folder / MATRIX_FILE, content.getvalue())


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.data).hexdigest()


def _read(path: Path) -> np.ndarray:
    require_file(path, _MAX_BYTES)
    if path.suffix.lower() in (".npz", ".mat", ".xlsx", ".xls"):
        raise InputError(f"{path}: a matrix is read from .npy or CSV. Save it as one of those.")
    text = None if path.suffix.lower() == ".npy" else read_text(path, _MAX_BYTES)
    try:
        return checked_matrix(_load(path) if text is None else _parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _load(path: Path) -> np.ndarray:
    try:
        # Mapped, so that a header cannot claim more memory than the file holds.
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:
        raise InputError(f"not an array of numbers ({error}). Write it by numpy.save.") from None


def _parse(text: str) -> list[np.ndarray]:
    """A table of numbers, less any title, heading and column of names."""
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and line[0] != "#"]
    if not lines:
        raise InputError("the file holds no matrix. Give a row of weights for each node.")
    delimiter = next((mark for mark in ";\t," if mark in lines[-1]), " ")
    require_few_enough(max(2, len(lines[-1].replace(delimiter, " ").split()) - 1))
    try:
        rows = [_cells(line, delimiter) for line in lines]
    except csv.Error as error:
        raise InputError(f"not a table ({error}). Give a .npy or a CSV file.") from None
    if not any(row[-1] for row in rows if len(row) == len(rows[-1])) and len(rows[-1]) > 1:
        rows = [row[:-1] or row for row in rows]
    first = next((at for at, row in enumerate(rows) if not _is_heading(row, len(rows[-1]))), 0)
    rows = rows[first:]
    if len(rows) == len(rows[0]) + 1 and _counts(rows[0]):
        rows = rows[1:]
    names = [row[0] for row in rows]
    if len(rows) > _FEWEST_LABELLED and rows[0][1:] == names[1:] and _are_ids(names[1:]):
        if _is_number(names[0]):
            raise InputError(
                "its first row and column look like the nodes' numbers, and would be taken for "
                "weights. Empty the first cell, or save true weights as .npy."
            )
        rows = [row[1:] for row in rows[1:]]
    elif not any(map(_is_number, names)) or (
        len(rows[0]) == len(rows) + 1 and first and _counts(names)
    ):
        rows = [row[1:] for row in rows]
    return [_numbers(row, number) for number, row in enumerate(rows, start=1)]


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter))
    return [cell.strip().replace(",", ".").replace("−", "-") for cell in cells]


def _is_heading(row: list[str], width: int) -> bool:
    numbered = not _is_number(row[0]) and len(row) == width > 2 and _counts(row[1:])
    return numbered or 2 * sum(map(_is_number, row)) < len(row)


def _counts(cells: list[str]) -> bool:
    """Whether these are node numbers, from 0 or from 1."""
    return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _are_ids(cells: list[str]) -> bool:
    """Whether these are whole numbers that only rise."""
    return all(map(str.isdecimal, cells)) and bool((np.diff(np.array(cells, float)) > 0).all())


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _numbers(row: list[str], number: int) -> np.ndarray:
    try:
        return np.array(row, dtype=float)
    except ValueError:
        column = next(at for at, cell in enumerate(row) if not _is_number(cell))
        raise InputError(
            f"row {number}, column {column + 1} of the matrix holds {row[column][:30]!r}, which is "
            "not a number. Write 0 where two nodes are not connected."
        ) from None
