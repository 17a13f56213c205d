"""Reads a rig file into the settings of its kind."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.settings import choose, read_toml, validate
from bioiface.rig.settings import RigSettings

RigSource = str | Path | Mapping[str, Any] | RigSettings

_KINDS = {
    "simulated": ("bioiface.rig.simulated", "SimulatedSettings"),
    "ni": ("bioiface.rig.ni.settings", "NiSettings"),
    "serial": ("bioiface.rig.serial.settings", "SerialSettings"),
}


def load_rig(rig: RigSource) -> RigSettings:
    """The settings of a file, a bundled name or a dict of its keys."""
    if isinstance(rig, RigSettings):
        return rig
    if isinstance(rig, Mapping):
        return parse_rig(rig, "rig")
    path = locate("rig", rig)
    try:
        return parse_rig(read_toml(path), path)
    except InputError as error:
        if path != Path(rig):
            error.add_note(f"This is a starting file: fill in a copy, from `bioiface copy {rig}`.")
        raise


def parse_rig(values: Mapping[str, Any], source: str | Path) -> RigSettings:
    if values.get("kind") == "clampex":
        raise InputError(f"{source}: only Clampex drives this rig. Use `bioiface clampex export`.")
    module, name = choose(_KINDS, "kind", values, source)
    settings: RigSettings = validate(getattr(importlib.import_module(module), name), values, source)
    return settings
