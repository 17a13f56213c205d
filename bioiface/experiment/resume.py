"""Checks that a run is resumed with the settings that it began with."""

from bioiface.base.settings import Difference, changes_since
from bioiface.rig.settings import RigSettings
from bioiface.store.folder import require_same_settings
from bioiface.store.run import Run
from bioiface.tasks.task import Task


def rig_changes(run: Run, protocol: Task, rig: RigSettings) -> list[str]:
    """What changed on a bench, where a port or a gain may have been put right meanwhile.

    Any other change would mix two experiments in one folder, and is refused.
    """
    refused: list[Difference | str] = [*changes_since(run.header.protocol, protocol)]
    changes, kind = changes_since(run.header.rig, rig), run.header.rig.get("kind")
    if kind != rig.kind:
        refused.append(Difference("the rig's kind", kind, rig.kind))
    elif not rig.real_time:
        refused += changes
    elif (rig.device is None) != (run.header.cell == "model"):
        refused.append("an emulator and real hardware cannot share a run")
    require_same_settings(run.path, refused)
    return list(map(str, changes))
