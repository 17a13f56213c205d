"""A circuit of the network's gates. Whether the cell fired for one gate is the next one's input.

A trial is one gate, and a set is the whole circuit on one case. Truth tables serve only to score.
"""

import graphlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from string import Template
from typing import TYPE_CHECKING, Any, Literal, Self, cast, get_args

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes
from bioiface.base.settings import Settings
from bioiface.cvnn.gates import GateKind, apply_gate, gate_weights, truth_table
from bioiface.cvnn.readout import runs_of
from bioiface.cvnn.targets import ItemStore
from bioiface.tasks.gate import GateNetwork
from bioiface.tasks.network_task import NetworkTask
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline, Trial, Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_GATES, MAX_CASES, MAX_BITS = 200, 500, 32
# Streams of the seed, apart from the plan's own.
_CASES, _SHUFFLE = 100, 101
_CASES_LISTED = 4
_ON, _OFF, _WRONG = "#0072b2", "#b8b8b8", "#d55e00"


class Circuit(Settings):
    """The netlist. Each number is a list of wires, lowest bit first. A gate names its own wire."""

    name: str = Field("Circuit", max_length=100)
    """The report's title."""
    reads: str = Field("", max_length=100)
    """How the report writes a case, as in "$a + $b"."""
    inputs: dict[str, list[str]] = Field(min_length=1, max_length=MAX_BITS)
    """Each number's name and its wires, lowest bit first."""
    outputs: list[str] = Field(min_length=1, max_length=MAX_GATES)
    """The gates that make the result, lowest bit first."""
    gates: dict[str, list[str]] = Field(min_length=1, max_length=MAX_GATES)
    """Lines of `wire = [kind, wire, wire]`, in any order. "not" takes one wire."""
    cases: int | list[dict[str, int]] = 8
    """How many input values to draw from the seed, or a list of them; up to 500."""
    control: bool = True
    """Whether each case is played again with shuffled answers."""
    delay_s: float = Field(0.3, ge=0.01, le=MAX_TRIAL_S)
    """From a gate's inputs to its answer."""

    @model_validator(mode="after")
    def _can_be_played(self) -> Self:
        if fault := next(self._faults(), ""):
            raise ValueError(fault)
        try:
            self.depths()
        except graphlib.CycleError as error:
            raise ValueError(
                f"the gates form a loop: {' -> '.join(error.args[1])}. Each gate is played once, "
                "after those that feed it, so break the loop."
            ) from None
        return self

    def _faults(self) -> Iterator[str]:
        wires = [wire for bits in self.inputs.values() for wire in bits] + list(self.gates)
        for name, bits in self.inputs.items():
            if not 1 <= len(bits) <= MAX_BITS:
                yield f"the input '{name}' has {len(bits)} wires. Give from 1 to {MAX_BITS}."
        for wire in wires:
            if wires.count(wire) > 1:
                yield f"the wire '{wire}' has two sources. Give each input and gate its own name."
        for name, words in self.gates.items():
            if not words or words[0] not in get_args(GateKind):
                yield (
                    f"the gate '{name}' = {words} does not start with a kind of gate. Write it as "
                    f'["xor", "a", "b"], with one of {", ".join(get_args(GateKind))}.'
                )
            elif len(words) - 1 != (needed := len(next(iter(truth_table(self.kind(name)))))):
                yield f"the gate '{name}' is given {len(words) - 1} wires, and takes {needed}."
            for wire in words[1:]:
                if wire not in wires:
                    yield (
                        f"the gate '{name}' takes the unknown wire '{wire}'. Name an input's wire "
                        "or another gate."
                    )
        for wire in self.outputs:
            if wire not in self.gates:
                cause = "an input" if wire in wires else "an unknown wire"
                yield f"the output '{wire}' is {cause}. Name a gate."
            if self.outputs.count(wire) > 1:
                yield f"outputs lists '{wire}' twice."
        if not 1 <= self.case_count <= MAX_CASES:
            yield f"cases: give from 1 to {MAX_CASES}."
        for case in () if isinstance(self.cases, int) else self.cases:
            if set(case) != set(self.inputs):
                yield f"the case {case} must give a value to each of {', '.join(self.inputs)}."
            for name, value in case.items():
                if not 0 <= value < (limit := 2 ** len(self.inputs[name])):
                    yield f"the case {case}: {name} must be from 0 to {limit - 1}."

    @property
    def case_count(self) -> int:
        return self.cases if isinstance(self.cases, int) else len(self.cases)

    def kind(self, gate: str) -> GateKind:
        return cast(GateKind, self.gates[gate][0])

    def depths(self) -> dict[str, int]:
        """Each gate in play order, with the number of gates on the longest path to its end."""
        feeds = {name: words[1:] for name, words in self.gates.items()}
        depth: dict[str, int] = {}
        for wire in graphlib.TopologicalSorter(feeds).static_order():
            depth[wire] = max((depth[feed] + 1 for feed in feeds.get(wire, ())), default=0)
        return {name: depth[name] for name in sorted(feeds, key=depth.__getitem__)}

    def rows(self) -> dict[tuple[GateKind, tuple[int, ...]], bool]:
        """Every kind of gate in use with every row of inputs, and its right answer."""
        kinds = sorted(set(map(self.kind, self.gates)))
        return {(kind, row): on for kind in kinds for row, on in truth_table(kind).items()}

    def bits(self, case: Mapping[str, int]) -> dict[str, int]:
        numbers = self.inputs.items()
        return {
            wire: case[name] >> at & 1 for name, bits in numbers for at, wire in enumerate(bits)
        }

    def row(self, gate: str, wires: Mapping[str, int]) -> tuple[GateKind, tuple[int, ...]]:
        return self.kind(gate), tuple(wires[wire] for wire in self.gates[gate][1:])

    def right_answers(self, case: Mapping[str, int]) -> dict[str, int]:
        wires, rows = self.bits(case), self.rows()
        for gate in self.depths():
            wires[gate] = int(rows[self.row(gate, wires)])
        return wires

    def result(self, wires: Mapping[str, int]) -> int:
        return sum(wires[wire] << at for at, wire in enumerate(self.outputs))

    def in_words(self, case: Mapping[str, int]) -> str:
        listed = ", ".join(f"{name} = {value}" for name, value in case.items())
        return Template(self.reads).safe_substitute(case) or listed


