"""How much noise the gates and the memory stand, by the network's readout at the target time.

Each node gets complex Gaussian noise just after the input. A level is its standard deviation
over the state's root mean square, which for a gate is taken over the whole table.
"""

from typing import Any

import numpy as np
from drawing import THRESHOLD, new_figure, options, patches_of, save

import bioiface

LEVELS = np.geomspace(0.01, 3, 26)
GATES = ("xor", "xnor", "and", "nand", "or", "nor", "not")
TASKS: dict[str, dict[str, Any]] = {
    "memory": {"task": "memory"},
    "xor, paper's design": {"task": "xor", "gate": {"design": "paper"}},
    **{kind: {"task": "gate", "gate": {"kind": kind}} for kind in GATES},
}


def is_right(plan: bioiface.Plan, rng: np.random.Generator) -> np.ndarray:
    """Whether a whole set is right, at each level."""
    states = plan.design(0, 1)[:, 1]
    noise = (
        rng.normal(size=(*states.shape, 2)) @ [1, 1j] * np.sqrt(np.mean(np.abs(states) ** 2) / 2)
    )
    delay_s = plan.timeline.targets_s[0] - plan.timeline.inputs_s[0]
    right = np.ones(len(LEVELS), bool)
    assert plan.network is not None
    for slot, patch in zip(plan.slots[0], patches_of(plan), strict=True):
        # The network is linear, so the noise can be carried forward once for all levels.
        clean, stray = (plan.network.evolve(x[slot.episode], delay_s) for x in (states, noise))
        order = bioiface.order_parameter(clean + LEVELS[:, None] * stray, [patch])[:, 0]
        right &= (order > THRESHOLD) == slot.windows[0].should_fire
    return right


def main() -> None:
    given = options(__doc__, draws=200)
    rng = np.random.default_rng(given.seed)
    figure = new_figure(8, 4.5)
    axes = figure.subplots()
    for name, settings in TASKS.items():
        seeds = range(given.seed, given.seed + given.draws)
        plans = (bioiface.Plan(bioiface.load_protocol(settings, seed)) for seed in seeds)
        accuracy = np.mean([is_right(plan, rng) for plan in plans], axis=0)
        axes.semilogx(LEVELS, 100 * accuracy, label=name)
        stood = LEVELS[np.logical_and.accumulate(accuracy >= 0.95)]
        print(f"{name}: 95% right up to a level of {stood.max(initial=0):.2f}")
    axes.set(xlabel="noise over the state's root mean square", ylabel="whole sets right (%)")
    axes.legend()
    save(figure, given, "noise")


if __name__ == "__main__":
    main()
