import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import bioiface
from bioiface.cvnn import topologies
from bioiface.cvnn.schedule import ScheduleCost

RNG = np.random.default_rng(5)
WEIGHTS = RNG.random((64, 64)) * (RNG.random((64, 64)) < 0.2)
UNDIRECTED = (WEIGHTS + WEIGHTS.T) / 13
MIXED_HZ = RNG.uniform(9.5, 10.5, 64)
THIRDS = [slice(0, 20), np.arange(20, 60, 2), list(range(21, 61, 2))]
NETWORKS = {
    "sheet": (topologies.sheet(64, 1.0), 10.0),
    "small world": (topologies.small_world(64, 8, 0.1, 1), 10.0),
    "undirected": (UNDIRECTED, 10.0),
    "rows that sum to 1": (UNDIRECTED / UNDIRECTED.sum(axis=1, keepdims=True), 10.0),
    "two parts": (np.kron(np.eye(2), UNDIRECTED[:32, :32]), 10.0),
    "mixed frequencies": (UNDIRECTED, MIXED_HZ),
}


def exactly(matrix, frequency_hz, state, time_s):
    turning = np.diag(np.full(len(state), frequency_hz)) * 2j * np.pi
    return expm((turning + 45 * np.exp(-1.55j) * matrix) * time_s) @ state


@pytest.mark.parametrize("name", NETWORKS)
def test_states_match_expm_and_reach_a_target(name):
    matrix, frequency_hz = NETWORKS[name]
    network = bioiface.Network(matrix=matrix, frequency_hz=frequency_hz)
    target = bioiface.chimera(64, THIRDS[1], np.random.default_rng(1))
    state = network.state_before(target, 3.0)
    assert_allclose(exactly(matrix, frequency_hz, state, 3.0), target, rtol=0, atol=1e-9)
    for rate_hz in (10, 500, 20_000):
        states = np.concatenate(list(network.trajectory(state, 0.5, rate_hz, rate_hz // 5 + 1)))
        assert_allclose(states[-1], exactly(matrix, frequency_hz, state, 0.7), rtol=0, atol=1e-9)


def test_a_directed_matrix_is_used_as_given_while_it_can_be():
    network, state = bioiface.Network(matrix=WEIGHTS / 6), np.exp(1j * np.arange(64))
    assert_allclose(network.evolve(state, 0.1), exactly(WEIGHTS / 6, 10, state, 0.1), atol=1e-9)
    with pytest.raises(bioiface.InputError, match="directed graph"):
        network.state_before(state, 3.0)


def test_a_ring_with_a_frequency_for_each_node_is_the_same_ring():
    state = np.exp(1j * np.arange(30) ** 2)
    found = bioiface.Network(30, frequency_hz=[7.0] * 30, alpha=0.5).evolve(state, 2.0)
    assert_allclose(found, bioiface.Network(30, 45, 1.55, 7.0, 0.5).evolve(state, 2.0), atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"matrix": np.ones((3, 4))}, r"not square: its shape is \(3, 4\)"),
        ({"matrix": [[0, 1], [1]]}, "rows differ"),
        ({"matrix": [[0, 1], [np.nan, 0]]}, "NaN or infinity, first at row 2, column 1"),
        ({"matrix": np.eye(20, k=1)}, "is defective"),
        ({"matrix": np.eye(4, k=1) + 1e-12 * np.eye(4, k=-3)}, "ill-conditioned"),
        ({"matrix": np.zeros((2001, 2001), bool)}, "from 2 to 2,000"),
        ({"nodes": 5, "matrix": np.eye(3)}, "has 3 rows"),
        ({"nodes": 5, "frequency_hz": [9, 10]}, "2 values for 5 nodes"),
    ],
)
def test_a_network_that_cannot_be_solved_is_refused(keys, cause):
    with pytest.raises(bioiface.InputError, match=cause):
        bioiface.Network(**keys)


def test_weights_that_are_too_large_are_named_as_the_cause():
    with pytest.raises(bioiface.InputError, match="divide it"):
        bioiface.Network(matrix=100 * UNDIRECTED).state_before(np.exp(1j * np.arange(64)), 3.0)


def test_the_named_topologies_have_their_shapes():
    weights = topologies.sheet(25, 1.0)[0].reshape(5, 5)
    assert_allclose(weights[0, 1] / weights[[4, 1, 0], [0, 1, 2]], [1, 2**0.5, 2])
    assert topologies.squares(36, 3)[2].tolist() == [18, 19, 20, 24, 25, 26, 30, 31, 32]
    graph, lattice = (topologies.small_world(200, 10, share, 1) > 0 for share in (0.2, 0.0))
    assert (graph.sum(), lattice.sum(), graph.trace()) == (2000, 2000, 0)
    assert 0.15 < (graph & ~lattice).sum() / 2000 < 0.25


def test_the_gradient_matches_finite_differences_with_skewed_eigenvectors():
    network = bioiface.Network(matrix=UNDIRECTED * np.linspace(0.3, 1.5, 64)[:, None])
    cost = ScheduleCost(network, THIRDS, [(0, -0.2), (2, 0.2)], (-0.4, 0.4))
    state = np.exp(1j * np.random.default_rng(0).uniform(0, 7, 64))
    rises = [
        cost.with_slope(state * nudge, 0.3, 6)[0] - cost.with_slope(state / nudge, 0.3, 6)[0]
        for nudge in np.exp(0.005j * np.eye(64))
    ]
    slope = cost.with_slope(state, 0.3, 6)[1]
    assert_allclose(slope, np.array(rises) / 0.01, atol=0.01 * np.abs(slope).max())


def test_a_designed_state_shows_each_patch_at_its_time_and_no_other():
    network = bioiface.Network(matrix=UNDIRECTED, frequency_hz=MIXED_HZ)
    state = bioiface.design_state(network, THIRDS, [(1, 1.0), (3, 0.5), (2, 1.0)], seed=3)
    states = np.array([exactly(UNDIRECTED, MIXED_HZ, state, time_s) for time_s in (0.5, 1.0)])
    shown = bioiface.order_parameter(states, THIRDS) > 0.7
    assert shown.tolist() == [[False, False, True], [True, True, False]]


@pytest.mark.parametrize(
    ("patches", "showings", "cause"),
    [
        ([[1, 99]], [], "patch 1 is not"),
        ([slice(0, 30), slice(30, 99)], [(1, 1.0)], "patch 2 is not"),
        ([slice(0, 1.5)], [], "patch 1 is not"),
        (THIRDS, [(0, 1.0)], "from 1 to 3"),
        (THIRDS, [(1, -1)], "over 0"),
    ],
)
def test_an_impossible_design_is_refused(patches, showings, cause):
    with pytest.raises(bioiface.InputError, match=cause):
        bioiface.design_state(bioiface.Network(64), patches, showings)


def test_a_bad_seed_an_empty_mask_and_a_huge_coupling_are_refused():
    with pytest.raises(bioiface.InputError, match="seed is -1"):
        bioiface.design_state(bioiface.Network(64), THIRDS, [], seed=-1)
    with pytest.raises(bioiface.InputError, match="empty"):
        bioiface.order_parameter([1, 1j], [[False, False]])
    with pytest.raises(bioiface.InputError, match="huge"):
        bioiface.Network(matrix=[[0, 1], [2, 0]], epsilon=1e308)
    with pytest.raises(bioiface.InputError, match="alpha = -1000"):
        bioiface.Network(alpha=-1000)
