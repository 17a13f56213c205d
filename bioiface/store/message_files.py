"""Key and ciphertext files: JSON with a format name, a version and a checksum."""

import base64
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bioiface.base.errors import InputError
from bioiface.base.files import read_text, refuse_existing, write_atomically
from bioiface.cvnn.message import Ciphertext, MessageKey
from bioiface.store.folder import digest, too_new

VERSION = 1
# The longest message takes 12 MB, and four times that in UTF-32.
MAX_BYTES = 50_000_000
_FORMAT = "bioiface message {}"
_MADE_BY = {"key": "bioiface message keygen", "ciphertext": "bioiface message encrypt"}
_INPUT_TYPE = "<c8"

ContentT = TypeVar("ContentT")


def write_key(path: Path, key: MessageKey) -> None:
    fields = {"frequency_hz": float(key.frequency_hz), "phases": list(map(float, key.phases))}
    _write(path, "key", fields)


def read_key(path: Path) -> MessageKey:
    def build(fields: dict[str, Any]) -> MessageKey:
        return MessageKey(float(fields["frequency_hz"]), np.array(fields["phases"], dtype=float))

    return _read(path, "key", build)


def write_ciphertext(path: Path, ciphertext: Ciphertext) -> None:
    rows = ciphertext.inputs.astype(_INPUT_TYPE)
    inputs = [base64.b64encode(row.tobytes()).decode() for row in rows]
    _write(path, "ciphertext", {"times_s": ciphertext.times_s.tolist(), "inputs": inputs})


def read_ciphertext(path: Path) -> Ciphertext:
    def build(fields: dict[str, Any]) -> Ciphertext:
        rows = [np.frombuffer(base64.b64decode(row), _INPUT_TYPE) for row in fields["inputs"]]
        return Ciphertext(np.array([float(time_s) for time_s in fields["times_s"]]), np.array(rows))

    return _read(path, "ciphertext", build)


def _write(path: Path, kind: str, fields: dict[str, Any]) -> None:
    refuse_existing(path)
    document = {"format": _FORMAT.format(kind), "version": VERSION, **fields}
    write_atomically(path, json.dumps({**document, "sha256": digest(document)}, indent=1) + "\n")


def _read(path: Path, kind: str, build: Callable[[dict[str, Any]], ContentT]) -> ContentT:
    fix = f"Get a fresh copy of the file that `{_MADE_BY[kind]}` wrote."
    text = read_text(path, MAX_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(
            f"{path}: not a {kind} file, or one that is damaged or cut short. {fix}"
        ) from None
    named = document.get("format") if isinstance(document, dict) else None
    if named != _FORMAT.format(kind):
        others = [other for other in _MADE_BY if named == _FORMAT.format(other)]
        if others:
            raise InputError(f"{path}: this is a {others[0]}, not a {kind}. Swap the two files.")
        raise InputError(f"{path}: not a {kind} file. {fix}")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise too_new(path, version, VERSION)
    try:
        if document.pop("sha256", None) != digest(document) or version != VERSION:
            raise InputError("it does not match its checksum.")
        return build(document)
    except InputError as error:
        raise InputError(f"{path}: the {kind} is damaged: {error} {fix}") from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{path}: the {kind} is damaged: a field is wrong. {fix}") from None
