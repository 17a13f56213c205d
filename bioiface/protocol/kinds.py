"""Reads a protocol file into the settings of its task."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bioiface.base.bundled import locate
from bioiface.base.settings import choose, read_toml, validate
from bioiface.protocol.settings import Protocol
from bioiface.protocol.tasks.controller import ControllerProtocol
from bioiface.protocol.tasks.gate import GateProtocol
from bioiface.protocol.tasks.memory import MemoryProtocol
from bioiface.protocol.tasks.relay import RelayProtocol
from bioiface.protocol.tasks.update import UpdateProtocol

ProtocolSource = str | Path | Mapping[str, Any] | Protocol

_TASKS: dict[str, type[Protocol]] = {
    "memory": MemoryProtocol,
    "update": UpdateProtocol,
    "gate": GateProtocol,
    "xor": GateProtocol,
    "relay": RelayProtocol,
    "controller": ControllerProtocol,
}


def load_protocol(protocol: ProtocolSource, seed: int | None = None) -> Protocol:
    """The settings of a file, a bundled name or a dict of its keys, with another seed if given."""
    if isinstance(protocol, Protocol):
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


def parse_protocol(values: Mapping[str, Any], source: str | Path) -> Protocol:
    return validate(choose(_TASKS, "task", values, source), values, source)
