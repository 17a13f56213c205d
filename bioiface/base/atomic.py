"""Writes files so that a crash leaves the old file or the new one, never half of one."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from bioiface.base.errors import InputError, RunError

# On Windows a virus scanner or an indexer holds a new file open for a moment.
_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
ResultT = TypeVar("ResultT")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` once the block ends without error."""
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with patiently(lambda: partial.open("rb+")) as file:
            os.fsync(file.fileno())
        patiently(lambda: partial.replace(path))
        if sys.platform != "win32":
            _sync_folder(path.parent)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def write_error(path: Path, error: OSError) -> InputError | RunError:
    """Says what to do about a failed write."""
    if isinstance(error, FileExistsError | NotADirectoryError | IsADirectoryError):
        return InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.")
    fix = (
        "Close it in any program that has it open, or choose a folder that you may write to."
        if isinstance(error, PermissionError)
        else "Check that the disk is connected and has free space."
    )
    return RunError(f"{path}: cannot be written ({error.strerror or error}). {fix}")


def refuse_existing(path: Path) -> None:
    """Refuse to write over a file, or into a folder that holds something."""
    if path.is_file() or (path.is_dir() and any(path.iterdir())):
        raise InputError(f"{path}: already exists and is never overwritten. Choose another name.")


def patiently(attempt: Callable[[], ResultT]) -> ResultT:
    """Try again for two seconds while another program holds a file."""
    for wait_s in _WAITS_S:
        try:
            return attempt()
        except PermissionError:
            time.sleep(wait_s)
    return attempt()


def _sync_folder(folder: Path) -> None:
    # Makes the new name survive a power cut. Some network drives cannot do it.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
