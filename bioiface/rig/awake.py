"""Keeps Windows from going to sleep for want of a key press: a sleeping PC can zero nothing."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator

_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x00000001


@contextlib.contextmanager
def awake() -> Iterator[None]:
    _set_state(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED)
    try:
        yield
    finally:
        _set_state(_ES_CONTINUOUS)


def _set_state(flags: int) -> None:
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint32(flags))
