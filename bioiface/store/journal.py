"""An append-only file of JSON lines, each with a checksum, that survives a crash mid-line."""

import logging
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from bioiface.base.atomic import patiently, write_error
from bioiface.base.text import require_file

log = logging.getLogger(__name__)

MAX_JOURNAL_BYTES = 2_000_000_000
_LINE = re.compile(rb'\{"crc32": "([0-9a-f]{8})", "data": (.*)\}\s*', re.DOTALL)


def append_line(path: Path, data: bytes) -> None:
    """Add one JSON value. It is on the disk when this returns."""
    line = b'{"crc32": "%08x", "data": %s}\n' % (zlib.crc32(data), data)
    try:
        with patiently(lambda: path.open("ab")) as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise write_error(path, error) from error


def read_lines(path: Path) -> Iterator[bytes]:
    """The JSON values that are whole. A last line that a crash cut short is passed over."""
    if not path.exists():
        return
    require_file(path, MAX_JOURNAL_BYTES)
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if (data := _checked(line)) is not None:
                yield data
            elif line.endswith(b"\n") and line.strip():
                log.warning(
                    "%s: line %d is damaged, and what it held is left out. "
                    "Restore the file from a copy if you have one.",
                    path,
                    number,
                )


def mend_last_line(path: Path) -> None:
    """Before appending after a crash: end the last line if it is whole, or else drop it."""
    if not path.exists():
        return
    try:
        with patiently(lambda: path.open("rb+")) as file:
            last = b""
            for line in file:
                last = line
            if last.endswith(b"\n"):
                return
            if _checked(last) is None:
                file.truncate(file.tell() - len(last))
            else:
                file.write(b"\n")
    except OSError as error:
        raise write_error(path, error) from error


def _checked(line: bytes) -> bytes | None:
    match = _LINE.fullmatch(line.removeprefix(b"\xef\xbb\xbf"))
    return match[2] if match and int(match[1], 16) == zlib.crc32(match[2]) else None
