"""How long a sequence one input can store, against the number of nodes.

Eight patches share the ring, and the items come 0.5 s apart. A sequence is right when, at each
item's time, the readout finds that item's patch coherent and no other.
"""

import numpy as np
from drawing import THRESHOLD, new_figure, options, save

import bioiface

ITEMS, STEP_S, FEWEST_NODES = 8, 0.5, 80


def is_right(nodes: int, length: int, rng: np.random.Generator) -> bool:
    network, patches = bioiface.Network(nodes), list(np.arange(nodes).reshape(ITEMS, -1))
    # No item follows itself.
    order = np.cumsum(rng.integers(1, ITEMS, length)) % ITEMS
    times_s = STEP_S * np.arange(1, length + 1)
    showings = list(zip(order + 1, times_s, strict=True))
    state = bioiface.design_state(network, patches, showings, seed=rng)
    shown = bioiface.order_parameter(network.evolve(state, times_s), patches) > THRESHOLD
    return np.array_equal(shown, np.eye(ITEMS)[order])


def main() -> None:
    given = options(__doc__, draws=5, sizes=4, longest=16)
    rng = np.random.default_rng(given.seed)
    figure = new_figure(7, 4)
    axes = figure.subplots()
    for nodes in FEWEST_NODES * 2 ** np.arange(given.sizes):
        shares: dict[int, float] = {}
        for length in range(2, given.longest + 1, 2):
            shares[length] = sum(is_right(nodes, length, rng) for _ in range(given.draws))
            if not shares[length]:
                break
        print(f"{nodes} nodes, right of {given.draws} by length: {shares}", flush=True)
        percent = 100 * np.array(list(shares.values())) / given.draws
        axes.plot(list(shares), percent, "o-", label=f"{nodes} nodes")
    axes.set(xlabel="items in the sequence", ylabel="whole sequences right (%)", ylim=(-3, 103))
    axes.legend()
    save(figure, given, "capacity")


if __name__ == "__main__":
    main()
