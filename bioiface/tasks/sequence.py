"""One input stores several items, and the network replays them in order."""

import logging
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes
from bioiface.cvnn.readout import THRESHOLD, order_parameter
from bioiface.cvnn.targets import design_state
from bioiface.tasks.memory import Items, ItemTask
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline

log = logging.getLogger(__name__)

MAX_ORDER = 32


class Replay(Items):
    order: list[int] = Field([2, 6, 4], min_length=1, max_length=MAX_ORDER)
    """The items as they are replayed; one may come again. A trial's `item` is the last."""
    delay_s: float = Field(0.5, ge=0.01, le=MAX_TRIAL_S)
    """From the input to the first item."""
    step_s: float = Field(0.5, ge=0.1, le=MAX_TRIAL_S)
    """From each item to the next."""

    @model_validator(mode="after")
    def _order_holds_items(self) -> Self:
        self.require_items("order", self.order)
        return self

    @property
    def times_s(self) -> list[float]:
        """When each item shows, from the input."""
        return [self.delay_s + turn * self.step_s for turn in range(len(self.order))]


class SequenceTask(ItemTask):
    task: Literal["sequence"] = "sequence"
    scales_pa: list[float] | Literal["auto"] = "auto"
    targets: Literal["quiet"] = "quiet"
    sequence: Replay = Replay()
    """One input stores several items, which the network replays in order."""

    @property
    def table(self) -> Items:
        return self.sequence

    @property
    def scoring(self) -> Scoring:
        return Scoring("choice", comparable_keys=("sequence.order", "sequence.step_s"))

    @property
    def labels(self) -> Labels:
        return replace(
            super().labels,
            meaning="A set is one trial for each patch. It is right when the cell fired for each "
            "item's patch in that item's turn, and at no other time. Winner: in each turn, that "
            "patch fired most.",
            brief=f"items {', '.join(map(str, self.sequence.order))}, patch $patch",
        )

    def timeline(self) -> Timeline:
        times_s = self.sequence.times_s
        return self.timing.timeline([times_s[-1] + self.timing.tail_s], times_s)

    def slots(self, condition: int) -> list[Slot]:
        """A turn ends half-way to the next item's time. A slot's item is the last in the order."""
        timeline, order = self.timeline(), self.sequence.order
        changes_s = (round(sum(pair) / 2, 9) for pair in pairwise(timeline.targets_s))
        turns_s = pairwise([*timeline.inputs_s, *changes_s, timeline.stop_s])
        turns = [(*turn_s, item) for turn_s, item in zip(turns_s, order, strict=True)]
        return self.slots_of(order[-1], turns)

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        network, patches = self.build_network(), self.patches
        showings = list(zip(self.sequence.order, self.sequence.times_s, strict=True))
        before = design_state(network, patches, [], self.timing.asynchrony_s, rng)
        state = design_state(network, patches, showings, self.timing.tail_s, rng)
        shown = order_parameter(network.evolve(state, self.sequence.times_s), patches) > THRESHOLD
        if not np.array_equal(shown, np.eye(len(patches))[np.subtract(self.sequence.order, 1)]):
            _warn_once(len(showings), network.nodes)
        return np.array([[before, state]])


@cache
def _warn_once(length: int, nodes: int) -> None:
    log.warning(
        "A sequence of %d is more than these %d nodes hold: the network itself replays it wrongly. "
        "Shorten order, lengthen step_s, or raise nodes under [network].",
        length,
        nodes,
    )
