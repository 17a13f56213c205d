import numpy as np
import pytest

from bioiface.cvnn.gates import (
    apply_gate,
    gate_cluster,
    gate_weights,
    paper_xor_weights,
    truth_table,
)
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import THRESHOLD, order_parameter
from bioiface.cvnn.targets import asynchronous_state
from tests.support.dense import propagator

NETWORK = Network(201, 50.0, 1.56)
CLUSTER = slice(50, 150)
ANSWERS = {
    "xor": [0, 1, 1, 0],
    "xnor": [1, 0, 0, 1],
    "and": [0, 0, 0, 1],
    "nand": [1, 1, 1, 0],
    "or": [0, 1, 1, 1],
    "nor": [1, 0, 0, 0],
    "not": [1, 0],
}


@pytest.fixture(scope="module")
def three_seconds():
    return propagator(NETWORK, 3.0)


def test_the_cluster_is_the_papers():
    assert gate_cluster(201) == CLUSTER


@pytest.mark.parametrize("kind", ANSWERS)
def test_weights_and_a_dense_propagator_give_the_table_with_margin(kind, three_seconds):
    assert list(truth_table(kind).values()) == ANSWERS[kind]
    activity = np.array([(1, *row) for row in truth_table(kind)])
    for seed in range(30):
        rng = np.random.default_rng(seed)
        state = asynchronous_state(201, rng)
        states = state + activity @ gate_weights(NETWORK, kind, state, 3.0, rng)
        orders = order_parameter(states @ three_seconds.T, [CLUSTER])[:, 0]
        assert np.all(np.where(ANSWERS[kind], orders > 0.95, orders < 0.4))


def test_the_papers_xor(three_seconds):
    rng = np.random.default_rng(0)
    state = asynchronous_state(201, rng)
    weights = paper_xor_weights(NETWORK, state, 3.0, rng)
    ends = np.array([three_seconds @ apply_gate(state, weights, row) for row in truth_table("xor")])
    assert (order_parameter(ends, [CLUSTER]) > THRESHOLD)[:, 0].tolist() == ANSWERS["xor"]
    assert np.angle(ends[1, CLUSTER]) == pytest.approx(1.5)
    assert np.angle(ends[2, CLUSTER]) == pytest.approx(-1.5)


def test_quiet_weights_keep_a_zero_incoherent_throughout():
    rng = np.random.default_rng(0)
    state = asynchronous_state(201, rng)
    weights = gate_weights(NETWORK, "xor", state, 1.0, rng, quiet_until_s=1.25)
    for row in ((0, 0), (1, 1)):
        states = NETWORK.evolve(apply_gate(state, weights, row), np.arange(0, 1.25, 0.005))
        assert order_parameter(states, [CLUSTER]).max() < 0.05
