"""Named arrays in an .npz file, which `numpy.load` reads with no help from us."""

import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bioiface.base.atomic import replacing
from bioiface.base.errors import InputError
from bioiface.base.text import require_file

MAX_ARRAY_BYTES = 1_000_000_000
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    RuntimeError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
)


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    # numpy.savez_compressed fixes a level that is several times slower.
    with (
        replacing(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    require_file(path, MAX_ARRAY_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ARRAY_BYTES:
                raise ValueError("it unpacks to more than any run stores")
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
            return arrays
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is damaged ({error}). Restore it from a copy."
        ) from None
