"""Over which scales the bundled model cells decode each task, with random and quiet targets."""

import argparse
import sys
import time
from typing import Any, get_args

import numpy as np

from bioiface.base.arrays import Bools, Floats
from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml, validate
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.cvnn.gates import GateKind
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

# The current holds little above 11 Hz, and computing it is most of the work.
RATE_HZ = 2000
REQUIRED_ACCURACY = 0.95
REQUIRED_QUIET_WINDOW = 5.0
# Steps of 3.5%. The batch engine has no current limit.
SCALES_PA = np.geomspace(1.5, 120, 128)
# The tuner's constants were chosen on seeds under 10.
FIRST_SEED = 1000
CELLS = {
    name: validate(model, read_toml(locate("rig", name))["cell"], name)
    for name, model in (("lif", LifCell), ("adex", AdexCell))
}


def is_right(plan: Plan, condition: int) -> Bools:
    """Whether one set is decoded: cells × scales."""
    slots = plan.slots[condition]
    responses = simulate_batch(
        list(CELLS.values()),  # type: ignore[arg-type]
        SCALES_PA,
        plan.waveforms(condition, 1, RATE_HZ),
        RATE_HZ,
        windows=np.array([(w.start_s, w.stop_s) for w in slots[0].windows]) * RATE_HZ,
        seeds=np.array([plan.noise_seed(row) for row in range(len(slots))])[:, None, None],
    )
    wanted = np.array([[window.should_fire for window in slot.windows] for slot in slots])
    return np.all((responses.counts > 0) == wanted[:, None, None], axis=(0, 3))


def decoding_scales(accuracies: Floats) -> Floats:
    """The longest unbroken run of scales that decode."""
    good = np.flatnonzero(accuracies >= REQUIRED_ACCURACY)
    return SCALES_PA[max(np.split(good, np.flatnonzero(np.diff(good) > 1) + 1), key=len)]


def measure(name: str, protocol: dict[str, Any], sets: int) -> list[float]:
    """Prints one task's line, and returns its window on each cell: 0 if nothing decodes."""
    right, design_s = [], []
    for number in range(sets):
        plan = Plan(load_protocol(protocol, FIRST_SEED + number))
        condition = number % plan.protocol.conditions
        start_s = time.process_time()
        plan.design(condition, 1)
        design_s.append(time.process_time() - start_s)
        right.append(is_right(plan, condition))
    windows, texts = [], []
    for cell, accuracies in zip(CELLS, np.mean(right, axis=0), strict=True):
        scales_pa = decoding_scales(accuracies)
        low, high = (scales_pa[0], scales_pa[-1]) if len(scales_pa) else (np.inf, 0.0)
        windows.append(high / low)
        texts.append(
            f"{cell}: best {accuracies.max():6.1%}, {low:4.1f} to {high:5.1f} pA, "
            f"window {windows[-1]:4.1f}"
        )
    print(
        f"{name:>12}",
        *texts,
        f"design {np.median(design_s):.2f} s, at most {max(design_s):.2f} s",
        sep=" | ",
        flush=True,
    )
    return windows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100, help="for each task, one a seed")
    parser.add_argument("tasks", nargs="*", help="the lines to measure; all unless given")
    options = parser.parse_args()
    protocols: dict[str, dict[str, Any]] = {
        f"{task}{suffix}": {"task": task, "targets": targets}
        for task in ("memory", "update", "xor")
        for suffix, targets in (("", "random"), ("-quiet", "quiet"))
    }
    protocols["xor-paper"] = {"task": "xor", "gate": {"design": "paper"}}
    protocols |= {kind: {"task": "gate", "gate": {"kind": kind}} for kind in get_args(GateKind)}
    missed = False
    for name in options.tasks or protocols:
        window = min(measure(name, protocols[name], options.sets))
        required = REQUIRED_QUIET_WINDOW if name.endswith("quiet") else 1
        missed |= window < required and name != "xor-paper"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
