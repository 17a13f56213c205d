"""Files as a lab's PC has them: read in any encoding, and written whole or not at all."""

import codecs
import contextlib
import errno
import glob
import locale
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from bioiface.base.errors import InputError, RunError

log = logging.getLogger(__name__)

SNIFF_BYTES = 1 << 16
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# On Windows a virus scanner or an indexer holds a new file open for a moment.
_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|com[1-9¹²³]|lpt[1-9¹²³]) *(\..*)?", re.I)
# File systems take 255, and a file is written under a slightly longer name first.
_MAX_NAME = 230
ResultT = TypeVar("ResultT")


def require_name(path: Path, on_windows: bool = sys.platform == "win32") -> None:
    """Refuse a path that no file can have, or that Windows would quietly take for another."""
    for name in path.parts[1:] if path.anchor else path.parts:
        if "\0" in name:
            cause = "holds a null character"
        elif len(name if on_windows else os.fsencode(name)) > _MAX_NAME:
            cause = f"is longer than {_MAX_NAME} characters"
        elif not on_windows or name == "..":
            continue
        elif mark := re.search(r'[<>:"|?*\x01-\x1f]', name):
            cause = f"holds {mark[0]!r}, which Windows does not allow"
        elif name[-1] in " .":
            cause = "ends in a space or a dot, which Windows drops"
        elif _DEVICE.fullmatch(name):
            cause = "is one that Windows keeps for a device"
        else:
            continue
        raise InputError(f"{path}: the name {name[:60]!r} {cause}. Choose another name.")


def expand_wildcards(paths: Iterable[str | Path]) -> list[Path]:
    """Expand * and ?, which Windows shells leave alone, with cell_9 before cell_10.

    A path that exists is taken as it is, and a bracket is always part of a name.
    """
    expanded = []
    for given in map(str, paths):
        if os.path.lexists(given) or not re.search(r"[*?]", given):
            expanded.append(Path(given))
        elif found := glob.glob(given.replace("[", "[[]"), recursive=True):  # noqa: PTH207
            expanded += map(Path, sorted(found, key=natural_order))
        else:
            raise InputError(f"{given}: nothing matches. Check the name and the folder.")
    return expanded


def natural_order(name: str) -> list[str | int]:
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def require_file(path: Path, max_bytes: int) -> None:
    """Refuse a path that is not a readable file of at most `max_bytes`."""
    require_name(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the path of a file.")
    try:
        with path.open("rb"):
            size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). "
            "Close it in other programs and check its permissions."
        ) from None
    if size > max_bytes:
        raise InputError(
            f"{path}: {size / 1e6:,.1f} MB is past the limit of {max_bytes / 1e6:,.0f} MB for "
            "this kind of file. Check that it is the right file."
        )


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with `head`."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of ASCII text is zero.
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page()
    return "utf-8"


def _code_page() -> str:
    # A file does not record its code page; the likeliest is that of the PC reading it.
    local = locale.getencoding() if sys.platform == "win32" else "cp1252"
    return "cp1252" if local.lower() in ("utf-8", "cp65001") else local


def read_text(path: Path, max_bytes: int) -> str:
    """The whole of a small text file, with every line ending as a line feed."""
    require_file(path, max_bytes)
    data = path.read_bytes()
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: byte {error.start} is not {encoding} text. Save the file as UTF-8."
        ) from None
    if not encoding.startswith("utf"):
        log.warning(
            "%s is not Unicode and was read as %s. If accents look wrong, save it as UTF-8.",
            path,
            encoding,
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def replacing(path: Path, make_folder: bool = True, sync: bool = True) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` once the block ends without error.

    With `sync` it then survives a power cut, and not only the end of the program.
    """
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if sync:
            with patiently(lambda: partial.open("rb+")) as file:
                os.fsync(file.fileno())
        patiently(lambda: partial.replace(path))
        if sync and sys.platform != "win32":
            _sync_folder(path.parent)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    require_name(path)
    refuse_archive(path)
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def refuse_archive(path: Path) -> None:
    """Text never goes over a zip archive, which may be a recorded sweep under a wrong name."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if file.read(4) == b"PK\x03\x04":
            raise InputError(
                f"{path}: holds an archive, which may be a recorded sweep and is never "
                "overwritten. Move it away, or mend its run with `bioiface recover`."
            )


def write_error(path: Path, error: OSError) -> InputError | RunError:
    """Says what to do about a failed write."""
    if isinstance(error, FileExistsError | NotADirectoryError | IsADirectoryError):
        return InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.")
    if error.errno in (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ):
        return InputError(f"{path}: this disk does not take the name. Choose a short, plain one.")
    fix = (
        "Close it in any program that has it open, or choose a folder that you may write to."
        if isinstance(error, PermissionError)
        else "Check that the disk is connected and has free space."
    )
    return RunError(f"{path}: cannot be written ({error.strerror or error}). {fix}")


def refuse_existing(path: Path) -> None:
    """Refuse to write over a file, or into a folder that holds something."""
    require_name(path)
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
