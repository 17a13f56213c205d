"""Whole sets as arrays, judged as `Slot.is_right` judges a trial. Runs and sweeps share this."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.tasks.trial import Slot


@dataclass(frozen=True, eq=False)
class Sets:
    """Build one with `make_sets`. The first four arrays are sets × slots × windows."""

    counts: Ints
    should_fire: Bools
    item: Ints  # 0 where the network holds nothing
    latency_s: Floats  # from the window's start to its first spike, or NaN
    scale_pa: Floats
    cell: Ints
    stimulus: Ints  # equal for sets that were cut from the same network run
    lowest_vm_mv: Floats

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Bools | Ints) -> "Sets":
        return Sets(*(getattr(self, field.name)[rows] for field in fields(self)))

    def split(self, keys: NDArray[Any]) -> Iterator[tuple[Any, "Sets"]]:
        """The sets of each value of `keys`, in rising order."""
        order = np.argsort(keys, kind="stable")
        values, starts = np.unique(keys[order], return_index=True)
        for value, rows in zip(values.tolist(), np.split(order, starts[1:]), strict=False):
            yield value, self[rows]

    @cached_property
    def fired(self) -> Bools:
        return self.counts > 0

    @cached_property
    def wrong(self) -> Bools:
        """Each miss and false alarm."""
        return self.fired != self.should_fire

    @cached_property
    def right(self) -> Bools:
        """For each set: spikes wherever there should be some, and nowhere else."""
        return self.wrong.sum(axis=(1, 2)) == 0

    @cached_property
    def winner_right(self) -> Bools:
        """For each set: in every window, each trial that should fire outfired all the others."""
        rival = np.where(self.should_fire, 0, self.counts).max(axis=1, keepdims=True, initial=0)
        return ~(self.should_fire & (self.counts <= rival)).any(axis=(1, 2))

    @property
    def is_chain(self) -> bool:
        return self.counts.shape[1] == 1

    @cached_property
    def is_choice(self) -> bool:
        """Whether the trials are rival patches for one item, and not rows of a table."""
        return not self.is_chain and bool((self.item == self.item[:, :1]).all())

    def answers(self) -> tuple[Ints, Ints]:
        """What should have been read, and what was.

        For a choice, one pair a window: a patch, or 0 for none or a tie. Otherwise one pair for
        each window of each trial: 1 for spikes and 0 for silence.
        """
        if not self.is_choice:
            return self.should_fire.astype(int).ravel(), self.fired.astype(int).ravel()
        return _sole_winner(self.should_fire).ravel(), _sole_winner(self.counts).ravel()


def _sole_winner(counts: Ints | Bools) -> Ints:
    most = counts.max(axis=1, keepdims=True)
    return np.where((counts == most).sum(axis=1) == 1, counts.argmax(axis=1) + 1, 0)


def make_sets(
    counts: ArrayLike,
    should_fire: ArrayLike,
    item: ArrayLike,
    scale_pa: ArrayLike,
    *,
    cell: ArrayLike = 0,
    stimulus: ArrayLike | None = None,
    latency_s: ArrayLike = np.nan,
    lowest_vm_mv: ArrayLike = np.nan,
) -> Sets:
    """`counts` is sets × slots × windows, with slots in the order of their patches.

    `should_fire`, `item` and `latency_s` broadcast to that shape, and the rest to one value a set.
    """
    counts = np.asarray(counts)
    each_set = counts.shape[:1]
    return Sets(
        counts,
        np.broadcast_to(np.asarray(should_fire, bool), counts.shape),
        np.broadcast_to(np.asarray(item, np.int16), counts.shape),
        np.broadcast_to(np.asarray(latency_s), counts.shape),
        np.broadcast_to(np.asarray(scale_pa, float), each_set),
        np.broadcast_to(np.asarray(cell, np.int64), each_set),
        np.arange(len(counts)) if stimulus is None else np.broadcast_to(stimulus, each_set),
        np.broadcast_to(np.asarray(lowest_vm_mv, float), each_set),
    )


def expectations(slots: Sequence[Slot]) -> tuple[Bools, Ints]:
    """`should_fire` and `item` of one set, as slots × windows."""
    are_rows = len({slot.item for slot in slots}) > 1
    should_fire = [[window.should_fire for window in slot.windows] for slot in slots]
    item = [[slot.item if are_rows else w.item for w in slot.windows] for slot in slots]
    return np.array(should_fire, bool), np.array(item, np.int16)
