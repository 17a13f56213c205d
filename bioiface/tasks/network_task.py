"""The tasks whose current is that of a network's patches."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, folder_of
from bioiface.cvnn import topologies
from bioiface.cvnn.drive import drive_over_time
from bioiface.cvnn.eigenmodes import require_few_enough
from bioiface.cvnn.gates import gate_cluster
from bioiface.cvnn.network import MAX_NODES, Network
from bioiface.cvnn.readout import Patch, patch_of, patch_slices
from bioiface.tasks.matrix_file import Matrix, write_matrix
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Slot, Timeline, sample_at

MAX_SET_SAMPLES = 60_000_000

Epsilon = Annotated[float, Field(ge=0, le=10_000)]
Phi = Annotated[float, Field(ge=-2 * math.pi, le=2 * math.pi)]


_GRAPH_KEYS = ("neighbours", "rewiring", "graph_seed")


class NetworkSettings(Settings):
    nodes: int = Field(321, ge=2, le=MAX_NODES)
    """At least 2 an item. Patches far under 40 nodes turn coherent by chance."""
    epsilon: Epsilon = 45.0
    """The coupling strength."""
    phi: Phi = 1.55
    """The phase delay in radians. Far from π/2, targets are out of reach."""
    frequency_hz: float | tuple[float, ...] = 10.0
    """The nodes' own frequency, over 0 and up to 500, or a list with one a node."""
    alpha: float = Field(1.0, ge=0, le=20)
    """Weights fall as distance to the power of minus this."""
    topology: Literal["ring", "sheet", "small-world"] = "ring"
    """A sheet is a square with opposite edges joined, of 324 nodes unless given (gates: 196)."""
    neighbours: int = Field(20, ge=2, multiple_of=2)
    """In a small world, how many nodes on a ring each node starts joined to."""
    rewiring: float = Field(0.1, ge=0, le=1)
    """In a small world, the share of the edges that is moved."""
    graph_seed: int = Field(1, ge=0)
    """In a small world, fixes which edges are moved."""
    matrix: Any = None  # a Matrix, once it is read
    """Your own weights: a .npy or CSV file, named from the protocol's folder, or an array."""

    @model_validator(mode="before")
    @classmethod
    def _nodes_follow(cls, values: Any, info: ValidationInfo) -> Any:
        """Read the matrix. Unless it is given, the number of nodes follows from the rest."""
        if not isinstance(values, Mapping):
            return values
        values, nodes = dict(values), cls.model_fields["nodes"].default
        if values.get("matrix") is not None:
            values["matrix"] = Matrix.of(values["matrix"], folder_of(info))
            nodes = values.get("nodes") or len(values["matrix"].values)
        elif values.get("topology") == "sheet":
            nodes = round(math.sqrt(nodes)) ** 2
        return {"nodes": nodes, **values}

    @field_validator("frequency_hz", mode="before")
    @classmethod
    def _frequencies_are_usable(cls, given: Any) -> Any:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        is_list = isinstance(given, list | tuple)
        for each in given if is_list else [given]:
            if isinstance(each, bool) or not (isinstance(each, int | float) and 0 < each <= 500):
                raise ValueError(f"{each!r} is not allowed. Give a number over 0 and up to 500.")
        return tuple(given) if is_list else given

    @model_validator(mode="after")
    def _is_one_network(self) -> Self:
        if self.matrix is not None and self.topology != "ring":
            raise ValueError("matrix and topology each give the connections. Remove one.")
        if self.matrix is not None and not self.matrix.is_read:
            return self
        if self.matrix is not None and (size := len(self.matrix.values)) != self.nodes:
            raise ValueError(f"nodes = {self.nodes}, but the matrix has {size} rows. Remove nodes.")
        if self.topology == "sheet" and (side := round(math.sqrt(self.nodes))) ** 2 != self.nodes:
            raise ValueError(
                f"a sheet is square, so nodes = {self.nodes} cannot be. Try {side**2}."
            )
        if self.topology == "small-world" and self.neighbours >= self.nodes:
            raise ValueError(f"neighbours = {self.neighbours} must be under nodes = {self.nodes}.")
        for key in () if self.topology == "small-world" else _GRAPH_KEYS:
            if getattr(self, key) != NetworkSettings.model_fields[key].default:
                raise ValueError(f'{key} is for topology = "small-world". Set that, or remove it.')
        if self.topology != "ring":
            require_few_enough(self.nodes)
        self.build()
        return self

    @model_serializer(mode="wrap")
    def _only_what_applies(
        self, dump: SerializerFunctionWrapHandler, info: SerializationInfo
    ) -> Any:
        values = dump(self.model_copy(update={"matrix": None}))
        if self.matrix is not None:
            values["matrix"] = self.matrix.to_json() if info.mode_is_json() else self.matrix
        unused = [key for key in ("topology", "matrix") if getattr(self, key) in ("ring", None)]
        unused += [] if self.topology == "small-world" else _GRAPH_KEYS
        return {key: value for key, value in values.items() if key not in unused}

    @lru_cache(maxsize=8)  # noqa: B019 - equal settings share one search for eigenvectors
    def build(self) -> Network:
        matrix = None if self.matrix is None else self.matrix.values
        if self.topology == "sheet":
            matrix = topologies.sheet(self.nodes, self.alpha)
        elif self.topology == "small-world":
            matrix = topologies.small_world(
                self.nodes, self.neighbours, self.rewiring, self.graph_seed
            )
        return Network(self.nodes, self.epsilon, self.phi, self.frequency_hz, self.alpha, matrix)

    def patches(self, items: int) -> Sequence[Patch]:
        """A patch for each item: squares of a sheet, and else runs of consecutive nodes."""
        if self.topology == "sheet":
            return topologies.squares(self.nodes, items)
        if self.nodes < 2 * items:
            fix = "Raise nodes" if self.matrix is None else "Give a larger matrix"
            raise InputError(
                f"{items} items need at least {2 * items} nodes, and the network has "
                f"{self.nodes}. {fix} under [network], or lower items."
            )
        return patch_slices(self.nodes, items)

    def cluster(self) -> Patch:
        """The half of the nodes that a gate's readout hears."""
        if self.topology != "sheet":
            return gate_cluster(self.nodes)
        side, size = math.isqrt(self.nodes), round(math.sqrt(self.nodes / 2))
        return topologies.square(side, (side - size) // 2, (side - size) // 2, size)


class NetworkTask(Task):
    """A task in which each trial's current is Σ cos(Arg x) over the nodes of its slot.

    A subclass gives `timeline`, `slots` and `design`. A scale is then a current per node.

    Examples
    --------
    >>> isinstance(bioiface.load_protocol("memory"), bioiface.NetworkTask)
    True
    """

    scales_pa: list[float] | Literal["auto"] = Field([4.0, 6.0, 8.0, 10.0, 14.0, 20.0])
    """Up to 200 different currents per node, or "auto" for the cell to set one."""
    targets: Literal["random", "quiet"] = "random"
    """The paper's random phases, or ones tuned to keep the other patches quiet."""
    network: NetworkSettings = NetworkSettings()
    """The network that makes the current."""

    @abstractmethod
    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        """The state at the stimulus's start and just after each input.

        Episodes × (1 + inputs) × nodes. An episode is one run of the network.
        """

    def build_network(self) -> Network:
        return self.network.build()

    def keep_files(self, folder: Path) -> None:
        if (matrix := self.build_network().matrix) is not None:
            write_matrix(folder, matrix)

    def waveforms(self, design: Complexes, condition: int, rate_hz: float) -> Floats:
        slots = self.repertoire(condition)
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
            for block in drive_over_time(network, state, patches, first_s, rate_hz, stop - start):
                waveforms[rows, start : start + len(block)] = block.T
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
