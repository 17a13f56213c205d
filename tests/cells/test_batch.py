from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from bioiface.base.errors import InputError
from bioiface.cells.engines import kernels, lanes
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.cells.population import draw_cells
from tests.support.cells import CELLS, swinging_pa

SCALES = np.linspace(0.1, 1.5, 9)
POPULATION = [cell for template in CELLS for cell in draw_cells(template, 8, seed=2)]


def traced(cells, currents_pa, rate_hz, seeds):
    trials = zip(cells, currents_pa, seeds, strict=True)
    return np.array([cell.stepper(rate_hz, seed).step(np.array(pa)) for cell, pa, seed in trials])


@pytest.mark.parametrize("rate_hz", [4000, 10_000, 20_000])
def test_it_fires_as_the_stepper_does(rate_hz):
    waveform, floor_pa, before = swinging_pa(rate_hz, 0.4), -40, rate_hz // 20
    cells = POPULATION[::2]
    seeds = np.arange(len(cells) * len(SCALES)).reshape(len(cells), -1)
    windows = np.array([[0, 0.2], [0.1, 0.5]])
    responses = simulate_batch(
        cells,
        SCALES,
        [np.pad(waveform, before)],
        rate_hz,
        windows=windows * rate_hz,
        seeds=seeds,
        floor_pa=floor_pa,
    )
    currents_pa = np.maximum(np.outer(np.tile(SCALES, len(cells)), np.pad(waveform, before)), -40)
    each = [cell for cell in cells for _ in SCALES]
    traces = traced(each, currents_pa, rate_hz, seeds.ravel())
    # The painted peak comes this long after the end of the sample that holds the spike.
    late = max(int(0.2 * rate_hz / 1000), 1) - 1
    trains = [
        (np.flatnonzero(np.isclose(vm_mv, 35, atol=1e-9, rtol=0)) - late - 0.5) / rate_hz
        for vm_mv in traces
    ]
    inside = [train[(train >= a) & (train < b)] for train in trains for a, b in windows]
    counts = np.array([len(times) for times in inside])
    assert 0.5 < np.mean(counts > 0) < 1
    assert np.mean(counts == responses.counts.ravel()) >= 0.99
    first_s = [times[0] if len(times) else np.nan for times in inside]
    np.testing.assert_allclose(
        responses.spike_times_s[..., 0].ravel(), first_s, rtol=0, atol=0.5 / rate_hz + 1e-5
    )


def test_the_lowest_vm_is_that_of_the_trace():
    waveform = swinging_pa(10_000) - 300
    seeds = np.arange(len(CELLS))
    responses = simulate_batch(CELLS, [1], [waveform], 1e4, windows=[0, 6000], seeds=seeds[:, None])
    traces = traced(CELLS, np.tile(waveform, (len(CELLS), 1)), 1e4, seeds)
    np.testing.assert_allclose(responses.lowest_vm_mv.ravel(), traces.min(axis=1), atol=0.01)


def test_results_do_not_depend_on_how_the_work_is_cut():
    waveforms = [swinging_pa(10_000), -swinging_pa(10_000, 0.3) + 400]
    seeds = np.random.default_rng(0).integers(2**63, size=(2, len(POPULATION), len(SCALES)))

    def play(cells=slice(None), scales=slice(None), waves=slice(None)):
        return simulate_batch(
            POPULATION[cells],
            SCALES[scales],
            waveforms[waves],
            10_000,
            windows=[0, 6000],
            seeds=seeds[waves, cells, scales],
            spikes_kept=40,
        )

    whole, everything = play(), slice(None)
    cuts = [(slice(cell, cell + 1), slice(2, 7), slice(1, 2)) for cell in range(len(POPULATION))]
    cuts += [(slice(None, None, -1), everything, everything), (everything,) * 3]
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda cut: play(*cut), cuts))
    for (cells, scales, waves), part in zip(cuts, parts, strict=True):
        for ours, theirs in zip(part, whole, strict=True):
            assert np.array_equal(ours, theirs[waves, cells, scales], equal_nan=True)


def test_each_cell_may_have_its_own_scales_and_each_waveform_its_own_windows():
    windows = [[[0, 1000]], [[0, 200]]]
    responses = simulate_batch(
        [LifCell()] * 2, [[190], [300]], np.ones((2, 1000)), 10_000, windows=windows, seeds=0
    )
    # At 300 pA it first fires after 20 ln 3 = 22 ms, and then every 24 ms.
    assert responses.counts.reshape(2, 2).tolist() == [[0, 4], [0, 0]]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"waveforms": [np.array([0, np.nan])]}, "NaN"),
        ({"scales_pa": [np.inf]}, "NaN"),
        ({"floor_pa": 5}, "floor"),
        ({"rate_hz": 10}, "rate"),
    ],
)
def test_bad_input_is_refused(change, reason):
    good = {"scales_pa": [1], "waveforms": [np.ones(9)], "rate_hz": 1e4, "windows": [0, 9]}
    with pytest.raises(InputError, match=reason):
        simulate_batch([LifCell()], seeds=0, **good | change)


def test_the_vector_exponential():
    @numba.njit
    def exponentials(table):
        for row in range(len(table)):
            lanes.store(table, row, lanes.bounded_exp(lanes.load(table, row)))

    table = np.linspace(-100, 100, 100 * lanes.LANES, dtype=np.float32).reshape(100, -1)
    expected = np.exp(np.clip(table.astype(float), -60, 60))
    within = np.abs(table) <= 59.9
    exponentials(table)
    np.testing.assert_allclose(table[within], expected[within], rtol=5e-6)
    assert np.abs(np.log2(table / expected)).max() <= 1


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError):
        numba.njit(lambda: 1, cache=True)
    assert kernels.compiled(lambda: 1)() == 1
