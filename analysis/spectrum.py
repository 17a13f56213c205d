"""The eigenvalues: near phi = pi/2 the modes turn at different speeds and hardly grow."""

import numpy as np
from drawing import new_figure, options, save

import bioiface


def main() -> None:
    given = options(__doc__)
    figure = new_figure(13, 4)
    plane, growth, frequency = figure.subplots(1, 3)
    for phi in (0.5, 1.3, 1.55):
        network = bioiface.Network(phi=phi)
        # Modes k and N - k share an eigenvalue.
        rates = network.eigenvalues[: network.nodes // 2 + 1]
        plane.plot(rates.real, rates.imag, ".", label=f"φ = {phi}")
        growth.plot(rates.real, ".")
        frequency.plot(rates.imag / (2 * np.pi), ".")
    plane.set(xlabel="real part (1/s)", ylabel="imaginary part (rad/s)")
    plane.legend()
    growth.set(xlabel="mode k (0 is synchrony)", ylabel="growth rate (1/s)")
    frequency.set(xlabel="mode k (0 is synchrony)", ylabel="frequency (Hz)")
    figure.suptitle(f"Eigenvalues of iωI + K for {network.nodes} nodes and ε = {network.epsilon:g}")
    save(figure, given, "spectrum")


if __name__ == "__main__":
    main()
