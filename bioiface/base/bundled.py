"""Finds the protocols and rigs that ship with the package."""

import difflib
from pathlib import Path
from typing import Literal

from bioiface.base.errors import InputError
from bioiface.base.files import require_name

Kind = Literal["protocol", "rig"]


def bundled_folder(kind: Kind) -> Path:
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "bundled" / f"{kind}s"
    return in_wheel if in_wheel.is_dir() else package.parent / f"{kind}s"


def bundled_names(kind: Kind) -> list[str]:
    return sorted(path.stem for path in bundled_folder(kind).glob("*.toml"))


def locate(kind: Kind, name_or_path: str | Path) -> Path:
    """The file that a user means by a path or by a bundled name."""
    path, names = Path(name_or_path), bundled_names(kind)
    require_name(path)
    if path.is_file():
        return path
    if (name := str(name_or_path).lower()) in names:
        return bundled_folder(kind) / f"{name}.toml"
    # Notepad adds .txt, and Explorer hides it.
    near = [f"{path}{end}" for end in (".toml", ".txt") if Path(f"{path}{end}").is_file()]
    near += difflib.get_close_matches(path.stem, names, n=1)
    hint = f" Did you mean {near[0]}?" if near else ""
    other: Kind = "rig" if kind == "protocol" else "protocol"
    if name in bundled_names(other):
        cause = f"this is a {other}, not a {kind}."
    elif path.is_dir() and not near:
        cause = f"this is a folder, not a {kind} file."
    else:
        cause = f"no such {kind} file.{hint}"
    raise InputError(
        f"{name_or_path}: {cause} Give a file's path, or a bundled name: {', '.join(names)}."
    )
