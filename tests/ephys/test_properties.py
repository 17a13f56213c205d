import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from bioiface.base.errors import InputError
from bioiface.ephys.properties import (
    CellProperties,
    cell_properties,
    pulse_response,
    silent_samples,
)
from bioiface.ephys.steps import find_steps
from bioiface.ephys.sweep import Sweep
from tests.support.traces import RATE_HZ, lif_vm, noise, passive_vm, step_current, with_bells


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


def test_only_steps_from_the_holding_current_count():
    current_pa = step_current(-100, 0.1, 0.3, 1) + step_current(50, 0.3, 0.5, 1)
    steps = find_steps(current_pa + step_current(75, 0.7, 0.8, 1) - 20, RATE_HZ)
    assert [(step.start, step.stop, step.amplitude_pa) for step in steps] == [
        (1000, 3000, approx(-100)),
        (7000, 8000, approx(75)),
    ]
