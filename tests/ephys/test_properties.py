import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from bioiface.base.errors import InputError
from bioiface.ephys import properties
from bioiface.ephys.properties import (
    CellProperties,
    pulse_response,
    silent_samples,
)
from bioiface.ephys.spikes import spike_peak_indices
from bioiface.ephys.steps import find_steps
from bioiface.ephys.sweep import Sweep
from tests.support.traces import RATE_HZ, lif_vm, noise, passive_vm, step_current, with_bells


def measured(sweeps):
    return properties.cell_properties(
        (sweep, spike_peak_indices(sweep.vm_mv, sweep.rate_hz)) for sweep in sweeps
    )


def cell_properties(sweeps):
    return measured(sweeps)[0]


@pytest.mark.parametrize("rate_hz", [2e3, 1e4, 5e4])
@pytest.mark.parametrize("tau_ms", [5, 20, 40])
@pytest.mark.parametrize("end_s", [0.15, 0.3])
def test_a_short_pulse_is_extrapolated(rate_hz, tau_ms, end_s):
    current_pa = step_current(-30, 0.05, 0.15, end_s, rate_hz)
    vm_mv = passive_vm(current_pa, rate_hz, 180, tau_ms) + 12e-3 * np.r_[0, current_pa[:-1]]
    response = pulse_response(Sweep(vm_mv, rate_hz, current_pa))
    assert response.rest_mv == approx(-70)
    assert response.input_resistance_mohm == approx(180, rel=0.01)
    assert response.tau_ms == approx(tau_ms, rel=0.01)
    assert response.access_mohm == approx(12, abs=0.5)


def test_a_pulse_in_noise():
    current_pa = step_current(-30, 0.05, 0.15, 0.15)
    clean_mv = passive_vm(current_pa, tau_ms=40)
    responses = [
        pulse_response(Sweep(clean_mv + noise(1500, 0.3, seed), RATE_HZ, current_pa))
        for seed in range(20)
    ]
    assert [each.input_resistance_mohm for each in responses] == approx([100] * 20, rel=0.1)
    assert [each.noise_mv for each in responses] == approx([0.3] * 20, rel=0.15)


def test_resistance_is_signed_so_that_a_wrong_polarity_shows():
    current_pa = step_current(-30, 0.05, 0.15, 0.2)
    response = pulse_response(Sweep(passive_vm(-current_pa), RATE_HZ, current_pa))
    assert response.input_resistance_mohm == approx(-100, rel=0.01)


@pytest.mark.parametrize("current_pa", [None, np.zeros(2000), np.linspace(0, 100, 2000)])
def test_no_pulse_is_refused(current_pa):
    with pytest.raises(InputError, match="no square pulse"):
        pulse_response(Sweep(np.full(2000, -70.0), RATE_HZ, current_pa))


@pytest.mark.parametrize(("holding_pa", "noise_pa"), [(0, 0), (-80, 0), (35, 8)])
def test_a_family_of_steps(holding_pa, noise_pa):
    def sweeps():
        for seed, amplitude_pa in enumerate(range(-100, 301, 20)):
            current_pa = step_current(amplitude_pa + 5, 0.2, 0.6, 0.8)
            vm_mv = lif_vm(current_pa)[0] + noise(8000, 0.1, seed)
            yield Sweep(vm_mv, RATE_HZ, current_pa + holding_pa + noise(8000, noise_pa, seed + 99))

    cell = cell_properties(sweeps())
    assert cell.rest_mv == approx(-70, abs=0.1)
    assert cell.input_resistance_mohm == approx(100, rel=0.03)
    assert cell.tau_ms == approx(20, rel=0.03)
    assert cell.rheobase_pa == approx(205, abs=1)


@pytest.mark.parametrize(("hum_pa", "noise_pa", "quantum_pa"), [(3, 0.2, 0.1), (0, 0.5, 3)])
def test_a_current_monitor_that_hums_or_flickers(hum_pa, noise_pa, quantum_pa):
    current_pa = step_current(-100, 0.2, 0.6, 1)
    seen_pa = lfilter([0.3], [1, -0.7], current_pa) + noise(10_000, noise_pa) - 12.6
    seen_pa += hum_pa * np.sin(2 * np.pi * np.arange(10_000) / 200 + 1)
    sweep = Sweep(passive_vm(current_pa), RATE_HZ, quantum_pa * np.round(seen_pa / quantum_pa))
    assert silent_samples(sweep) == approx((2000, 4000), abs=50)
    cell = cell_properties([sweep])
    assert (cell.rest_mv, cell.input_resistance_mohm) == approx((-70, 100), rel=0.02)


def test_a_step_too_short_to_settle_still_gives_the_resistance():
    current_pa = step_current(-50, 0.1, 0.16, 0.4)
    cell = cell_properties([Sweep(passive_vm(current_pa, tau_ms=35), RATE_HZ, current_pa)])
    assert cell.input_resistance_mohm == approx(100, rel=0.02)


def test_the_time_constant_of_small_steps_in_slow_noise():
    def tau_ms(seed):
        sweeps = []
        for pa in (-50, -25):
            current_pa = step_current(pa, 0.15, 0.65, 0.8)
            vm_mv = passive_vm(current_pa + noise(8000, 40, 100 * seed - pa))
            sweeps.append(Sweep(vm_mv, RATE_HZ, current_pa))
        return cell_properties(sweeps).tau_ms

    assert np.sqrt(np.mean([(tau_ms(seed) - 20) ** 2 for seed in range(30)])) < 2.2


