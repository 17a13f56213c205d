"""The folders of runs, scans and Clampex exports: a JSON header beside .npz files of arrays.

Each is named, refused when used, locked, begun and resumed here.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import json
import os
import secrets
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np
from filelock import FileLock, Timeout
from isal import isal_zlib
from pydantic import TypeAdapter

from bioiface.base.errors import BioifaceError, InputError, RigError, RunError
from bioiface.base.files import (
    patiently,
    read_text,
    refuse_existing,
    replacing,
    require_file,
    require_name,
    write_atomically,
    write_error,
)
from bioiface.base.settings import Difference
from bioiface.tasks.loading import ProtocolSource, load_protocol, with_kept_files
from bioiface.tasks.task import Task

MAX_ARRAY_BYTES = 1_000_000_000
_LOCK_FILE = ".lock"
# The outline of a lab's task, or a long list of sweeps, can make a header large.
_MAX_HEADER_BYTES = 100_000_000
_DAMAGE: tuple[type[Exception], ...] = (
    OSError,
    ValueError,
    EOFError,
    RuntimeError,
    MemoryError,
    SyntaxError,
    TypeError,
    zipfile.BadZipFile,
    zlib.error,
    cast(type[Exception], isal_zlib.error),  # its stub calls it an instance
    tokenize.TokenError,
)


class _Header(Protocol):
    @property
    def protocol(self) -> Mapping[str, Any]: ...


HeaderT = TypeVar("HeaderT", bound=_Header)


class FolderMovedError(RunError):
    """The folder that was being written is no longer where it was."""


class HeldFolder:
    """A folder that is being written. Once it is moved, nothing is written in its old place."""

    def __init__(self, path: Path) -> None:
        self.path, self._identity = path, path.stat()

    def file(self, name: str) -> Path:
        """Where to write a file, in the folder or one level down."""
        if not self._is_at(self.path):
            beside = (path for path in self.path.parent.glob("*") if self._is_at(path))
            raise FolderMovedError(
                f"{self.path}: was moved, renamed or cut off while it was being written, so the "
                f"work stopped. Every finished trial is in {next(beside, 'that folder')}. To go "
                "on, repeat the command with that as --out, and --resume."
            )
        if "/" in name:
            with contextlib.suppress(OSError):  # the write then says what is wrong
                (self.path / name).parent.mkdir(exist_ok=True)
        return self.path / name

    def _is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(path.stat(), self._identity)
        except OSError:
            return False


@dataclass(frozen=True)
class FolderKind(Generic[HeaderT]):
    """One kind of folder. `noun` names it in messages, and `format` in its header."""

    noun: str
    header_file: str
    header: TypeAdapter[HeaderT]
    format: str
    newest_version: int
    fix: str = "Restore it from a copy."

    def choose(self, source: str, out: str | Path | None, resume: bool, home: str = "") -> Path:
        """`out`, or else a new name after the protocol `source`, under `home` or as in runs/."""
        if out is not None:
            return Path(out)
        if resume:
            raise InputError(f"--resume needs the {self.noun}'s folder: add --out.")
        stem = Path(home or f"{self.noun}s", f"{Path(source).stem}-{datetime.now():%Y%m%d-%H%M%S}")
        others = (Path(f"{stem}-{count}") for count in itertools.count(2))
        return next(path for path in itertools.chain([stem], others) if not path.exists())

    def is_resumed(self, path: Path, resume: bool) -> bool:
        """Whether work goes on in `path`. If it does not, `path` must be unused."""
        require_name(path)
        if resume and not path.exists():
            raise InputError(
                f"{path}: no such {self.noun} to resume. Check the name, or drop --resume."
            )
        if (path / self.header_file).exists():
            if resume:
                return True
            raise InputError(
                f"{path}: already holds a {self.noun}, which is never overwritten. "
                f"Choose another folder, or add --resume to finish that {self.noun}."
            )
        if path.is_file():
            raise InputError(f"{path}: is a file. Choose a new name for the {self.noun} folder.")
        # A crash before the first write leaves hidden files, as a file manager may.
        if path.is_dir() and any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise InputError(f"{path}: already exists and is not empty. Choose a new folder.")
        return False

    def task_for(self, path: Path, source: ProtocolSource, seed: int | None, resume: bool) -> Task:
        """The protocol to play into `path`. A resume may need the files that the folder kept."""
        if resume and isinstance(source, str | Path) and self.is_resumed(path, resume):
            return with_kept_files(source, seed, path, self.read_header(path).protocol)
        return load_protocol(source, seed)

    @contextlib.contextmanager
    def writing(self, path: Path, header: HeaderT | None) -> Iterator[HeldFolder]:
        """Hold the folder's lock. With `header` the folder is begun, and without it resumed."""
        lock = FileLock(path / _LOCK_FILE)
        try:
            path.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{path}: another {self.noun} is writing here. Wait for it, or stop it."
            ) from None
        except OSError as error:
            raise write_error(path, error) from error
        try:
            if header is not None:
                self.is_resumed(path, resume=False)
                self.write_header(path, header)
            yield HeldFolder(path)
        finally:
            lock.release()

    def write_header(self, folder: Path, header: HeaderT) -> None:
        values = self.header.dump_python(header, mode="json")
        text = json.dumps({"sha256": digest(values), **values}, indent=2, ensure_ascii=False)
        write_atomically(folder / self.header_file, text + "\n")

    def read_header(self, folder: Path) -> HeaderT:
        path = folder / self.header_file
        text = read_text(path, _MAX_HEADER_BYTES)
        try:
            values = json.loads(text)
            if values["format"] != self.format:
                raise ValueError
            if values["format_version"] > self.newest_version:
                raise too_new(path, values["format_version"], self.newest_version)
            if "sha256" in values and values.pop("sha256") != digest(values):
                raise InputError(f"{path}: damaged, or changed since it was written. {self.fix}")
            return self.header.validate_json(text)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path}: damaged, or not ours. {self.fix}") from None


