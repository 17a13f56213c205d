"""Reads a rig file into the settings of its kind."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.settings import read_toml, validate
from bioiface.rig.settings import RigSettings

_KINDS = {
    "simulated": ("bioiface.rig.simulated", "SimulatedSettings"),
    "ni": ("bioiface.rig.ni.settings", "NiSettings"),
    "serial": ("bioiface.rig.serial.settings", "SerialSettings"),
}


def load_rig(rig: str | Path | RigSettings) -> RigSettings:
    """The settings in a rig file, or of a bundled rig."""
    if isinstance(rig, RigSettings):
        return rig
    path = locate("rig", rig)
    return parse_rig(read_toml(path), path)


def parse_rig(values: Mapping[str, Any], source: str | Path) -> RigSettings:
    kind = values.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        cause = "'kind' is missing" if kind is None else f"kind = {kind!r} is not known"
        choices = ", ".join(f'"{name}"' for name in _KINDS)
        raise InputError(f"{source}: {cause}. Start a rig file with kind = one of {choices}.")
    module, name = _KINDS[kind]
    settings: RigSettings = validate(getattr(importlib.import_module(module), name), values, source)
    return settings
