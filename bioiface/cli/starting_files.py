"""Commented files for a lab to copy and edit."""

from pathlib import Path

from bioiface.base.bundled import bundled_folder, bundled_names
from bioiface.base.errors import InputError
from bioiface.base.files import refuse_existing, write_atomically
from bioiface.exports.nwb.details import DETAILS_TEMPLATE


def starting_names() -> dict[str, list[str]]:
    return {
        "Protocols": bundled_names("protocol"),
        "Rigs": bundled_names("rig"),
        "For NWB": ["details"],
    }


def copy_starting_file(name: str, out: Path | None = None) -> Path:
    paths = (path for kind in ("protocol", "rig") for path in bundled_folder(kind).glob("*.toml"))
    contents = {path.stem: path.read_bytes() for path in paths}
    contents["details"] = DETAILS_TEMPLATE.encode()
    if name not in contents:
        names = ", ".join(sorted(contents))
        raise InputError(f"{name}: nothing bundled has this name. Use one of {names}.")
    out = out or Path(f"my-{name}.toml")
    refuse_existing(out)
    write_atomically(out, contents[name])
    return out
