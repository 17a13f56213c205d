"""How much faster the FFT trajectory is than forming a dense propagator at each step."""

import sys
import time
from collections.abc import Callable

import numpy as np
from scipy import linalg

from bioiface.base.arrays import Complexes
from bioiface.cvnn.network import Network
from bioiface.cvnn.targets import asynchronous_state

RATE_HZ = 10_000
SAMPLES = 32_500
DENSE_SAMPLES = 12
REQUIRED = 200


def best_of_three(work: Callable[[], object]) -> float:
    spent_s = []
    for _ in range(3):
        start_s = time.process_time()
        work()
        spent_s.append(time.process_time() - start_s)
    return min(spent_s)


def main() -> int:
    network = Network()
    state = asynchronous_state(network.nodes, np.random.default_rng(0))
    matrix = linalg.circulant(np.fft.ifft(network.eigenvalues))
    basis = linalg.dft(network.nodes, scale="sqrtn")
    inverse = basis.conj().T
    times_s = np.linspace(0, SAMPLES / RATE_HZ, DENSE_SAMPLES)

    def by_expm() -> list[Complexes]:
        return [linalg.expm(matrix * time_s) @ state for time_s in times_s]

    def by_eigenvectors() -> list[Complexes]:
        return [((inverse * np.exp(network.eigenvalues * t)) @ basis) @ state for t in times_s]

    def by_fft() -> int:
        return sum(map(len, network.trajectory(state, 0.0, RATE_HZ, SAMPLES)))

    step_s = best_of_three(by_fft) / SAMPLES
    print(f"FFT trajectory, {network.nodes} nodes: {step_s * 1e6:.1f} us a step")
    ratios = []
    for name, dense in (("known eigenvectors", by_eigenvectors), ("expm", by_expm)):
        np.testing.assert_allclose(dense(), network.evolve(state, times_s), rtol=0, atol=1e-9)
        ratios.append(best_of_three(dense) / DENSE_SAMPLES / step_s)
        print(f"Dense propagator from {name}: {ratios[-1]:,.0f} times slower")
    return int(min(ratios) < REQUIRED)


if __name__ == "__main__":
    sys.exit(main())
