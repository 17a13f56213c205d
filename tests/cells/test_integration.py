import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioiface.cells.electrode import SteppedCell
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.ephys.spikes import detect_spikes
from tests.support.cells import MOVING


def spike_times(cells, currents_pa, rate_hz):
    options = {"windows": [0, currents_pa.shape[1]], "seeds": 0, "spikes_kept": 200}
    found = [
        simulate_batch([cell], [1], [current_pa], rate_hz, **options).spike_times_s
        for cell, current_pa in zip(cells, currents_pa, strict=True)
    ]
    return [times_s[~np.isnan(times_s)] for times_s in found]


@pytest.mark.parametrize("rate_hz", [4000, 10_000, 22_050.5, 50_000])
def test_lif_spike_times_are_the_analytic_ones(rate_hz):
    levels_pa = np.array([201.0, 300, 950, 300, 300])
    cells = [*[LifCell()] * 3, LifCell(refractory_ms=0), LifCell(reset_mv=-57, refractory_ms=1.23)]
    currents_pa = np.repeat(levels_pa[:, None], round(rate_hz), axis=1)
    trains = spike_times(cells, currents_pa, rate_hz)
    traces = [SteppedCell(c, rate_hz, 0).step(pa) for c, pa in zip(cells, currents_pa, strict=True)]
    for cell, level_pa, train, vm_mv in zip(cells, levels_pa, trains, traces, strict=True):
        aim_mv = -70 + level_pa / 10
        first_s, later_s = (
            0.02 * np.log((aim_mv - start_mv) / (aim_mv + 50)) for start_mv in (-70, cell.reset_mv)
        )
        expected_s = np.arange(first_s, 1, later_s + cell.refractory_ms / 1000)
        # A fifth of a step at the end of 149 spikes.
        np.testing.assert_allclose(train, expected_s, rtol=0, atol=2e-5)
        peaks_s = detect_spikes(vm_mv, rate_hz)
        assert len(peaks_s) >= np.sum(train < 0.998)
        assert np.abs(peaks_s - train[: len(peaks_s)]).max() < 0.3e-3


def test_vm_is_sampled_before_its_current_acts():
    current_pa = np.r_[np.zeros(10), np.full(90, 100.0)]
    vm_mv = LifCell().stepper(5000, 0).step(current_pa)
    since_ms = np.maximum(np.arange(100) - 10, 0) * 0.2
    np.testing.assert_allclose(vm_mv, -60 - 10 * np.exp(-since_ms / 20), rtol=0, atol=1e-10)


def solved_spike_times_ms(c, current_pa, duration_ms):
    def slopes(_, y):
        v, w, fast, slow, follow = y
        theta = c.threshold_mv + fast + slow + follow
        upswing = c.slope_mv * np.exp(min((v - theta) / c.slope_mv, 20))
        aim = c.threshold_coupling * max(v - c.rest_mv - c.threshold_slack_mv, 0)
        return [
            (c.rest_mv - v + upswing + c.resistance_mohm * (current_pa - w) / 1000) / c.tau_ms,
            (c.adaptation_ns * (v - c.rest_mv) - w) / c.adaptation_tau_ms,
            -fast / c.threshold_decay_ms,
            -slow / c.threshold_slow_decay_ms,
            (aim - follow) / c.threshold_lag_ms,
        ]

    def spike(_, y):
        return y[0] - sum(y[2:]) - c.threshold_mv - 12 * c.slope_mv

    spike.terminal = True
    jumps = [0, c.adaptation_jump_pa, c.threshold_jump_mv, c.threshold_slow_jump_mv, 0]
    times_ms, y = [0.0], [c.rest_mv, 0, 0, 0, 0]
    while (
        run := solve_ivp(slopes, (times_ms[-1], duration_ms), y, events=spike, rtol=1e-7)
    ).status:
        times_ms.append(run.t[-1])
        y = [c.reset_mv, *(run.y[:, -1] + jumps)[1:]]
    return np.array(times_ms[1:])


@pytest.mark.parametrize(("rate_hz", "tolerance_ms"), [(10_000, 0.5), (50_000, 0.12)])
def test_adex_intervals_are_those_of_an_ode_solver(rate_hz, tolerance_ms):
    cells = [AdexCell(preset="naud-adapting"), AdexCell(preset="naud-rs"), AdexCell(**MOVING)]
    trains = spike_times(cells, np.full((3, rate_hz // 4), 600.0), rate_hz)
    for cell, train in zip(cells, trains, strict=True):
        expected_ms = solved_spike_times_ms(cell, 600, 250)[:6]
        intervals = [np.diff(times, prepend=0) for times in (1000 * train[:6], expected_ms)]
        np.testing.assert_allclose(*intervals, rtol=0, atol=tolerance_ms)
