"""What a run sends to its window: a line of JSON, then the bytes of any arrays."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

# What the window sends back, a line each. SHOW is followed by a cell's number.
STOP, SHOW = b"stop\n", b"show "


@dataclass(frozen=True)
class Message:
    kind: str
    values: dict[str, Any] = field(default_factory=dict)
    arrays: tuple[np.ndarray, ...] = ()


def write_message(stream: IO[bytes], message: Message) -> None:
    layouts = [(array.dtype.str, array.shape) for array in message.arrays]
    stream.write(json.dumps([message.kind, message.values, layouts]).encode() + b"\n")
    for array in message.arrays:
        stream.write(array.tobytes())


def read_messages(stream: IO[bytes]) -> Iterator[Message]:
    """Ends when the run does, even in the middle of a message."""
    while (line := stream.readline()).endswith(b"\n"):
        kind, values, layouts = json.loads(line)
        arrays = []
        for dtype, shape in layouts:
            size = np.dtype(dtype).itemsize * int(np.prod(shape))
            if len(data := stream.read(size)) < size:
                return
            arrays.append(np.frombuffer(data, dtype).reshape(shape))
        yield Message(kind, values, tuple(arrays))
