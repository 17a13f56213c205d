"""Loads an emulated rig for a benchmark."""

from typing import Any

from bioiface.rig.hardware import HardwareSettings
from bioiface.rig.settings import RigSettings, load_rig, parse_rig


def emulated_rig(name: str, rate_hz: float, **emulator: Any) -> RigSettings:
    """The rig at another rate, with these keys of its [emulator] table replaced."""
    settings = load_rig(name)
    if not isinstance(settings, HardwareSettings) or settings.emulator is None:
        raise SystemExit(f"{name} is not emulated, and a benchmark must not play into a cell.")
    values = settings.model_dump(exclude_unset=True)
    values["emulator"].update(emulator)
    return parse_rig({**values, "rate_hz": rate_hz}, name)
