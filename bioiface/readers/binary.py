"""Reads fields and samples out of a binary file, and never past its end."""

import struct
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.readers.raw import Trace, damaged, tidy_rate

_FRAMES_AT_ONCE = 1 << 20


class BinaryFile:
    """An open file, of which any part that is asked for must exist."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self.size, self._file = path, path.stat().st_size, file

    def require(self, offset: int, size: int) -> None:
        if offset < 0 or size < 0 or offset + size > self.size:
            raise damaged(self.path, f"it has {self.size:,} bytes, and needs {offset + size:,}")

    def read(self, offset: int, size: int) -> bytes:
        self.require(offset, size)
        self._file.seek(offset)
        return self._file.read(size)

    def unpack(self, code: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack(code, self.read(offset, struct.calcsize(code)))

    def trace(
        self,
        dtype: str,
        blocks: Sequence[tuple[int, int]],
        rate_hz: float,
        *,
        gain: float = 1.0,
        offset: float = 0.0,
        place: int = 0,
        width: int = 1,
    ) -> Trace:
        """Value `place` of each frame of `width`, from blocks that each give (byte, frames)."""
        path, frame_bytes = self.path, width * np.dtype(dtype).itemsize
        if not (np.isfinite(gain + offset) and 0 < rate_hz < np.inf and 0 <= place < width):
            raise damaged(path, "its header gives a channel no gain, no rate or no place")
        for byte, frames in blocks:
            self.require(byte, frames * frame_bytes)
        firsts = [0, *accumulate(frames for _, frames in blocks)]

        def read(start: int, stop: int) -> Floats:
            values, done = np.empty(stop - start), start
            # Not mapped: mapped pages would count as memory in use.
            with path.open("rb") as file, np.errstate(all="ignore"):
                while done < stop:
                    block = bisect_right(firsts, done) - 1
                    count = min(stop - done, firsts[block + 1] - done, _FRAMES_AT_ONCE)
                    file.seek(blocks[block][0] + (done - firsts[block]) * frame_bytes)
                    frames = np.fromfile(file, dtype, count * width)
                    if len(frames) < count * width:
                        raise damaged(path, "it ends in the middle of a sweep")
                    values[done - start : done - start + count] = frames[place::width]
                    done += count
                values *= gain
                values += offset
            return values

        return Trace(firsts[-1], rate_hz, read)


def text_of(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("cp1252", errors="replace").strip()


def rate_of(interval_s: float) -> float:
    """0 for an interval that cannot be one."""
    return tidy_rate(1 / interval_s) if 1e-12 < interval_s < 1e12 else 0.0