@pytest.mark.parametrize(("sag", "rebound_mv"), [(0.2, 0), (0, 25)])
def test_sag_and_rebound_leave_the_time_constant(sag, rebound_mv):
    current_pa = step_current(-100, 0.2, 0.7, 1)
    given_back_pa = sag * properties.passive_swing(current_pa, 200, RATE_HZ)
    hump_mv = rebound_mv * np.exp(-(((np.arange(10_000) / RATE_HZ - 0.76) / 0.02) ** 2))
    sweep = Sweep(passive_vm(current_pa - given_back_pa) + hump_mv, RATE_HZ, current_pa)
    assert cell_properties([sweep]).tau_ms == approx(20, rel=0.2)


def test_what_cannot_be_measured_is_none():
    assert cell_properties([]) == CellProperties(None, None, None, None)
    still = Sweep(np.full(5000, -64.0), RATE_HZ)
    assert cell_properties([still]) == CellProperties(-64, None, None, None)


def test_a_cell_that_fires_by_itself_has_no_rheobase():
    current_pa = step_current(20, 0.2, 0.4, 0.5)
    vm_mv = with_bells(passive_vm(current_pa), RATE_HZ, [0.1, 0.3])
    assert cell_properties([Sweep(vm_mv, RATE_HZ, current_pa)]).rheobase_pa is None


@pytest.mark.parametrize("noise_pa", [0, 5])
def test_ramps_sines_and_noise_hold_no_steps(noise_pa):
    on = step_current(1, 0.6, 0.9, 1.5)
    clock_s = np.arange(len(on)) / RATE_HZ
    smooth = np.convolve(noise(len(on), 50, 3), np.ones(30) / 5, "same")
    for shape in (-np.cumsum(on) / 30, 100 * np.sin(60 * clock_s), smooth):
        steps = find_steps(on * shape + noise(len(on), noise_pa), RATE_HZ)
        assert [step for step in steps if step.stop - step.start > 400] == []


def test_every_step_counts_from_the_holding_current():
    current_pa = step_current(-100, 0.1, 0.3, 1) + step_current(50, 0.3, 0.5, 1)
    steps = find_steps(current_pa + step_current(75, 0.7, 0.8, 1) - 20, RATE_HZ)
    assert [(step.quiet_from, step.start, step.stop, step.amplitude_pa) for step in steps] == [
        (0, 1000, 3000, approx(-100)),
        (3000, 3000, 5000, approx(50)),
        (5000, 7000, 8000, approx(75)),
    ]


@pytest.mark.parametrize("prepulse_pa", [-200, -20, 30])
@pytest.mark.parametrize("gap_s", [0, 0.1])
@pytest.mark.parametrize("noise_pa", [0, 2])
def test_a_prepulse_does_not_change_the_rheobase(prepulse_pa, gap_s, noise_pa):
    def sweeps():
        for amplitude_pa in range(-30, 200, 10):
            current_pa = step_current(prepulse_pa, 0.1, 0.3 - gap_s, 0.8)
            current_pa += step_current(amplitude_pa, 0.3, 0.6, 0.8)
            vm_mv = with_bells(passive_vm(current_pa), RATE_HZ, [0.4] if amplitude_pa > 15 else [])
            yield Sweep(vm_mv, RATE_HZ, current_pa - 55 + noise(8000, noise_pa, amplitude_pa + 30))

    cell = cell_properties(sweeps())
    assert cell.rheobase_pa == approx(20, abs=0.5)
    if prepulse_pa < 0:
        assert cell.input_resistance_mohm == approx(100, rel=0.05)


@pytest.mark.parametrize("interval_s", [0.004, 0.01, 0.03, 0.2])
@pytest.mark.parametrize("width_s", [0.5e-3, 2e-3])
def test_spike_transients_in_a_recorded_current_do_not_hide_its_step(interval_s, width_s):
    current_pa = step_current(150, 0.1, 0.5, 0.7)
    times_s = np.arange(0.106, 0.5, interval_s)[: 3 if interval_s < 0.01 else None]
    vm_mv = with_bells(passive_vm(current_pa), RATE_HZ, times_s, width_s=width_s)
    ringing_pa = lfilter([0.3], [1, -0.7], np.gradient(passive_vm(current_pa) - vm_mv))
    current_pa += 700 * ringing_pa / np.abs(ringing_pa).max() + noise(7000, 3)
    assert cell_properties([Sweep(vm_mv, RATE_HZ, current_pa)]).rheobase_pa == approx(150, rel=0.05)


@pytest.mark.parametrize(
    ("current_pa", "spikes_s", "name", "reason"),
    [
        (None, [], "rheobase_pa", "current is unknown"),
        (np.zeros(5000), [], "tau_ms", "no square step"),
        (step_current(-20, 0.2, 0.4, 0.5), [], "rheobase_pa", "no step is depolarising"),
        (step_current(20, 0.2, 0.4, 0.5), [], "rheobase_pa", "up to 20 pA"),
        (step_current(20, 0.2, 0.4, 0.5), [], "input_resistance_mohm", "hyperpolarising"),
        (step_current(20, 0.2, 0.4, 0.5), [0.1], "rheobase_pa", "fires with no stimulus"),
        (step_current(-1, 0.2, 0.4, 0.5), [], "tau_ms", "lost in noise"),
    ],
)
def test_whatever_is_withheld_says_why(current_pa, spikes_s, name, reason):
    vm_mv = passive_vm(np.zeros(5000) if current_pa is None else current_pa) + noise(5000, 0.2)
    cell, withheld = measured([Sweep(with_bells(vm_mv, RATE_HZ, spikes_s), RATE_HZ, current_pa)])
    assert reason in withheld[name]
    assert set(withheld) == {key for key, value in vars(cell).items() if value is None}
