"""The tasks whose current is that of a network's patches."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.cvnn.network import MAX_NODES, Network
from bioiface.cvnn.readout import drive, patch_of
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Slot, Timeline, sample_at

MAX_SET_SAMPLES = 60_000_000

Epsilon = Annotated[float, Field(ge=0, le=10_000)]
Phi = Annotated[float, Field(ge=-2 * math.pi, le=2 * math.pi)]


class NetworkSettings(Settings):
    nodes: int = Field(321, ge=2, le=MAX_NODES)
    epsilon: Epsilon = 45.0
    phi: Phi = 1.55
    frequency_hz: float = Field(10.0, gt=0, le=500)
    alpha: float = Field(1.0, ge=0, le=20)

    def build(self) -> Network:
        return Network(**self.model_dump())


class NetworkTask(Task):
    """A task in which each trial's current is Σ cos(Arg x) over the nodes of its slot.

    A subclass gives `timeline`, `slots` and `design`. A scale is then a current per node.

    Examples
    --------
    >>> isinstance(bioiface.load_protocol("memory"), bioiface.NetworkTask)
    True
    """

    scales_pa: list[float] | Literal["auto"] = Field([4.0, 6.0, 8.0, 10.0, 14.0, 20.0])
    targets: Literal["random", "quiet"] = "random"
    network: NetworkSettings = NetworkSettings()

    @abstractmethod
    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        """The state at the stimulus's start and just after each input.

        Episodes × (1 + inputs) × nodes. An episode is one run of the network.
        """

    def build_network(self) -> Network:
        return self.network.build()

    def waveforms(self, design: Complexes, condition: int, rate_hz: float) -> Floats:
        slots = self.slots(condition)
        return set_waveforms(self.build_network(), design, self.timeline(), slots, rate_hz)

    @property
    def peak_bound(self) -> float:
        """That of the largest patch, fully coherent."""
        return max(sum(slot.nodes[1::2]) - sum(slot.nodes[::2]) for slot in self.slots(0))


def require_small_enough(slots: int, timeline: Timeline, rate_hz: float) -> None:
    samples = sample_at(timeline.duration_s, rate_hz)
    if slots * samples > MAX_SET_SAMPLES:
        raise InputError(
            f"a set would hold {slots * samples:,} samples, past the limit of "
            f"{MAX_SET_SAMPLES:,}. Use fewer items, shorter trials or a lower rate_hz."
        )


def set_waveforms(
    network: Network, design: Complexes, timeline: Timeline, slots: Sequence[Slot], rate_hz: float
) -> Floats:
    """Σ cos(Arg x) for each slot, and zero outside the stimulus: slots × samples."""
    require_small_enough(len(slots), timeline, rate_hz)
    samples = sample_at(timeline.duration_s, rate_hz)
    waveforms = np.zeros((len(slots), samples), dtype=np.float32)
    edges_s = (timeline.start_s, *timeline.inputs_s, timeline.stop_s)
    for episode, states in enumerate(design):
        rows = [row for row, slot in enumerate(slots) if slot.episode == episode]
        patches = [patch_of(slots[row].nodes) for row in rows]
        for state, start_s, stop_s in zip(states, edges_s[:-1], edges_s[1:], strict=True):
            start, stop = sample_at(start_s, rate_hz), sample_at(stop_s, rate_hz)
            first_s = start / rate_hz - start_s
            for block in network.trajectory(state, first_s, rate_hz, stop - start):
                waveforms[rows, start : start + len(block)] = drive(block, patches).T
                start += len(block)
    return waveforms


def states_at(
    network: Network, states: Complexes, timeline: Timeline, times_s: Floats
) -> Complexes:
    """One episode's states, times × nodes, at times within the stimulus."""
    starts_s = np.array([timeline.start_s, *timeline.inputs_s])
    epochs = np.maximum(np.searchsorted(starts_s, times_s, side="right") - 1, 0)
    found = np.empty((len(times_s), network.nodes), dtype=complex)
    for epoch in np.unique(epochs):
        within = epochs == epoch
        found[within] = network.evolve(states[epoch], times_s[within] - starts_s[epoch])
    return found
