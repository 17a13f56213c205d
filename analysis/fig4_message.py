"""Fig. 4: HELLO in the receiver's network, and in that of an eavesdropper with a random key."""

import string

import numpy as np
from drawing import STEP_S, mark_inputs, new_figure, options, phase_raster, save

import bioiface

ALPHABET = string.ascii_uppercase + "_"


def main() -> None:
    given = options(__doc__)
    rng = np.random.default_rng(given.seed)
    key, guess = bioiface.MessageKey.generate(rng), bioiface.MessageKey.generate(rng)
    ciphertext = key.encrypt("HELLO", rng)
    times_s = np.arange(ciphertext.times_s[0], ciphertext.times_s[-1] + 1.6, STEP_S)
    epochs_s = np.split(times_s, np.searchsorted(times_s, ciphertext.times_s[1:]))
    patches = [slice(40 * letter, 40 * (letter + 1)) for letter in range(len(ALPHABET))]

    figure = new_figure(13, 9)
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for (phases, orders), used, name in zip(
        panels.T, (key, guess), ("The", "A random"), strict=True
    ):
        runs = zip(used.states_after_inputs(ciphertext), ciphertext.times_s, epochs_s, strict=True)
        states = np.concatenate([used.network.evolve(x, t - start) for x, start, t in runs])
        image = phase_raster(phases, times_s, states)
        mark_inputs(phases, ciphertext.times_s)
        order = bioiface.order_parameter(states, patches).T
        mesh = orders.pcolormesh(times_s, list(ALPHABET), order, vmin=0, vmax=1, rasterized=True)
        read = "".join(found.symbol if found.clear else "?" for found in used.letters(ciphertext))
        phases.set_title(f"{name} key reads {read}")
        orders.set(xlabel="time (s)", ylabel="patch")
    figure.colorbar(image, ax=panels[0], label="phase (rad)")
    figure.colorbar(mesh, ax=panels[1], label="order parameter R")
    save(figure, given, "fig4_message")


if __name__ == "__main__":
    main()
