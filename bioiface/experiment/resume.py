"""Checks that a run is resumed with the settings that it began with."""

from collections.abc import Iterator, Mapping
from typing import Any

from bioiface.base.errors import InputError
from bioiface.rig.settings import RigSettings, parse_rig
from bioiface.store.run import Run
from bioiface.tasks.task import Task


def rig_changes(run: Run, protocol: Task, rig: RigSettings) -> list[str]:
    """What changed on a bench, where a port or a gain may have been put right meanwhile.

    Any other change would mix two experiments in one folder, and is refused.
    """
    refused = list(differences(run.protocol.model_dump(), protocol.model_dump()))
    before, now = run.header.rig, rig.model_dump(mode="json")
    if before.get("kind") != rig.kind:
        refused.append(f"the rig's kind was {before.get('kind')!r} and is now {rig.kind!r}")
    elif not rig.real_time:
        # Parsed again, so that keys added since the run began take their defaults.
        refused += differences(parse_rig(before, run.path).model_dump(mode="json"), now)
    elif (rig.device is None) != (run.header.cell == "model"):
        refused.append("an emulator and real hardware cannot share a run")
    if refused:
        raise InputError(
            f"{run.path}: began with other settings: {'; '.join(refused[:4])}. Resume with the "
            "same protocol, rig and seed, or choose a new folder."
        )
    return list(differences(before, now)) if rig.real_time else []


def differences(before: Mapping[str, Any], now: Mapping[str, Any], at: str = "") -> Iterator[str]:
    for key in dict.fromkeys([*before, *now]):
        old, new = before.get(key), now.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            yield from differences(old, new, f"{at}{key}.")
        elif old != new:
            yield f"{at}{key} was {old!r} and is now {new!r}"
