"""Other networks, sequences and sums, on seeds that shaped no method.

Give the parts to run: states, memory, readout, sequences, sums, rigs. By default, all.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm

import bioiface
from bioiface.cvnn import topologies
from bioiface.cvnn.readout import THRESHOLD, patch_slices
from bioiface.experiment.runner import Job, play
from bioiface.experiment.session import Observer
from bioiface.rig.settings import load_rig

FIRST_SEED = 7000
CELLS = ("adex", "pyramidal")


def networks(seed: int) -> dict[str, dict[str, Any]]:
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.random((321, 321)) * (rng.random((321, 321)) < 0.1), 1)
    graph = weights + weights.T
    return {
        "sheet": {"topology": "sheet"},
        "small world": {"topology": "small-world", "graph_seed": seed},
        "weighted graph": {"matrix": graph / graph.sum(axis=1).max()},
        "ring at 9.5 to 10.5 Hz": {"frequency_hz": rng.uniform(9.5, 10.5, 321)},
    }


def plan_of(name: str, seed: int, changes: dict[str, Any]) -> bioiface.Plan:
    return bioiface.Plan(bioiface.load_protocol(name, seed).changed(changes))


def played(plan: bioiface.Plan, rig: Any) -> Iterator[bioiface.Run]:
    """The run, while its folder lasts. No report is written."""
    with tempfile.TemporaryDirectory() as folder:
        yield play(Job(plan, load_rig(rig), Path(folder), "benchmark"), Observer(), lambda _: True)


def right(plans: list[bioiface.Plan], rig: Any) -> str:
    """Of the sets that were planned, so that a rejected one counts as wrong."""
    scores = [bioiface.score(run).to_json() for plan in plans for run in played(plan, rig)]
    found = []
    for part, is_control in (("overall", False), ("control", True)):
        sets = sum(len({t.set for t in plan.trials if t.control == is_control}) for plan in plans)
        if sets:
            count = sum(round(s[part]["accuracy"] * s[part]["sets"]) for s in scores)
            found.append(f"{part} {count} of {sets}")
    return ", ".join(found)


def states() -> None:
    for name, keys in networks(FIRST_SEED).items():
        plan = plan_of("memory", FIRST_SEED, {"network": keys})
        network, state = plan.network, plan.design(0, 1)[0, 1]
        assert network is not None
        matrix = topologies.ring(321, 1.0) if network.matrix is None else network.matrix
        turning = 2j * np.pi * np.diag(np.full(network.nodes, network.frequency_hz))
        rates = turning + network.epsilon * np.exp(-1j * network.phi) * matrix
        error = max(abs(network.evolve(state, t) - expm(rates * t) @ state).max() for t in (1, 3))
        print(f"{name}: within {error:.0e} of expm")


def memory() -> None:
    for name, keys in networks(FIRST_SEED).items():
        plan = plan_of("memory-auto", FIRST_SEED, {"network": keys, "repeats": 13})
        print(name, *(f"| {cell}: {right([plan], cell)}" for cell in CELLS), flush=True)


def readout() -> None:
    network, patches = bioiface.Network(), patch_slices(321, 8)
    times_s, count, costs_s = 0.5 * np.arange(1, 7), 0, []
    for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + 100)):
        order, began_s = rng.permutation(8)[:6], time.process_time()
        showings = list(zip(order + 1, times_s, strict=True))
        state = bioiface.design_state(network, patches, showings, seed=rng)
        costs_s.append(time.process_time() - began_s)
        shown = bioiface.order_parameter(network.evolve(state, times_s), patches) > THRESHOLD
        count += np.array_equal(shown, np.eye(8)[order])
    print(f"6 items by the readout: {count} of 100")
    print(f"A design takes {np.median(costs_s):.1f} s, and {max(costs_s):.1f} s at most")


def sequences() -> None:
    plans = []
    for seed in range(FIRST_SEED, FIRST_SEED + 4):
        order = (np.random.default_rng(seed).permutation(8)[:4] + 1).tolist()
        plans.append(plan_of("sequence", seed, {"sequence.order": order, "repeats": 25}))
    for cell in CELLS:
        print(f"4 items by {cell}: {right(plans, cell)}", flush=True)


def sums() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + 5)
    plans = [plan_of("adder", seed, {"circuit.cases": 20}) for seed in seeds]
    for cell in CELLS:
        print(f"Sums by {cell}: {right(plans, cell)}", flush=True)


def rigs() -> None:
    """In real time, test pulses included."""
    plan = plan_of("adder", FIRST_SEED, {"circuit.cases": 3, "circuit.control": False})
    for rig in ("ni-emulated", "serial-emulated"):
        for run in played(plan, rig):
            starts_s = [record.start_s for record in run.trials if record.trial.item == 1]
            overall = bioiface.score(run).to_json()["overall"]
            print(
                f"{rig}: {overall['accuracy']:.0%} of {overall['sets']} sums, "
                f"{max(np.diff(starts_s)):.1f} s from one to the next, "
                f"after {starts_s[0]:.0f} s of calibration"
            )


def main() -> None:
    parts = {part.__name__: part for part in (states, memory, readout, sequences, sums, rigs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