def digest(values: Mapping[str, Any]) -> str:
    """SHA-256 of values and not of bytes, so that other line endings or encodings do no harm."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def require_same_settings(path: Path, changes: Sequence[Difference | str]) -> None:
    """Refuse a resume that would mix two experiments in one folder."""
    if changes:
        raise InputError(
            f"{path}: began with other settings: {'; '.join(map(str, changes[:4]))}. Resume with "
            "the same protocol, rig, seed and options, or choose a new folder."
        )


@contextlib.contextmanager
def saying_how_to_go_on(path: Path, can_resume: bool = True) -> Iterator[None]:
    """Add to an error or a Ctrl-C that what is finished is safe, and how to resume."""
    try:
        yield
    except FolderMovedError:
        raise
    except (BioifaceError, KeyboardInterrupt) as error:
        note = f"Every finished trial is safe in {path}."
        if can_resume:
            note += f' To go on, repeat the command with --out "{path}" --resume.'
        if isinstance(error, RigError):
            note += " A new cell needs a new folder."
        elif can_resume and isinstance(error, InputError):
            note += " A changed protocol or model cell needs a new folder."
        error.add_note(note)
        raise


@contextlib.contextmanager
def building_folder(path: Path) -> Iterator[Path]:
    """Yield a folder to fill, which becomes `path` once the block ends without error."""
    refuse_existing(path)
    final = path.resolve()
    partial = final.with_name(f".{final.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.mkdir(parents=True)
        yield partial
        refuse_existing(path)
        if final.exists():
            # An empty folder may be the user's working directory, which Windows will not replace.
            _move_all(partial, final)
        else:
            patiently(lambda: partial.rename(final))
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            patiently(lambda: shutil.rmtree(partial))
        shutil.rmtree(partial, ignore_errors=True)


def _move_all(source: Path, target: Path) -> None:
    """Move everything in one folder to another or, failing that, nothing."""
    with contextlib.ExitStack() as undo:
        for entry in sorted(source.iterdir()):
            moved = patiently(functools.partial(entry.rename, target / entry.name))
            undo.callback(patiently, functools.partial(moved.rename, entry))
        undo.pop_all()


def too_new(path: Path, version: int, newest_version: int) -> InputError:
    return InputError(
        f"{path}: has format version {version}, and this bioiface reads up to {newest_version}. "
        "Upgrade bioiface."
    )


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    write_packed(path, packed(arrays))


def write_packed(path: Path, content: bytes, sync: bool = True) -> None:
    with replacing(path, make_folder=False, sync=sync) as partial:
        partial.write_bytes(content)


# ISA-L reads and writes zlib's format several times as fast, and zipfile has no public way to take
# it. Should the two attributes that are replaced here go, zlib does the work.
def packed(arrays: Mapping[str, np.ndarray]) -> bytes:
    """The content of an ordinary compressed .npz file."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                vars(member)["_compressor"] = isal_zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
                np.lib.format.write_array(member, array, allow_pickle=False)
    return content.getvalue()


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    require_file(path, MAX_ARRAY_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ARRAY_BYTES:
                raise ValueError("it unpacks to more than any run stores")
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as member:
                    if archive.getinfo(name).compress_type == zipfile.ZIP_DEFLATED:
                        vars(member)["_decompressor"] = isal_zlib.decompressobj(-zlib.MAX_WBITS)
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
            return arrays
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is damaged ({error}). Restore it from a copy."
        ) from None
