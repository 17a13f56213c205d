"""A trial as plain data. Times count from the trial's start."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Timeline:
    """Silence, the network's current from `start_s` to `stop_s`, then silence again."""

    start_s: float
    inputs_s: tuple[float, ...]
    targets_s: tuple[float, ...]
    stop_s: float
    duration_s: float


@dataclass(frozen=True)
class Window:
    """An epoch in which spikes count. `item` is what the network holds, or 0 for nothing."""

    start_s: float
    stop_s: float
    item: int
    should_fire: bool

    def spikes_in(self, spike_times_s: Iterable[float]) -> list[float]:
        return [time_s for time_s in spike_times_s if self.start_s <= time_s < self.stop_s]


@dataclass(frozen=True)
class Slot:
    """One trial of a set, at any scale: which nodes of which network run the cell hears."""

    item: int
    patch: int
    nodes: tuple[int, int]  # from, and up to but not including; counted from 0
    windows: tuple[Window, ...]
    episode: int = 0


@dataclass(frozen=True)
class Trial:
    """Items, patches, repeats, sets and trial numbers count from 1; conditions from 0."""

    number: int
    set: int
    set_size: int
    condition: int
    repeat: int
    scale_pa: float
    slot: Slot
    timeline: Timeline
    control: bool = False  # scored apart from the rest, as the relay with its feedback cut is

    @property
    def item(self) -> int:
        return self.slot.item

    @property
    def patch(self) -> int:
        return self.slot.patch
