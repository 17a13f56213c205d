"""Fig. 1: an input leads to a chimera, and how well that works over phi and the delay."""

import numpy as np
from drawing import STEP_S, mark_inputs, new_figure, options, phase_raster, raster, save

import bioiface

NODES, EPSILON, DELAY_S = 200, 50.0, 4.0


def reached(phi: float, delay_s: float, target: np.ndarray) -> float:
    # state_before refuses a target out of reach, and here we want to see how far out it is.
    network = bioiface.Network(NODES, EPSILON, phi)
    state = network.evolve(network.evolve(target, -delay_s), delay_s)
    return float(bioiface.similarity(target, state))


def main() -> None:
    given = options(__doc__, grid=80)
    rng = np.random.default_rng(given.seed)
    network = bioiface.Network(NODES, EPSILON, phi=1.55)
    target = bioiface.chimera(NODES, slice(50, 100), rng)
    before, after = np.exp(1j * rng.uniform(-np.pi, np.pi, (2, NODES)))
    epochs = [(before, 1.0), (network.state_before(target, DELAY_S), DELAY_S + 0.25), (after, 1.0)]
    states = np.concatenate([network.evolve(x, np.arange(0, span, STEP_S)) for x, span in epochs])
    times_s = np.arange(len(states)) * STEP_S

    figure = new_figure(12, 6)
    panels = figure.subplot_mosaic("bbd;ccd")
    figure.colorbar(phase_raster(panels["b"], times_s, states), label="phase (rad)")
    figure.colorbar(raster(panels["c"], times_s, np.abs(states)), label="amplitude")
    for name in "bc":
        mark_inputs(panels[name], (1.0, 1.25 + DELAY_S))
    panels["b"].set_title("Nodes 51 to 100 agree at 5 s. Green lines are inputs.")
    panels["c"].set_xlabel("time (s)")

    phis, delays_s = np.linspace(0, np.pi / 2, given.grid), np.linspace(0.1, 10, given.grid)
    similarities = [[reached(phi, delay_s, target) for phi in phis] for delay_s in delays_s]
    mesh = panels["d"].pcolormesh(phis, delays_s, similarities, vmin=0, vmax=1, rasterized=True)
    figure.colorbar(mesh, label="similarity to the target")
    panels["d"].set(xlabel="φ (rad)", ylabel="delay τ (s)", title="Reach in double precision")
    save(figure, given, "fig1_chimera")


if __name__ == "__main__":
    main()
