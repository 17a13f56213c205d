import numpy as np
import pytest
from numpy.testing import assert_allclose

from bioiface.cvnn.drive import drive
from bioiface.cvnn.readout import (
    THRESHOLD,
    order_parameter,
    patch_of,
    patch_slices,
    runs_of,
    similarity,
)
from bioiface.cvnn.targets import chimera


@pytest.mark.parametrize(
    ("nodes", "runs"), [([3, 4], (3, 5)), ([0, 1, 4, 7, 8], (0, 2, 4, 5, 7, 9))]
)
def test_any_set_of_nodes_is_stored_as_its_runs(nodes, runs):
    assert runs_of(np.array(nodes)) == runs
    assert np.arange(10)[patch_of(runs)].tolist() == nodes


def test_left_over_nodes_belong_to_no_patch():
    assert patch_slices(8, 3) == [slice(0, 2), slice(2, 4), slice(4, 6)]


def test_the_readout_hears_phases_and_not_amplitudes():
    state, patches = np.array([1j, 9j, 1, -9, 2, 5j, 0, 1]), patch_slices(8, 4)
    assert_allclose(order_parameter(state, patches), [1, 0, 0.5**0.5, 1], atol=1e-15)
    assert_allclose(drive(state, patches), [0, 0, 1, 2])
    assert (order_parameter(state, patches) > THRESHOLD).tolist() == [True, False, True, True]
    assert (order_parameter(state, patches) > 0.8).tolist() == [True, False, False, True]


def test_similarity_ignores_a_common_shift():
    target = np.array([1, 1j, -1, -1j])
    assert similarity(target, 3j * target) == pytest.approx(1)
    assert similarity(target, np.ones(4)) == pytest.approx(0)


def test_a_chimera_is_coherent_in_its_cluster_alone():
    target = chimera(2000, slice(0, 1000), np.random.default_rng(0), phase=1.5)
    assert_allclose(np.angle(target[:1000]), 1.5)
    assert order_parameter(target, [slice(1000, 2000)]) < 0.1
    assert_allclose([np.abs(target).min(), np.abs(target).max()], [2, 2.5], atol=0.01)
