"""Finds a protocol's task: that of a file, or the one that a run was played with."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, Self

from pydantic import ConfigDict, PrivateAttr, model_validator

from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.base.registry import TASKS
from bioiface.base.settings import choose, read_toml, validate
from bioiface.cvnn.network import Network
from bioiface.tasks.matrix_file import MATRIX_FILE
from bioiface.tasks.network_task import NetworkSettings, NetworkTask
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline

log = logging.getLogger(__name__)

ProtocolSource = str | Path | Mapping[str, Any] | Task


@checked
def load_protocol(protocol: ProtocolSource, seed: int | None = None) -> Task:
    """Read and check a protocol.

    Parameters
    ----------
    protocol : path, bundled name, dict or Task
    seed : int, optional
        In place of the protocol's.

    Returns
    -------
    Task
        With the file's keys as attributes.

    Examples
    --------
    >>> bioiface.load_protocol("memory").memory.items
    8
    """
    changes = {} if seed is None else {"seed": seed}
    if isinstance(protocol, Task):
        return protocol.changed(changes)
    if isinstance(protocol, Mapping):
        return parse_protocol({**protocol, **changes}, "protocol")
    path = locate("protocol", protocol)
    return parse_protocol({**read_toml(path), **changes}, path)


def with_kept_files(
    protocol: str | Path, seed: int | None, folder: Path, stored: Mapping[str, Any]
) -> Task:
    """A protocol to resume, with the folder's own copy for a matrix or a waveform that is gone."""
    path = locate("protocol", protocol)
    values: dict[str, Any] = read_toml(path) | ({} if seed is None else {"seed": seed})

    def is_gone(table: str, key: str) -> bool:
        name = values[table].get(key) if isinstance(values.get(table), dict) else None
        if not (isinstance(name, str) and stored.get(table, {}).get(key)):
            return False
        if gone := not (path.parent / Path(name).expanduser()).exists():
            log.warning("%s is gone, so the copy in %s is played.", name, folder)
        return gone

    if is_gone("network", "matrix"):
        values["network"]["matrix"] = (folder / MATRIX_FILE).absolute()
    if is_gone("waveform", "file"):
        values["waveform"] |= {key: stored["waveform"][key] for key in ("file", "content")}
    return parse_protocol(values, path)


def source_name(protocol: ProtocolSource) -> str:
    """What to call a protocol in a message."""
    return str(protocol) if isinstance(protocol, str | Path) else "protocol"


def parse_protocol(values: Mapping[str, Any], source: str | Path) -> Task:
    return validate(choose(TASKS, "task", values, source), values, source)


@dataclass(frozen=True)
class Outline:
    """What a folder keeps of a lab's task, so as to be scored and exported without it."""

    origin: str  # module:class
    labels: Labels
    scoring: Scoring
    timeline: Timeline
    slots: list[list[Slot]]
    controls: list[bool]
    has_network: bool


def outline_of(task: Task) -> Outline | None:
    """None for a bundled task, which every bioiface has."""
    if isinstance(task, AbsentTask):
        return task._outline
    if type(task).__module__.startswith("bioiface.tasks."):
        return None
    conditions = range(task.conditions)
    return Outline(
        _origin(type(task)),
        task.labels,
        task.scoring,
        task.timeline(),
        [task.slots(condition) for condition in conditions],
        [task.is_control(condition) for condition in conditions],
        isinstance(task, NetworkTask),
    )


def stored_protocol(values: Mapping[str, Any], outline: Outline | None, source: Path) -> Task:
    """The task that a folder was made with or, where that class is not at hand, its stand-in."""
    if outline is None:
        return parse_protocol(values, source)
    with contextlib.suppress(InputError):
        TASKS.get(str(values.get("task")))  # imports it, if it is installed
        if found := [kind for kind in _subclasses(Task) if _origin(kind) == outline.origin]:
            return validate(found[-1], values, source)
    absent = validate(AbsentTask, values, source)
    absent._outline = outline
    if outline.has_network:
        absent._network = validate(NetworkSettings, values.get("network", {}), source)
    return absent


class AbsentTask(Task):
    """A lab's task that is not installed. It can do all but make a current."""

    model_config = ConfigDict(extra="allow")
    _outline: Outline = PrivateAttr()
    _network: NetworkSettings | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _trial_is_not_too_long(self) -> Self:
        return self

    @property
    def conditions(self) -> int:
        return len(self._outline.slots)

    @property
    def labels(self) -> Labels:
        return self._outline.labels

    @property
    def scoring(self) -> Scoring:
        return self._outline.scoring

    def timeline(self) -> Timeline:
        return self._outline.timeline

    def slots(self, condition: int) -> list[Slot]:
        return self._outline.slots[condition]

    def is_control(self, condition: int) -> bool:
        return self._outline.controls[condition]

    def build_network(self) -> Network | None:
        return self._network.build() if self._network else None

    def design(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f'the currents of task = "{self.task}" are made by {self._outline.origin}, which is '
            "not installed, or does not take these settings. Install the version that was used."
        )

    def waveforms(self, *_: Any, **__: Any) -> NoReturn:
        self.design()


def _origin(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _subclasses(kind: Any) -> list[type[Task]]:
    return [each for sub in kind.__subclasses__() for each in (sub, *_subclasses(sub))]
