"""Stops two runs from sharing a rig. The system frees the lock when its process dies."""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from bioiface.base.errors import RigError


@contextlib.contextmanager
def claim(device: str) -> Iterator[None]:
    name = re.sub(r"\W+", "-", device.lower())
    lock = FileLock(Path(tempfile.gettempdir()) / f"bioiface-{name}.lock", mode=0o666)
    try:
        lock.acquire(blocking=False)
    except (Timeout, PermissionError):
        raise RigError(
            f"{device} is in use by another bioiface run. Wait for that run, or stop it."
        ) from None
    try:
        yield
    finally:
        lock.release()
