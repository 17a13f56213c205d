"""The trees of records in which Patchmaster describes its sweeps and its stimuli."""

import struct
from dataclasses import dataclass, field
from typing import Any

from bioiface.readers.binary import BinaryFile, text_of
from bioiface.readers.raw import damaged

_ORDERS = {b"eerT": "<", b"Tree": ">"}
_MAX_TREE_BYTES = 500 * 10**6


@dataclass(frozen=True)
class Record:
    """Each version of Patchmaster adds fields to a record's end; those it lacks read as zeros."""

    data: bytes
    order: str
    children: list["Record"] = field(default_factory=list)

    def fields(self, code: str, offset: int) -> tuple[Any, ...]:
        size = struct.calcsize(self.order + code)
        return struct.unpack(
            self.order + code, self.data[offset : offset + size].ljust(size, b"\0")
        )

    def text(self, offset: int, size: int = 32) -> str:
        return text_of(self.data[offset : offset + size])


def read_tree(file: BinaryFile, start: int, size: int, levels: int) -> Record:
    """A tree gives the size of each level's records, then each record and its count of children."""
    if size > _MAX_TREE_BYTES:
        raise damaged(file.path, f"it claims an index of {size:,} bytes")
    data, at = file.read(start, size), 0

    def take(count: int) -> bytes:
        nonlocal at
        if not 0 <= count <= len(data) - at:
            raise damaged(file.path, "its index of sweeps or stimuli is incomplete")
        at += count
        return data[at - count : at]

    order = _ORDERS.get(take(4))
    if order is None or struct.unpack(f"{order}i", take(4)) != (levels,):
        raise damaged(file.path, "its index of sweeps or stimuli does not start as one")
    sizes = struct.unpack(f"{order}{levels}i", take(4 * levels))
    if min(sizes) < 4:
        raise damaged(file.path, "its index gives its records no size")

    def record(level: int) -> Record:
        own, (count,) = Record(take(sizes[level]), order), struct.unpack(f"{order}i", take(4))
        if level + 1 < levels:
            own.children.extend(record(level + 1) for _ in range(count))
        return own

    return record(0)
