"""A logic gate. The cell hears one patch for each row of the truth table, and fires for a 1."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes
from bioiface.base.settings import Settings
from bioiface.cvnn.gates import (
    GateKind,
    apply_gate,
    gate_weights,
    paper_xor_weights,
    truth_table,
)
from bioiface.cvnn.network import MAX_NODES
from bioiface.cvnn.readout import runs_of
from bioiface.cvnn.targets import ItemStore
from bioiface.tasks.network_task import Epsilon, NetworkSettings, NetworkTask, Phi
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Labels, Slot, Timeline, Window

MIN_NODES = 16


class GateNetwork(NetworkSettings):
    nodes: int = Field(201, ge=MIN_NODES, le=MAX_NODES)
    """The cell hears the middle half of them."""
    epsilon: Epsilon = 50.0
    phi: Phi = 1.56


class Gate(Settings):
    kind: GateKind = "xor"
    """A trial's `item` is its row: 1 to 4 for 00, 01, 10 and 11, or 1 and 2 for NOT."""
    design: Literal["cancelling", "paper"] = "cancelling"
    """The paper's design serves only XOR with random targets."""
    delay_s: float = Field(3.0, ge=0.01, le=MAX_TRIAL_S)
    """From the inputs to the answer."""


class GateTask(NetworkTask):
    task: Literal["gate", "xor"] = "gate"
    # Lower than the memory's, since the patch holds 100 nodes and not 40.
    scales_pa: list[float] | Literal["auto"] = Field([1.5, 2.5, 3.5, 5.0, 7.0, 9.0])
    network: GateNetwork = GateNetwork()
    gate: Gate = Gate()
    """A logic gate, with one trial for each row of its truth table."""

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        kind, as_paper = self.gate.kind, self.gate.design == "paper"
        if self.task == "xor" and kind != "xor":
            raise ValueError(f'task = "xor" cannot have kind = "{kind}". Write task = "gate".')
        if as_paper and kind != "xor":
            raise ValueError(f'design = "paper" is for XOR alone. Remove it to use "{kind}".')
        if as_paper and self.targets == "quiet":
            raise ValueError(
                'design = "paper" has only random targets. Remove it, or set targets = "random".'
            )
        return self

    @property
    def labels(self) -> Labels:
        return Labels(
            f"{self.gate.kind.upper()} gate",
            "A set is one truth table. It is right when the cell fired for every 1 and for no 0. "
            "Winner: each 1 drew more spikes than any 0.",
            item="Inputs",
            names=tuple(" ".join(map(str, row)) for row in truth_table(self.gate.kind)),
            fires="Inputs $name, should fire",
            silent="Inputs $name, should not fire",
            brief="inputs $name",
        )

    def timeline(self) -> Timeline:
        delay_s = self.gate.delay_s
        return self.timing.timeline([delay_s + self.timing.tail_s], [delay_s])

    def slots(self, condition: int) -> list[Slot]:
        """A slot's item is its row of the truth table, counted from 1."""
        timeline, cluster = self.timeline(), self.network.cluster()
        return [
            Slot(
                item=row,
                patch=1,
                nodes=runs_of(cluster),
                windows=(Window(timeline.inputs_s[0], timeline.stop_s, row, answer),),
                episode=row - 1,
            )
            for row, answer in enumerate(truth_table(self.gate.kind).values(), start=1)
        ]

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        network, gate, quiet = self.network.build(), self.gate, self.targets == "quiet"
        cluster = self.network.cluster()
        store = ItemStore(network, [cluster], quiet)
        before = store.asynchronous(self.timing.asynchrony_s, rng)
        at_input = network.evolve(before, self.timing.asynchrony_s)
        if gate.design == "paper":
            weights = paper_xor_weights(network, at_input, gate.delay_s, rng, cluster)
        else:
            until_s = gate.delay_s + self.timing.tail_s if quiet else None
            weights = gate_weights(
                network, gate.kind, at_input, gate.delay_s, rng, until_s, cluster
            )
        return np.array(
            [[before, apply_gate(at_input, weights, row)] for row in truth_table(gate.kind)]
        )
