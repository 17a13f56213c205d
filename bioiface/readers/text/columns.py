"""Holds the numbers of a text file by column, on disk once they outgrow a little memory."""

import tempfile
import weakref
from bisect import bisect_right

import numpy as np

from bioiface.base.arrays import Floats

_IN_MEMORY_BYTES = 32 << 20
_VALUE_BYTES = 8


class Columns:
    def __init__(self, count: int) -> None:
        self.count = count
        self._block_starts = [0]
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def rows(self) -> int:
        return self._block_starts[-1]

    def append(self, rows: Floats) -> None:
        if len(rows):
            self._file.write(np.asarray(rows, dtype=float).tobytes(order="F"))
            self._block_starts.append(self.rows + len(rows))

    def read(self, column: int, start: int, stop: int) -> Floats:
        values = np.empty(stop - start)
        row = start
        while row < stop:
            block = bisect_right(self._block_starts, row)
            first, end = self._block_starts[block - 1 : block + 1]
            place = first * self.count + column * (end - first) + row - first
            last = min(end, stop)
            self._file.seek(place * _VALUE_BYTES)
            values[row - start : last - start] = np.frombuffer(
                self._file.read((last - row) * _VALUE_BYTES)
            )
            row = last
        return values