class CircuitTask(NetworkTask):
    task: Literal["circuit"] = "circuit"
    repeats: int = Field(1, ge=1, le=10_000)
    scales_pa: list[float] | Literal["auto"] = "auto"
    targets: Literal["random", "quiet"] = "quiet"
    network: GateNetwork = GateNetwork()
    circuit: Circuit
    """Gates that the cell's spikes join together."""

    @property
    def conditions(self) -> int:
        """The cases, then each again as a control, if any gate's answer is there to shuffle."""
        circuit = self.circuit
        feeds = any(wire in circuit.gates for words in circuit.gates.values() for wire in words[1:])
        return circuit.case_count * (2 if circuit.control and feeds else 1)

    def is_control(self, condition: int) -> bool:
        return condition >= self.circuit.case_count

    @property
    def shuffled(self) -> bool:
        return False

    @property
    def feedback(self) -> Literal["trials"]:
        return "trials"

    @property
    def scoring(self) -> Scoring:
        return Scoring("table", "control", free_keys=("circuit.cases",))

    @property
    def labels(self) -> Labels:
        circuit = self.circuit
        return Labels(
            circuit.name,
            "A set is one case, worked gate by gate. It is right when the cell fired for every "
            "output that should be 1, and for no other output. Winner: each such output drew more "
            "spikes than any other.",
            set="case",
            item="Gate",
            names=tuple(f"{gate} ({circuit.kind(gate).upper()})" for gate in circuit.depths()),
            control="Answers shuffled",
        )

    def case(self, condition: int) -> dict[str, int]:
        """The value of each input."""
        circuit, index = self.circuit, condition % self.circuit.case_count
        if not isinstance(circuit.cases, int):
            return circuit.cases[index]
        rng = self._rng(_CASES, index)
        return {name: int(rng.integers(2 ** len(bits))) for name, bits in circuit.inputs.items()}

    def timeline(self) -> Timeline:
        delay_s = self.circuit.delay_s
        return self.timing.timeline([delay_s + self.timing.tail_s], [delay_s])

    def slots(self, condition: int) -> list[Slot]:
        """The gates as a faultless cell would meet them. Only the outputs are judged."""
        circuit, slots = self.circuit, []
        wires = circuit.right_answers(self.case(condition))
        by_row = dict(zip(circuit.rows(), self.repertoire(condition), strict=True))
        for item, gate in enumerate(circuit.depths(), start=1):
            slot = by_row[circuit.row(gate, wires)]
            windows = (replace(slot.windows[0], item=item),) if gate in circuit.outputs else ()
            slots.append(replace(slot, item=item, windows=windows))
        return slots

    def repertoire(self, condition: int) -> list[Slot]:
        timeline, nodes = self.timeline(), runs_of(self.network.cluster())
        return [
            Slot(0, 1, nodes, (Window(timeline.inputs_s[0], timeline.stop_s, 0, on),), episode)
            for episode, on in enumerate(self.circuit.rows().values())
        ]

    def row(self, trial: Trial) -> int:
        return trial.slot.episode

    def designed_as(self, condition: int) -> int:
        return 0

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        """One set of input weights for each kind of gate. An episode is one row of its inputs."""
        network, cluster, timing = self.build_network(), self.network.cluster(), self.timing
        quiet, delay_s = self.targets == "quiet", self.circuit.delay_s
        before = ItemStore(network, [cluster], quiet).asynchronous(timing.asynchrony_s, rng)
        state, rows = network.evolve(before, timing.asynchrony_s), self.circuit.rows()
        until_s = delay_s + timing.tail_s if quiet else None
        weights = {
            kind: gate_weights(network, kind, state, delay_s, rng, until_s, cluster)
            for kind in dict.fromkeys(kind for kind, _ in rows)
        }
        return np.array([[before, apply_gate(state, weights[kind], row)] for kind, row in rows])

    def next_trial(self, trial: Trial, spike_times_s: Mapping[int, Sequence[float]]) -> Trial:
        """The gate with its inputs on where the cell fired, or in a control where it fired for
        some earlier trial, drawn at random."""
        circuit, gates = self.circuit, list(self.circuit.depths())
        gate, wires = gates[trial.item - 1], circuit.bits(self.case(trial.condition))
        for wire in set(circuit.gates[gate][1:]) - set(wires):
            number = trial.number - trial.item + 1 + gates.index(wire)
            if trial.control:
                number = int(self._rng(_SHUFFLE, number).integers(1, max(number, 2)))
            wires[wire] = int(self._spikes(spike_times_s.get(number, ())) > 0)
        episode = list(circuit.rows()).index(circuit.row(gate, wires))
        return replace(trial, slot=replace(trial.slot, episode=episode))

    def _spikes(self, spike_times_s: Sequence[float]) -> int:
        timeline = self.timeline()
        return sum(timeline.inputs_s[0] <= time_s < timeline.stop_s for time_s in spike_times_s)

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    # The report

    def findings(self, run: Any) -> list[str]:
        answers = list(self.circuit.rows().values())
        right = [
            (self._spikes(record.spike_times_s) > 0) == answers[record.trial.slot.episode]
            for record in run.trials
            if not record.rejected
        ]
        if not (worked := self._worked(run)):
            return []
        listed = "; ".join(self._outcome(*case) for case in worked[:_CASES_LISTED])
        return [
            f"By the cell, {listed}{' and so on' if len(worked) > _CASES_LISTED else ''}.",
            f"It answered {sum(right):,} of {len(right):,} gates rightly for the inputs they had.",
        ]

    def _worked(self, run: Any) -> list[tuple[dict[str, int], dict[str, int]]]:
        """Each case that was played whole, with each gate's spikes. Controls are left out."""
        gates = list(self.circuit.depths())
        sets: dict[tuple[int, int], dict[str, int]] = defaultdict(dict)
        for record in run.trials:
            if not (record.rejected or (trial := record.trial).control):
                spikes = self._spikes(record.spike_times_s)
                sets[trial.set, trial.condition][gates[trial.item - 1]] = spikes
        whole = ((key[1], spikes) for key, spikes in sets.items() if len(spikes) == len(gates))
        return [(self.case(condition), spikes) for condition, spikes in whole]

    def _outcome(self, case: Mapping[str, int], spikes: Mapping[str, int]) -> str:
        circuit = self.circuit
        found = circuit.result({gate: int(count > 0) for gate, count in spikes.items()})
        wanted = circuit.result(circuit.right_answers(case))
        verdict = "" if found == wanted else f" (wrong: it is {wanted})"
        return f"{circuit.in_words(case)} gave {found}{verdict}"

    def draw(self, run: Any, figure: "Figure") -> str:
        if not (worked := self._worked(run)):
            return ""
        circuit, (case, spikes) = self.circuit, worked[0]
        wires = circuit.bits(case) | {gate: int(count > 0) for gate, count in spikes.items()}
        places, rows = _places(circuit), circuit.rows()
        end = max(x for x, _ in places.values()) + 1
        height = max(y for _, y in places.values())
        figure.set_layout_engine("none")
        figure.set_size_inches(min(1.05 * end + 1.2, 40), min(0.55 * height + 1.4, 40))
        axes = figure.add_axes((0.01, 0.01, 0.98, 0.9), xlim=(-0.5, end + 0.5))
        axes.set(ylim=(height + 0.6, -0.6))
        axes.set_axis_off()
        axes.set_title(self._outcome(case, spikes), loc="center", parse_math=False)

        def connect(wire: str, to_x: float, to_y: float) -> None:
            (x, y), bend = places[wire], np.linspace(0, 1, 12)
            across = [x, *(to_x - 0.62 + 0.3 * bend), to_x]
            down = [y, *(y + (to_y - y) * bend**2 * (3 - 2 * bend)), to_y]
            axes.plot(across, down, color=_ON if wires[wire] else _OFF, lw=1 + 0.6 * wires[wire])

        def box(x: float, y: float, text: str, on: int, edge: str) -> None:
            look = {"boxstyle": "round", "fc": _ON if on else "white", "ec": edge, "lw": 1.5}
            style: dict[str, Any] = {"ha": "center", "va": "center", "size": 7, "parse_math": False}
            axes.text(x, y, text, color="white" if on else "black", bbox=look, **style)

        for wire, (x, y) in places.items():
            text, edge = f"{wire} = {wires[wire]}", _ON if wires[wire] else _OFF
            if wire in circuit.gates:
                for feed, offset in zip(circuit.gates[wire][1:], (-0.1, 0.1), strict=False):
                    connect(feed, x, y + offset)
                count = f"{spikes[wire]} spike{'' if spikes[wire] == 1 else 's'}"
                text = f"{wire}: {circuit.kind(wire).upper()}\n{count}"
                edge = edge if rows[circuit.row(wire, wires)] == wires[wire] else _WRONG
            box(x, y, text, wires[wire], edge)
        for at, wire in enumerate(circuit.outputs):
            connect(wire, end, places[wire][1])
            box(end, places[wire][1], f"{wires[wire]} × {2**at}", wires[wire], "black")
        return (
            "The first whole case. Each gate was one trial, and is filled where the cell fired. A "
            "red edge marks a wrong answer to the inputs that the gate had."
        )


def _places(circuit: Circuit) -> dict[str, tuple[int, float]]:
    """A column for each depth. A gate stands level with its feeds, or else in the nearest gap."""
    inputs = [wire for bits in zip_longest(*circuit.inputs.values()) for wire in bits if wire]
    places = {wire: (0, 1.5 * at) for at, wire in enumerate(inputs)}
    depths = circuit.depths()
    # A wire runs level up to the last gate that it feeds, and no box may stand on it.
    reach = dict.fromkeys(circuit.outputs, MAX_GATES + 1)
    for gate, depth in depths.items():
        for feed in circuit.gates[gate][1:]:
            reach[feed] = max(reach.get(feed, 0), depth - 1)
    for gate, depth in depths.items():
        level = max(places[feed][1] for feed in circuit.gates[gate][1:])
        taken = [y for wire, (x, y) in places.items() if max(x, reach.get(wire, 0)) >= depth]
        levels = sorted(
            np.arange(0, level + 1.5 * len(taken) + 1, 0.75), key=lambda y: abs(y - level)
        )
        places[gate] = depth, float(next(y for y in levels if all(abs(y - t) > 0.7 for t in taken)))
    return places
