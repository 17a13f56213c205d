"""The paper's computations over many seeds, read by the network's own readout."""

import argparse
import sys
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from bioiface.base.errors import InputError
from bioiface.cvnn.gates import GateKind, gate_cluster
from bioiface.cvnn.message import ALPHABET, MessageKey
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import THRESHOLD, order_parameter
from bioiface.cvnn.targets import chimera
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

REQUIRED = 0.99
STEP_S = 0.02
MESSAGE_LETTERS = 100
# A wrong key is tried on one message in this many.
WRONG_KEY_EVERY = 10


def margins(plan: Plan) -> tuple[float, float, float]:
    """R where the answer is 1: the lowest at a target time. Where it is 0: the highest at a
    target time, and the highest at any time."""
    ones, zeros, zeros_ever = [1.0], [0.0], [0.0]
    for episode in range(len(plan.design(0, 1))):
        slots = [slot for slot in plan.slots[0] if slot.episode == episode]
        patches = [slice(*slot.nodes) for slot in slots]
        for epoch, window in enumerate(slots[0].windows):
            targets_s = plan.timeline.targets_s[epoch : epoch + 1]
            times_s = np.append(targets_s, np.arange(window.start_s, window.stop_s, STEP_S))
            orders = order_parameter(plan.states(0, 1, times_s, episode), patches)
            wanted = np.array([slot.windows[epoch].should_fire for slot in slots])
            ones += orders[: len(targets_s), wanted].ravel().tolist()
            zeros += orders[: len(targets_s), ~wanted].ravel().tolist()
            zeros_ever.append(float(orders[:, ~wanted].max(initial=0)))
    return min(ones), max(zeros), max(zeros_ever)


def task_accuracy(name: str, protocol: dict[str, Any], seeds: int) -> float:
    plans = (Plan(load_protocol(protocol, seed)) for seed in range(seeds))
    ones, zeros, zeros_ever = np.array([margins(plan) for plan in plans]).T
    at_target, always = (
        np.mean((ones > THRESHOLD) & (wrong <= THRESHOLD)) for wrong in (zeros, zeros_ever)
    )
    print(
        f"{name:>12}  {at_target:9.1%}  {always:10.1%}  {ones.min():12.2f}  "
        f"{np.median(zeros_ever):8.2f}, {zeros_ever.max():.2f}"
    )
    return float(always)


def message_errors(seeds: int) -> int:
    errors = keyless = 0
    guesses: dict[str, list[tuple[bool, bool]]] = {}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        key, text = MessageKey.generate(rng), "".join(rng.choice(list(ALPHABET), MESSAGE_LETTERS))
        ciphertext = key.encrypt(text, rng)
        read = zip(key.letters(ciphertext), text, strict=True)
        errors += sum(not letter.clear or letter.symbol != sent for letter, sent in read)
        # A letter's patch starts with low amplitudes, which its input gives away.
        sizes = np.log(np.abs(ciphertext.inputs)).reshape(len(text), len(ALPHABET), -1).mean(axis=2)
        keyless += sum(ALPHABET[a] == sent for a, sent in zip(sizes.argmin(1), text, strict=True))
        if seed % WRONG_KEY_EVERY:
            continue
        other = MessageKey.generate(rng)
        for name, wrong in {
            "A random key": other,
            "The right omega and a random x(0)": replace(key, phases=other.phases),
            "The right x(0) and a random omega": replace(other, phases=key.phases),
        }.items():
            read = zip(wrong.letters(ciphertext), text, strict=True)
            guesses.setdefault(name, []).extend((a.clear, a.symbol == sent) for a, sent in read)
    print(f"\nMessages: {errors} errors in {seeds} of {MESSAGE_LETTERS} letters")
    for name, outcomes in guesses.items():
        clear, right = np.mean(outcomes, axis=0)
        print(
            f"{name}: {clear:.1%} of {len(outcomes)} letters appear, and the most coherent patch "
            f"is right for {right:.1%} (chance: {1 / len(ALPHABET):.1%})"
        )
    print(f"No key: the smallest inputs mark {keyless / seeds / MESSAGE_LETTERS:.1%} of letters")
    return errors


def print_summed_xor(seeds: int) -> None:
    """Both inputs on, as the sum of the two targets alone, with no state under them."""
    rng, cluster = np.random.default_rng(0), gate_cluster(201)
    sums = [
        sum(chimera(201, cluster, rng, phase, (1.5, 3.5)) for phase in (-1.5, 1.5))
        for _ in range(seeds)
    ]
    orders = order_parameter(np.array(sums), [cluster])
    print(
        f"The paper's two targets summed: R = {np.median(orders):.2f}, at most {orders.max():.2f}"
    )


def print_reach() -> None:
    print("\nThe longest delay that reaches a chimera (200 nodes, epsilon 50; tried to 20 s)")
    target = chimera(200, slice(50, 100), np.random.default_rng(0))
    for phi in (0.5, 1.0, 1.3, 1.4, 1.5, 1.52, 1.55, 1.57):
        longest_s = 0.0
        try:
            for delay_s in np.arange(1, 201) / 10:
                Network(200, 50.0, phi).state_before(target, delay_s)
                longest_s = delay_s
        except InputError:
            pass
        print(f"phi = {phi:g}: {longest_s:g} s")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    print(f"{'':12}  at target  throughout  lowest R (1)  highest R (0): median, most")
    accuracies = [
        task_accuracy(kind, {"task": "gate", "gate": {"kind": kind}}, seeds)
        for kind in get_args(GateKind)
    ]
    accuracies += [task_accuracy(task, {"task": task}, seeds) for task in ("memory", "update")]
    task_accuracy("paper's xor", {"task": "xor", "gate": {"design": "paper"}}, seeds)
    print_summed_xor(seeds)
    errors = message_errors(seeds)
    print_reach()
    return int(min(accuracies) < REQUIRED or errors > 0)


if __name__ == "__main__":
    sys.exit(main())
