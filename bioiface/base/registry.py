"""Finds tasks, cell models, rigs and readers by name: bundled, installed or registered."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar, get_args

from bioiface.base.errors import InputError

ClassT = TypeVar("ClassT", bound=type)


class Registry(Mapping[str, Any]):
    """The classes behind one contract, each imported when its name is first asked for.

    A class is named by its `key`: a settings file's key, or else a class attribute. A package adds
    its own as entry points of `group`. Only a name is ever looked up, so a file cannot run code.
    """

    def __init__(self, contract: str, key: str, group: str, bundled: dict[str, str]) -> None:
        self.key, self.group = key, group
        self._contract = contract
        self._bundled = {name: f"bioiface.{place}" for name, place in bundled.items()}
        self._classes: dict[str, type] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._classes:
            place = self._bundled.get(name) or self._installed[name]
            self._classes[name] = self._load(name, place)
        return self._classes[name]

    def __contains__(self, name: object) -> bool:
        return name in self._bundled or name in self._classes or name in self._installed

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._bundled, *self._installed, *self._classes]))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def is_installed(self, name: str) -> bool:
        """Whether another process would find `name` too."""
        return name in self._bundled or name in self._installed

    def serves(self, cls: type) -> bool:
        """Whether `cls` is written against this registry's contract."""
        module, _, name = f"bioiface.{self._contract}".partition(":")
        # No subclass can exist before its base is imported.
        return module in sys.modules and issubclass(cls, getattr(sys.modules[module], name))

    def add(self, cls: type) -> None:
        names = self.names_of(cls)
        if not names:
            raise InputError(
                f'{cls.__name__} has no name. Give it one, as in {self.key}: str = "my-name".'
            )
        for name in names:
            if self._is_taken(name, cls):
                raise InputError(
                    f'{cls.__name__}: {self.key} = "{name}" is taken by {_place(self[name])}. '
                    f"Give it a {self.key} of its own."
                )
        self._classes.update(dict.fromkeys(names, cls))

    def _is_taken(self, name: str, cls: type) -> bool:
        if name not in self._classes and name not in self._bundled and name in self._installed:
            package = self._installed[name].partition(":")[0].partition(".")[0]
            # Its own entry point cannot be loaded while its module is still being imported.
            if package == cls.__module__.partition(".")[0]:
                return False
        # A notebook's cell that is run again makes a new class in the same place.
        return name in self and _place(self[name]) != _place(cls)

    def names_of(self, cls: type) -> list[str]:
        if field := getattr(cls, "model_fields", {}).get(self.key):
            names = get_args(field.annotation) or (field.default,)
        else:
            names = (getattr(cls, self.key, None),)
        return [name for name in names if name and isinstance(name, str)]

    @cached_property
    def _installed(self) -> dict[str, str]:
        from importlib.metadata import entry_points

        return {point.name: point.value for point in entry_points(group=self.group)}

    def _load(self, name: str, place: str) -> type:
        module, _, attribute = place.partition(":")
        if name in self._bundled:
            return getattr(importlib.import_module(module), attribute)
        about = f'{self.key} = "{name}" is installed as {place}, which'
        try:
            cls = getattr(importlib.import_module(module), attribute)
        except Exception as error:
            raise InputError(
                f"{about} cannot be loaded ({type(error).__name__}: {error}). "
                "Mend that package, or install it again."
            ) from error
        if not (isinstance(cls, type) and self.serves(cls) and name in self.names_of(cls)):
            raise InputError(
                f"{about} is not a bioiface.{self._contract.partition(':')[2]} of that name. "
                f"Mend the class, or its entry point under {self.group}."
            )
        return cls


TASKS = Registry(
    "tasks.task:Task",
    "task",
    "bioiface.tasks",
    {
        "memory": "tasks.memory:MemoryTask",
        "update": "tasks.update:UpdateTask",
        "gate": "tasks.gate:GateTask",
        "xor": "tasks.gate:GateTask",
        "relay": "tasks.relay:RelayTask",
        "sequence": "tasks.sequence:SequenceTask",
        "circuit": "tasks.circuit:CircuitTask",
        "controller": "tasks.controller:ControllerTask",
        "steps": "tasks.steps:StepsTask",
        "waveform": "tasks.waveform:WaveformTask",
    },
)
CELLS = Registry(
    "cells.model:CellModel",
    "model",
    "bioiface.cells",
    {
        "lif": "cells.integrate_and_fire:LifCell",
        "adex": "cells.integrate_and_fire:AdexCell",
        "conductance": "cells.conductance:ConductanceCell",
        "brian2": "cells.brian:BrianCell",
    },
)
RIGS = Registry(
    "rig.settings:RigSettings",
    "kind",
    "bioiface.rigs",
    {
        "simulated": "rig.simulated:SimulatedSettings",
        "ni": "rig.ni.settings:NiSettings",
        "serial": "rig.serial.settings:SerialSettings",
    },
)
# The module that stands in for the device of a rig file with an [emulator] table, by its kind.
EMULATORS = {"ni": "bioiface.emulators.ni.server", "serial": "bioiface.emulators.serial.server"}
READERS = Registry(
    "readers.raw:Reader",
    "name",
    "bioiface.readers",
    {
        "abf": "readers.abf.file:AbfReader",
        "atf": "readers.atf:AtfReader",
        "nwb": "readers.nwb:NwbReader",
        "igor": "readers.igor:IgorReader",
        "winwcp": "readers.strathclyde:WinWcpReader",
        "winedr": "readers.strathclyde:WinEdrReader",
        "axograph": "readers.axograph:AxographReader",
        "spike2": "readers.spike2:Spike2Reader",
        "patchmaster": "readers.patchmaster.bundle:PatchmasterReader",
        "patchmaster-text": "readers.patchmaster.text:PatchmasterTextReader",
        "run": "exports.recording:RunReader",
        "text": "readers.text.file:TextReader",
    },
)


def register(cls: ClassT) -> ClassT:
    """Make a task, cell model, rig or reader known by its name, in this process.

    For the command line to know it too, install it as an entry point.

    Parameters
    ----------
    cls : type
        A subclass of `Task`, `CellModel`, `RigSettings` or `Reader`, with a name of its own in
        `task`, `model`, `kind` or `name`.

    Returns
    -------
    type
        `cls`, so that this serves as a decorator.

    Examples
    --------
    >>> @bioiface.register
    ... class MyRig(bioiface.RigSettings):
    ...     kind: str = "my-rig"
    ...
    ...     def adapter(self): ...
    """
    for registry in (TASKS, CELLS, RIGS, READERS):
        if isinstance(cls, type) and registry.serves(cls):
            registry.add(cls)
            return cls
    raise InputError(f"{cls!r}: give a subclass of Task, CellModel, RigSettings or Reader.")


def _place(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"
