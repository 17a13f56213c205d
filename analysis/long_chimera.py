"""A chimera that lasts, beside an ordinary one in the same network.

The shortest waves on the ring have almost equal eigenvalues, so a packet of them hardly spreads.
Laid over the synchronous mode, it keeps its own stretch of the ring incoherent.
"""

import numpy as np
from drawing import THRESHOLD, new_figure, options, order_axes, phase_raster, save

import bioiface

NODES, DURATION_S = 200, 30.0
COHERENT, INCOHERENT = slice(0, 60), slice(100, 160)


def lasting_chimera(rng: np.random.Generator) -> np.ndarray:
    noise = np.zeros(NODES, complex)
    noise[INCOHERENT] = np.exp(1j * rng.uniform(-np.pi, np.pi, 60))
    radians_per_node = 2 * np.pi * np.arange(NODES) / NODES
    packet = np.fft.ifft(np.fft.fft(noise) * np.exp(-(((radians_per_node - np.pi) / 0.5) ** 2)))
    return 1 + 20 * packet


def main() -> None:
    given = options(__doc__)
    rng = np.random.default_rng(given.seed)
    network = bioiface.Network(NODES, epsilon=50.0, phi=1.57)
    starts = {"ordinary": bioiface.chimera(NODES, COHERENT, rng), "lasting": lasting_chimera(rng)}
    times_s = np.arange(0, DURATION_S, 0.02)
    figure = new_figure(12, 6)
    panels = figure.subplots(2, 2, sharex=True)
    for (phases, orders), (name, state) in zip(panels.T, starts.items(), strict=True):
        states = network.evolve(state, times_s)
        image = phase_raster(phases, times_s, states * states.mean(axis=1, keepdims=True).conj())
        order = bioiface.order_parameter(states, [COHERENT, INCOHERENT])
        orders.plot(times_s, order, linewidth=0.6, label=["nodes 1 to 60", "nodes 101 to 160"])
        order_axes(orders)
        holds = (order[:, 0] > THRESHOLD) & (order[:, 1] < THRESHOLD)
        life = f"over {DURATION_S:g}" if holds.all() else f"{times_s[holds.argmin()]:.1f}"
        phases.set_title(f"The {name} chimera holds for {life} s")
        print(phases.get_title())
    figure.legend(*orders.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.colorbar(image, ax=panels[0], label="phase against the mean (rad)")
    save(figure, given, "long_chimera")


if __name__ == "__main__":
    main()
