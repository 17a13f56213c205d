import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from bioiface.base.errors import InputError
from bioiface.cvnn.drive import drive
from bioiface.cvnn.network import Network
from bioiface.cvnn.quiet import PeakResponse, quieten
from bioiface.cvnn.readout import order_parameter, patch_slices
from bioiface.cvnn.targets import ItemStore, asynchronous_state

STEP_S = 0.001


def showing(network, items, item, delay_s, quiet):
    store = ItemStore(network, patch_slices(network.nodes, items), quiet)
    return store, store.showing(item, delay_s, 0.25, np.random.default_rng(77))


def passive_window(store, state, item, delay_s, tau_s):
    """The cued patch's peak depolarisation over the highest of any other."""
    states = store.network.evolve(state, np.arange(0, delay_s + 0.25, STEP_S))
    decay = np.exp(-STEP_S / tau_s)
    peaks = lfilter([1 - decay], [1, -decay], drive(states, store.patches), axis=0).max(axis=0)
    return peaks[item - 1] / np.delete(peaks, item - 1).max()


@pytest.fixture(scope="module")
def tuned():
    return showing(Network(), 8, 3, 3.0, quiet=True)


@pytest.mark.parametrize("tau_s", [0.005, 0.02, 0.05])
def test_the_window_is_wide_for_any_membrane(tuned, tau_s):
    assert passive_window(*showing(Network(), 8, 3, 3.0, quiet=False), 3, 3.0, tau_s) < 4
    assert passive_window(*tuned, 3, 3.0, tau_s) > 6


def test_the_other_patches_stay_incoherent(tuned):
    store, state = tuned
    orders = order_parameter(store.network.evolve(state, np.arange(0, 3.25, 0.005)), store.patches)
    assert np.delete(orders, 2, axis=1).max() < 0.35


def test_the_amplitudes_and_the_cluster_stay_the_papers(tuned):
    store, state = tuned
    target = store.network.evolve(state, 3.0)
    untuned = store.network.evolve(showing(Network(), 8, 3, 3.0, quiet=False)[1], 3.0)
    assert_allclose(np.abs(target), np.abs(untuned))
    assert_allclose(np.angle(target[80:120]), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("network", "items", "delay_s"),
    [
        (Network(120, 20.0, 1.5, 25.0, 1.5), 4, 1.0),
        (Network(100, 45.0, 1.6, 3.0, 0.5), 2, 0.5),
        (Network(90, 0.0), 3, 0.01),
    ],
)
def test_other_networks_gain_too_and_a_seed_repeats(network, items, delay_s):
    random, quiet, again = (showing(network, items, 2, delay_s, q) for q in (False, True, True))
    assert_array_equal(quiet[1], again[1])
    windows = [passive_window(*made, 2, delay_s, 0.02) for made in (random, quiet)]
    assert windows[1] > 2 * windows[0]


def test_a_quiet_asynchronous_state():
    store = ItemStore(Network(), patch_slices(321, 8), quiet=True)
    state = store.asynchronous(1.0, np.random.default_rng(0))
    assert_allclose(np.abs(state), 1)
    states = store.network.evolve(state, np.arange(0, 1, 0.005))
    assert order_parameter(states, store.patches).max() < 0.15
    assert_allclose(np.abs(store.asynchronous(0.0, np.random.default_rng(0))), 1)


def test_the_slope_matches_finite_differences():
    state = asynchronous_state(30, np.random.default_rng(0))
    cost = PeakResponse(Network(30), patch_slices(30, 3), (-0.5, 0.2))
    nudges = np.exp(0.01j * np.eye(30))
    rises = [
        cost.with_slope(state * nudge, 0.3, 6)[0] - cost.with_slope(state / nudge, 0.3, 6)[0]
        for nudge in nudges
    ]
    slope = cost.with_slope(state, 0.3, 6)[1]
    assert_allclose(slope, np.array(rises) / 0.02, atol=0.005 * np.abs(slope).max())


def test_too_much_tuning_is_refused():
    with pytest.raises(InputError, match="fewer nodes"):
        quieten(Network(20_000), np.ones(20_000), [slice(0, 10)], (0, 10))
