"""The paper's short-term memory: a cue stores one item, and one patch turns coherent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes
from bioiface.base.settings import Settings
from bioiface.cvnn.readout import Patch, patch_slices, runs_of
from bioiface.cvnn.targets import ItemStore
from bioiface.tasks.network_task import NetworkTask
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline, Window

MAX_ITEMS = 64
CHOICE_LABELS = Labels(
    "Memory",
    "A set is one trial for each patch. It is right when the cell fired for the cued patch "
    "and for no other. Winner: the cued patch fired most.",
    fires="Cued patch $patch",
    silent="Uncued patch $patch",
    brief="item $item, patch $patch",
)


class Items(Settings):
    """What the tasks that store items share."""

    items: int = Field(8, ge=2, le=MAX_ITEMS)
    delay_s: float = Field(3.0, ge=0.01, le=MAX_TRIAL_S)

    def require_items(self, key: str, listed: list[int]) -> None:
        if strays := [item for item in listed if not 1 <= item <= self.items]:
            raise ValueError(
                f"{key} holds {strays[0]}, but items count from 1 to {self.items}. "
                f"Change {key}, or raise items."
            )

    def patches(self, nodes: int) -> Sequence[Patch]:
        if nodes < 2 * self.items:
            raise ValueError(
                f"{self.items} items need at least {2 * self.items} nodes, and the network has "
                f"{nodes}. Raise nodes under [network], or lower items."
            )
        return patch_slices(nodes, self.items)

    def store(self, protocol: NetworkTask) -> ItemStore:
        network = protocol.network.build()
        return ItemStore(network, self.patches(network.nodes), protocol.targets == "quiet")


class Memory(Items):
    cues: list[int] | None = Field(None, min_length=1, max_length=MAX_ITEMS)
    apply_cue: bool = True

    @model_validator(mode="after")
    def _cues_are_items(self) -> Self:
        self.require_items("cues", self.cued_items)
        if len(set(self.cued_items)) < len(self.cued_items):
            raise ValueError("cues lists an item twice. Use repeats to play it again.")
        return self

    @property
    def cued_items(self) -> list[int]:
        return self.cues or list(range(1, self.items + 1))


class MemoryTask(NetworkTask):
    task: Literal["memory"] = "memory"
    memory: Memory = Memory()

    @model_validator(mode="after")
    def _items_fit(self) -> Self:
        self.memory.patches(self.network.nodes)
        return self

    @property
    def conditions(self) -> int:
        return len(self.memory.cued_items)

    @property
    def scoring(self) -> Scoring:
        return Scoring("choice", free_keys=("memory.cues",), comparable_keys=("memory.apply_cue",))

    @property
    def labels(self) -> Labels:
        no_cue = "This is the control with no cue, which should not decode."
        remark = "" if self.memory.apply_cue else no_cue
        return replace(CHOICE_LABELS, title=self.task.capitalize(), remark=remark)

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
        return [
            Slot(
                item,
                patch,
                runs_of(nodes),
                (Window(timeline.inputs_s[0], timeline.stop_s, item, patch == item),),
            )
            for patch, nodes in enumerate(self.memory.patches(self.network.nodes), start=1)
        ]

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        store, timing, delay_s = self.memory.store(self), self.timing, self.memory.delay_s
        if not self.memory.apply_cue:
            before = store.asynchronous(timing.asynchrony_s + delay_s + timing.tail_s, rng)
            return np.array([[before, store.network.evolve(before, timing.asynchrony_s)]])
        before = store.asynchronous(timing.asynchrony_s, rng)
        item = self.memory.cued_items[condition]
        return np.array([[before, store.showing(item, delay_s, timing.tail_s, rng)]])
