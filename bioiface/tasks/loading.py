"""Reads a protocol file into the settings of its task."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bioiface.base.bundled import locate
from bioiface.base.settings import choose, read_toml, validate
from bioiface.tasks.controller import ControllerTask
from bioiface.tasks.gate import GateTask
from bioiface.tasks.memory import MemoryTask
from bioiface.tasks.relay import RelayTask
from bioiface.tasks.task import Task
from bioiface.tasks.update import UpdateTask

ProtocolSource = str | Path | Mapping[str, Any] | Task

_TASKS: dict[str, type[Task]] = {
    "memory": MemoryTask,
    "update": UpdateTask,
    "gate": GateTask,
    "xor": GateTask,
    "relay": RelayTask,
    "controller": ControllerTask,
}


def load_protocol(protocol: ProtocolSource, seed: int | None = None) -> Task:
    """The settings of a file, a bundled name or a dict of its keys, with another seed if given."""
    if isinstance(protocol, Task):
        source, values = "protocol", protocol.model_dump()
    elif isinstance(protocol, Mapping):
        source, values = "protocol", dict(protocol)
    else:
        path = locate("protocol", protocol)
        source, values = str(path), read_toml(path)
    return parse_protocol(values if seed is None else {**values, "seed": seed}, source)


def source_name(protocol: ProtocolSource) -> str:
    """What to call a protocol in a message."""
    return str(protocol) if isinstance(protocol, str | Path) else "protocol"


def parse_protocol(values: Mapping[str, Any], source: str | Path) -> Task:
    return validate(choose(_TASKS, "task", values, source), values, source)
