"""The currents that are summed at knots, against the matrix exponential at every sample."""

import numpy as np
import pytest
from scipy.linalg import expm

from bioiface.cvnn import topologies
from bioiface.cvnn.drive import drive_over_time
from bioiface.cvnn.network import Network

NODES = 25
PATCHES = [slice(0, 9), slice(5, 20), np.array([1, 21, 23])]
RING = topologies.ring(NODES, 1.0)
NETWORKS = {
    "ring": {"nodes": NODES},
    "sheet": {"matrix": topologies.sheet(NODES, 1.0)},
    "frequencies": {"nodes": NODES, "frequency_hz": np.linspace(4, 40, NODES)},
    "fast": {"nodes": NODES, "frequency_hz": 400.0},
    "growing": {"nodes": NODES, "phi": 0.3},
    "still": {"nodes": NODES, "epsilon": 0.0, "frequency_hz": 0.0},
}


def propagator(network, time_s):
    matrix = RING if network.matrix is None else network.matrix
    turning = 2j * np.pi * np.diag(np.full(NODES, network.frequency_hz))
    return expm(time_s * (turning + network.epsilon * np.exp(-1j * network.phi) * matrix))


def assert_exact(network, state, rate_hz, samples):
    step, states = propagator(network, 1 / rate_hz), [propagator(network, 0.01) @ state]
    while len(states) < samples:
        states.append(step @ states[-1])
    cosines = np.cos(np.angle(states))
    expected = np.stack([cosines[:, patch].sum(axis=1) for patch in PATCHES], axis=1)
    found = np.concatenate(list(drive_over_time(network, state, PATCHES, 0.01, rate_hz, samples)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def random_state():
    return np.exp(2j * np.pi * np.random.default_rng(1).random(NODES))


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize(("rate_hz", "samples"), [(20_000, 11_001), (20_000, 7), (1_000, 300)])
def test_the_drive_is_that_of_every_sample(name, rate_hz, samples):
    assert_exact(Network(**NETWORKS[name]), random_state(), rate_hz, samples)


@pytest.mark.parametrize("closest", [1e-1, 1e-3, 1e-6, 0])
@pytest.mark.parametrize("at_sample", [0.5, 100.5, 320.5, 321.5])
def test_a_node_that_passes_near_zero_keeps_its_sharp_turn(closest, at_sample):
    network, then = Network(NODES), random_state()
    then[6] = closest
    state = propagator(network, -0.01 - at_sample / 20_000) @ then
    assert_exact(network, state, 20_000, 1_000)


def test_a_silent_network_has_a_phase_of_zero():
    assert_exact(Network(NODES), np.zeros(NODES, complex), 20_000, 1_000)
