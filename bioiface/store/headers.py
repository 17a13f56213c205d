"""Reads the JSON file that names a folder's format and its version."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter

from bioiface.base.errors import InputError
from bioiface.base.settings import MAX_SETTINGS_BYTES
from bioiface.base.text import read_text

HeaderT = TypeVar("HeaderT")


def read_header(
    path: Path,
    header: TypeAdapter[HeaderT],
    format_name: str,
    newest_version: int,
    *,
    max_bytes: int = MAX_SETTINGS_BYTES,
    fix: str = "Restore it from a copy.",
) -> HeaderT:
    text = read_text(path, max_bytes)
    try:
        values = json.loads(text)
        if values["format"] != format_name:
            raise ValueError
        if values["format_version"] <= newest_version:
            return header.validate_json(text)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: damaged, or not ours. {fix}") from None
    raise too_new(path, values["format_version"], newest_version)


def too_new(path: Path, version: int, newest_version: int) -> InputError:
    return InputError(
        f"{path}: has format version {version}, and this bioiface reads up to {newest_version}. "
        "Upgrade bioiface."
    )
