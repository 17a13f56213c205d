"""A trial as plain data, with its words and its scoring. Times count from the trial's start."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from string import Template
from typing import Literal

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.inputs import checked


def sample_at(time_s: float, rate_hz: float) -> int:
    """The first sample at or after a time, whatever the rounding of its decimals."""
    return math.ceil(time_s * rate_hz - 1e-6)


@checked
@dataclass(frozen=True)
class Timeline:
    """Silence, the stimulus from `start_s` to `stop_s`, then silence until `duration_s`.

    `inputs_s` and `targets_s` are the times of a network's inputs and targets. Figures mark them.

    Parameters
    ----------
    start_s, stop_s, duration_s : float
        From the trial's start.
    inputs_s, targets_s : tuple of float

    Examples
    --------
    >>> bioiface.Timeline(start_s=0.1, inputs_s=(), targets_s=(), stop_s=0.6, duration_s=0.8)
    """

    start_s: float
    inputs_s: tuple[float, ...]
    targets_s: tuple[float, ...]
    stop_s: float
    duration_s: float

    def times_s(self, rate_hz: float) -> Floats:
        """The time of each sample of a trial."""
        return np.arange(sample_at(self.duration_s, rate_hz)) / rate_hz


@checked
@dataclass(frozen=True)
class Window:
    """An epoch in which spikes count. `item` is what is presented in it, or 0 for nothing.

    Parameters
    ----------
    start_s, stop_s : float
        From the trial's start. A spike at `stop_s` is outside.
    item : int
    should_fire : bool

    Examples
    --------
    >>> bioiface.Window(0.1, 0.6, item=1, should_fire=True).spikes_in([0.05, 0.2])
    [0.2]
    """

    start_s: float
    stop_s: float
    item: int
    should_fire: bool

    def spikes_in(self, spike_times_s: Iterable[float]) -> list[float]:
        return [time_s for time_s in spike_times_s if self.start_s <= time_s < self.stop_s]


@checked
@dataclass(frozen=True)
class Slot:
    """One trial of a set, at any scale. With no `windows` it is played and not judged.

    With a network, the cell hears `nodes` in that `episode`, which is one run of the network.
    `nodes` holds a start and a stop for each run of consecutive nodes, counted from 0.

    Parameters
    ----------
    item : int
        What is presented, from 1.
    patch : int
        Which patch the cell hears, from 1.
    nodes : tuple of int
    windows : tuple of Window
    episode : int

    Examples
    --------
    >>> bioiface.Slot(item=1, windows=(bioiface.Window(0.1, 0.6, 1, should_fire=True),))
    """

    item: int
    patch: int = 1
    nodes: tuple[int, ...] = ()
    windows: tuple[Window, ...] = ()
    episode: int = 0


@dataclass(frozen=True)
class Trial:
    """One planned sweep. Items, patches, repeats, sets and numbers count from 1; conditions from 0.

    Attributes
    ----------
    number, set, set_size, condition, repeat : int
    scale_pa : float
        The factor on its waveform.
    slot : Slot
    timeline : Timeline
    control : bool
        Whether it is scored apart from the rest.

    Examples
    --------
    >>> bioiface.Plan(bioiface.load_protocol("memory")).trials[0].number
    1
    """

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


@checked
@dataclass(frozen=True)
class Scoring:
    """How a task's sets are judged. A set is right when every one of its windows is obeyed.

    Parameters
    ----------
    sets
        "table": each trial has its own item and answer. "choice": the trials are rival patches
        for one item. "chain": one trial, whose windows follow from its own spikes. "none": there
        is no right answer.
    chance
        "shuffle": against the trials of each set shuffled. "control": against the control sets.
    free_keys, comparable_keys
        Dotted keys that may differ among pooled runs, and those that may only between groups.

    Examples
    --------
    >>> bioiface.Scoring(sets="table", chance="control")
    """

    sets: Literal["table", "choice", "chain", "none"] = "table"
    chance: Literal["shuffle", "control", "none"] = "shuffle"
    free_keys: tuple[str, ...] = ()
    comparable_keys: tuple[str, ...] = ()


@checked
@dataclass(frozen=True)
class Labels:
    """A task's words in reports and tables.

    Parameters
    ----------
    title, meaning, remark
        The task's name; what a set is, and when it is right; a line to open the findings with.
    set, item, names
        What a set is called; the heading over items; the name of each item, from item 1 on.
    fires, silent, control
        The title of a trial that should fire, of any other, and of one in a control set.
    brief
        A trial in the live window. Here and in titles, $item, $name and $patch are filled in.

    Examples
    --------
    >>> bioiface.Labels("Resonance", item="Frequency", names=("5 Hz", "80 Hz")).name(2)
    '80 Hz'
    """

    title: str
    meaning: str = "A set is right when the cell fired wherever it should, and nowhere else."
    remark: str = ""
    set: str = "set"
    item: str = "Item"
    names: tuple[str, ...] = ()
    fires: str = "$name, should fire"
    silent: str = "$name"
    control: str = "Control"
    brief: str = "$name"

    def name(self, item: int) -> str:
        return self.names[item - 1] if 0 < item <= len(self.names) else f"{self.item} {item}"

    def of(self, trial: Trial, brief: bool = False) -> str:
        """A trial in words."""
        should_fire = any(window.should_fire for window in trial.slot.windows)
        words = self.fires if should_fire else self.silent
        if trial.control:
            words = self.control.lower() if brief else self.control
        elif brief:
            words = self.brief
        values = {"item": trial.item, "name": self.name(trial.item), "patch": trial.patch}
        return Template(words).safe_substitute(values)
