import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bioiface.base.errors import InputError
from bioiface.cvnn.drive import drive
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import order_parameter, patch_slices, similarity
from bioiface.cvnn.targets import asynchronous_state, chimera
from tests.support.dense import propagator

PARAMETERS = ("nodes", "epsilon", "phi", "frequency_hz", "alpha")
networks = st.builds(
    Network,
    nodes=st.integers(2, 60),
    epsilon=st.floats(0, 50),
    phi=st.floats(1.5, 1.64),
    frequency_hz=st.floats(0.1, 40),
    alpha=st.floats(0, 3),
)
times = st.floats(-1, 1)


def state_of(network, seed=0):
    return asynchronous_state(network.nodes, np.random.default_rng(seed))


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9)


def complex_of(parts):
    return np.array(parts["re"]) + 1j * np.array(parts["im"])


@pytest.mark.parametrize("number", range(3))
def test_matches_the_authors_values(shared, number):
    case = json.loads((shared / "reference" / "cvnn.json").read_text(encoding="utf-8"))[number]
    network = Network(**{name: case[name] for name in PARAMETERS})
    initial = network.state_before(complex_of(case["target"]), case["delay_s"])
    states = network.evolve(initial, case["times_s"])
    patches = patch_slices(network.nodes, case["patches"])
    assert_close(initial, complex_of(case["initial"]))
    assert_close(states, [complex_of(state) for state in case["states"]])
    for found, name in ((order_parameter, "order_parameter"), (drive, "current_per_unit_scale")):
        assert_close(found(states, patches), np.reshape(case[name], (len(states), -1)))


@pytest.mark.parametrize("time_s", [-3.0, 3.0])
def test_the_memory_network_matches_expm(time_s):
    network = Network()
    state = state_of(network)
    assert_close(network.evolve(state, [time_s]), [propagator(network, time_s) @ state])


@given(networks, times)
def test_any_network_matches_expm(network, time_s):
    state = state_of(network)
    assert_close(network.evolve(state, time_s), propagator(network, time_s) @ state)


@given(networks, times, times)
def test_two_steps_are_one(network, first_s, second_s):
    state = state_of(network)
    halfway = network.evolve(state, first_s)
    assert_close(network.evolve(halfway, second_s), network.evolve(state, first_s + second_s))


@given(networks, times, st.integers(0, 100))
def test_the_ring_has_no_special_node(network, time_s, shift):
    state = state_of(network)
    assert_close(
        network.evolve(np.roll(state, shift), time_s), np.roll(network.evolve(state, time_s), shift)
    )


@pytest.mark.parametrize("samples", [1, 204, 205, 1000])
def test_a_trajectory_in_blocks_is_the_same(samples):
    network = Network()
    state = state_of(network)
    blocks = list(network.trajectory(state, 0.25, 500, samples))
    assert_close(np.concatenate(blocks), network.evolve(state, 0.25 + np.arange(samples) / 500))


@pytest.mark.parametrize(("phi", "delay_s"), [(1.55, 10), (1.57, 10), (1.5, 8), (1.3, 2)])
def test_a_target_in_reach_is_met(phi, delay_s):
    network = Network(200, 50.0, phi)
    target = chimera(200, slice(50, 100), np.random.default_rng(1))
    reached = network.evolve(network.state_before(target, delay_s), delay_s)
    assert similarity(target, reached) > 0.99


@pytest.mark.parametrize(("phi", "delay_s"), [(1.3, 4), (0.5, 1), (0.0, 100), (3.1, 100)])
def test_a_target_out_of_reach_is_refused_with_the_reason(phi, delay_s):
    target = chimera(200, slice(50, 100), np.random.default_rng(1))
    with pytest.raises(InputError, match=r"cannot be reached.*double precision.*closer to pi/2"):
        Network(200, 50.0, phi).state_before(target, delay_s)


@pytest.mark.parametrize(
    "values", [{"nodes": 1}, {"nodes": 2.5}, {"nodes": 10**9}, {"phi": np.nan}, {"alpha": "1"}]
)
def test_a_bad_parameter_is_named(values):
    with pytest.raises(InputError, match=next(iter(values))):
        Network(**values)


@pytest.mark.parametrize(
    ("state", "times_s", "cause"),
    [
        (np.ones(320), [1], "give 321 values"),
        (np.full(321, np.nan), [1], "state holds NaN"),
        (np.ones(321), [np.inf], "times_s holds"),
        (np.ones(321), [1000], "grow past"),
        (np.ones(321), np.zeros(10**6), "past the limit"),
    ],
)
def test_bad_arguments_are_refused(state, times_s, cause):
    with pytest.raises(InputError, match=cause):
        Network().evolve(state, times_s)
