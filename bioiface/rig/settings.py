"""A rig file: the keys that every kind of rig has, and how the file is read."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.base.registry import RIGS
from bioiface.base.settings import Settings, choose, read_toml, validate
from bioiface.ephys.quality import QualityLimits
from bioiface.rig.adapter import Abilities, Adapter
from bioiface.rig.cell_check import CellCheck
from bioiface.rig.limits import Limits

MAX_ELECTRODES = 8


class Loop(Settings):
    """A controller has lead_ms - block_ms to answer each block.

    A chain aims its switch switch_ms ahead. That can be short: a late host only delays it.
    """

    block_ms: float = Field(1.0, ge=0.1, le=100)
    """How much Vm a closed loop through the PC takes at a time."""
    lead_ms: float = Field(5.0, ge=0.1, le=1000)
    """How long after a block's start a controller's reply plays."""
    switch_ms: float = Field(5.0, ge=0.1, le=100)
    """How long after the start of a spike's block a relay switches, if the board can."""

    @model_validator(mode="after")
    def _leaves_time_to_answer(self) -> Self:
        if self.lead_ms <= self.block_ms:
            raise ValueError("lead_ms must be longer than block_ms, or no reply could be in time.")
        return self

    def samples(self, rate_hz: float) -> tuple[int, int]:
        """The block and the lead."""
        block = max(1, round(self.block_ms * rate_hz / 1000))
        return block, max(block, round(self.lead_ms * rate_hz / 1000))

    def switch_samples(self, rate_hz: float) -> int:
        return max(self.samples(rate_hz)[0], round(self.switch_ms * rate_hz / 1000))


class RigSettings(Settings):
    """What a rig file holds. A kind of rig is a subclass, with its own keys and its `adapter`.

    Examples
    --------
    >>> class MyRig(bioiface.RigSettings):
    ...     kind: str = "my-daq"
    ...     port: str = "COM3"
    ...
    ...     def adapter(self): ...
    >>> MyRig().limits.max_current_pa
    1000.0
    """

    kind: str
    """The name of the kind of rig."""
    rate_hz: float = Field(10_000.0, ge=2000, le=100_000)
    """The sampling rate. The rate that the device really makes is used and stored."""
    limits: Limits = Limits()
    """What no sample may pass. On a simulated rig, those on Vm are wide open unless set."""
    quality: QualityLimits = QualityLimits()
    """When a sweep warns or is rejected. A simulated rig's noise, drift and rest are open."""
    cell_check: CellCheck = CellCheck()
    """What the test pulses must show before a run starts."""
    loop: Loop = Loop()
    """The timing of closed loops through the PC."""
    electrodes: list[dict[str, Any]] = Field([], max_length=MAX_ELECTRODES)
    """A table for each of several cells, with the keys in which it differs from the file."""
    # The dotted keys and tables that such a table may hold. A rig of one electrode has none.
    electrode_keys: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _take_a_lone_electrode_as_the_rig(cls, values: Any) -> Any:
        tables = values.get("electrodes") if isinstance(values, Mapping) else None
        if isinstance(tables, Mapping):
            raise ValueError("head each cell's table with two brackets, as in [[electrodes]].")
        if isinstance(tables, list) and len(tables) == 1 and isinstance(tables[0], dict):
            return _merged({**values, "electrodes": []}, tables[0])
        return values

    @model_validator(mode="after")
    def _electrodes_are_rigs(self) -> Self:
        if self.electrodes and not self.electrode_keys:
            raise ValueError(f'a "{self.kind}" rig has one electrode. Remove [[electrodes]].')
        for number, table in enumerate(self.electrodes, start=1):
            if key := next(_keys_outside(table, self.electrode_keys), None):
                raise ValueError(
                    f"electrode {number} cannot have its own '{key}'. Under [[electrodes]] go "
                    f"only {', '.join(self.electrode_keys)}."
                )
        self.per_electrode  # noqa: B018  (each is checked as it is built)
        return self

    @abstractmethod
    def adapter(self) -> Adapter:
        """A new adapter, not yet open. Vendor libraries are imported here, not before."""

    @contextlib.contextmanager
    def connected(self) -> Iterator[Adapter]:
        """An open adapter, with no limits or lock: only `open_rig` calls this."""
        adapter = self.adapter()
        adapter.open()
        with contextlib.closing(adapter):
            yield adapter

    @property
    def abilities(self) -> Abilities:
        """What the rig can do, found without opening it."""
        return self.adapter().abilities

    def require(self, ability: str, purpose: str) -> None:
        """Refuse `purpose`, as in "a relay", unless the rig has "stream" or "chains"."""
        self.require_one_electrode(purpose)
        if not getattr(self.abilities, ability):
            raise InputError(
                f'{purpose} needs a closed loop, which a rig of kind "{self.kind}" cannot play. '
                "Choose another rig, or give its adapter a `stream` method."
            )

    def require_one_electrode(self, purpose: str) -> None:
        if self.electrodes:
            raise InputError(
                f"{purpose} is for one cell, and this rig has {len(self.electrodes)}. Use a copy "
                "of its file that keeps one [[electrodes]] table."
            )

    @property
    def per_electrode(self) -> tuple[Self, ...]:
        """Each electrode as a rig of one, with its own limits, cell check and amplifier."""
        if not self.electrodes:
            return (self,)
        shared = self.model_dump(exclude={"electrodes"}, serialize_as_any=True)
        return tuple(
            validate(type(self), _merged(shared, table), f"electrode {number}")
            for number, table in enumerate(self.electrodes, start=1)
        )

    @property
    def real_time(self) -> bool:
        """Whether a sweep takes as long as it lasts, and the cell is checked as a living one."""
        return True

    @property
    def waits_for_host(self) -> bool:
        """Whether the rig's clock stands still while the host works, so that it is never late."""
        return not self.real_time

    @property
    def carries_state(self) -> bool:
        """Whether a sweep finds the cell as the last one left it."""
        return self.real_time

    @property
    def device(self) -> str | None:
        """Names the hardware, for the lock. None where no living cell can be attached."""
        return self.kind

    @property
    def holding_pa(self) -> float:
        return 0.0

    @property
    def reach_pa(self) -> float:
        """The largest command that the device's range allows, where the rig file tells."""
        return math.inf


def _merged(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(values)
    for key, change in changes.items():
        # A cell of another model or preset has nothing to take from the first.
        if isinstance(change, dict) and not change.keys() & {"model", "preset"}:
            before = values.get(key)
            change = _merged(before, change) if isinstance(before, dict) else change
        merged[key] = change
    return merged


def _keys_outside(table: Mapping[str, Any], allowed: Sequence[str], at: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict) and any(each.startswith(f"{at}{key}.") for each in allowed):
            yield from _keys_outside(value, allowed, f"{at}{key}.")
        elif f"{at}{key}" not in allowed:
            yield f"{at}{key}"


RigSource = str | Path | Mapping[str, Any] | RigSettings


@checked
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
    settings: RigSettings = validate(choose(RIGS, "kind", values, source), values, source)
    return settings
