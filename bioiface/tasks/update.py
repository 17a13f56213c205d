"""Memory with online update: each input replaces the stored item, and the last one clears it."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes
from bioiface.tasks.memory import Items, ItemTask
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Slot, Timeline

MAX_SEQUENCE = 100


class Update(Items):
    sequence: list[int] = Field([2, 6], min_length=1, max_length=MAX_SEQUENCE)
    """The items to hold in turn; one may come again. A trial's `item` is the last."""
    clear_s: float = Field(1.0, ge=0.01, le=MAX_TRIAL_S)
    """The asynchronous epoch at the end."""
    # A membrane that one item has driven needs a few time constants to come down.
    gap_s: float = Field(0.1, ge=0, le=MAX_TRIAL_S)
    """Not scored after each later input. Allow about five membrane time constants."""

    @model_validator(mode="after")
    def _epochs_can_be_scored(self) -> Self:
        self.require_items("sequence", self.sequence)
        if self.gap_s >= min(self.delay_s, self.clear_s):
            raise ValueError(
                f"gap_s = {self.gap_s:g} leaves nothing of an epoch to score. "
                "Keep it under both delay_s and clear_s."
            )
        return self


class UpdateTask(ItemTask):
    task: Literal["update"] = "update"
    update: Update = Update()
    """Items are held in turn, and then the memory is cleared."""

    @property
    def table(self) -> Items:
        return self.update

    def timeline(self) -> Timeline:
        delay_s, count = self.update.delay_s, len(self.update.sequence)
        epoch_s = delay_s + self.timing.tail_s
        return self.timing.timeline(
            [epoch_s] * count + [self.update.clear_s],
            [epoch * epoch_s + delay_s for epoch in range(count)],
        )

    def slots(self, condition: int) -> list[Slot]:
        """A slot's item is the sequence's last. Each window holds its own."""
        timeline, sequence = self.timeline(), self.update.sequence
        cue_s, *later_s = timeline.inputs_s
        starts_s = [cue_s, *(round(time_s + self.update.gap_s, 9) for time_s in later_s)]
        epochs = list(zip(starts_s, [*later_s, timeline.stop_s], [*sequence, 0], strict=True))
        return self.slots_of(sequence[-1], epochs)

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        store, delay_s = self.store, self.update.delay_s
        states = [store.asynchronous(self.timing.asynchrony_s, rng)]
        states += [
            store.showing(item, delay_s, self.timing.tail_s, rng) for item in self.update.sequence
        ]
        return np.array([[*states, store.asynchronous(self.update.clear_s, rng)]])
