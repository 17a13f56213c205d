"""The paper's short-term memory: a cue stores one item, and one patch turns coherent."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes
from bioiface.base.settings import Settings
from bioiface.cvnn.readout import Patch, runs_of
from bioiface.cvnn.targets import ItemStore
from bioiface.tasks.network_task import NetworkTask
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline, Window

MAX_ITEMS = 64


class Items(Settings):
    """What the tasks that store items share."""

    items: int = Field(8, ge=2, le=MAX_ITEMS)
    """Each has a patch of nodes // items nodes. Left-over nodes belong to none."""
    delay_s: float = Field(3.0, ge=0.01, le=MAX_TRIAL_S)
    """From an item's input to its target."""

    def require_items(self, key: str, listed: list[int]) -> None:
        if strays := [item for item in listed if not 1 <= item <= self.items]:
            raise ValueError(
                f"{key} holds {strays[0]}, but items count from 1 to {self.items}. "
                f"Change {key}, or raise items."
            )


class ItemTask(NetworkTask):
    """A task with a patch for each item. A set plays each patch, all from one network run."""

    @property
    @abstractmethod
    def table(self) -> Items: ...

    @model_validator(mode="after")
    def _items_fit(self) -> Self:
        self.network.patches(self.table.items)
        return self

    @property
    def patches(self) -> Sequence[Patch]:
        return self.network.patches(self.table.items)

    @property
    def store(self) -> ItemStore:
        return ItemStore(self.build_network(), self.patches, self.targets == "quiet")

    @property
    def scoring(self) -> Scoring:
        return Scoring("choice")

    @property
    def labels(self) -> Labels:
        return Labels(
            self.task.capitalize(),
            "A set is one trial for each patch. It is right when the cell fired for the cued patch "
            "and for no other. Winner: the cued patch fired most.",
            fires="Cued patch $patch",
            silent="Uncued patch $patch",
            brief="item $item, patch $patch",
        )

    def slots_of(self, item: int, epochs: Sequence[tuple[float, float, int]]) -> list[Slot]:
        """A slot for each patch. An epoch is a start, a stop and the item that is held."""
        return [
            Slot(item, patch, runs_of(nodes), tuple(Window(*e, patch == e[2]) for e in epochs))
            for patch, nodes in enumerate(self.patches, start=1)
        ]


class Memory(Items):
    cues: list[int] | None = Field(None, min_length=1, max_length=MAX_ITEMS)
    """The items to test, counted from 1; by default, all."""
    apply_cue: bool = True
    """False is the control: nothing is stored, and the scoring stays the same."""

    @model_validator(mode="after")
    def _cues_are_items(self) -> Self:
        self.require_items("cues", self.cued_items)
        if len(set(self.cued_items)) < len(self.cued_items):
            raise ValueError("cues lists an item twice. Use repeats to play it again.")
        return self

    @property
    def cued_items(self) -> list[int]:
        return self.cues or list(range(1, self.items + 1))


class MemoryTask(ItemTask):
    task: Literal["memory"] = "memory"
    memory: Memory = Memory()
    """One item is cued and held."""

    @property
    def table(self) -> Items:
        return self.memory

    @property
    def conditions(self) -> int:
        return len(self.memory.cued_items)

    @property
    def scoring(self) -> Scoring:
        return Scoring("choice", free_keys=("memory.cues",), comparable_keys=("memory.apply_cue",))

    @property
    def labels(self) -> Labels:
        no_cue = "This is the control with no cue, which should not decode."
        return replace(super().labels, remark="" if self.memory.apply_cue else no_cue)

    def changed(self, values: Mapping[str, Any], source: str = "protocol") -> Self:
        # A file that cues all its items should cue all of them however many there are.
        if self.conditions == self.memory.items != values.get("memory.items", self.memory.items):
            values = {"memory.cues": None, **values}
        return super().changed(values, source)

    def timeline(self) -> Timeline:
        delay_s = self.memory.delay_s
        return self.timing.timeline([delay_s + self.timing.tail_s], [delay_s])

    def slots(self, condition: int) -> list[Slot]:
        item, timeline = self.memory.cued_items[condition], self.timeline()
        return self.slots_of(item, [(timeline.inputs_s[0], timeline.stop_s, item)])

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        store, timing, delay_s = self.store, self.timing, self.memory.delay_s
        if not self.memory.apply_cue:
            before = store.asynchronous(timing.asynchrony_s + delay_s + timing.tail_s, rng)
            return np.array([[before, store.network.evolve(before, timing.asynchrony_s)]])
        before = store.asynchronous(timing.asynchrony_s, rng)
        item = self.memory.cued_items[condition]
        return np.array([[before, store.showing(item, delay_s, timing.tail_s, rng)]])
