"""Reads a rig file into the settings of its kind."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bioiface.base.bundled import locate
from bioiface.base.settings import choose, read_toml, validate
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
    module, name = choose(_KINDS, "kind", values, source)
    settings: RigSettings = validate(getattr(importlib.import_module(module), name), values, source)
    return settings
