"""The tasks whose current is that of a network's patches."""

import math
from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.settings import Settings
from bioiface.cvnn.network import MAX_NODES, Network
from bioiface.tasks.task import Task
from bioiface.tasks.waveforms import set_waveforms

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
