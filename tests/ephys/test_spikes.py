import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import lfilter

from benchmarks.spike_accuracy import ALTERATIONS, f1, labelled_sweeps, total
from bioiface.ephys.small_events import small_events
from bioiface.ephys.spikes import detect_spikes, spike_peak_indices
from bioiface.ephys.sweep import Sweep
from tests.support.traces import RATE_HZ, lif_vm, noise, passive_vm, step_current, with_bells

RATES_HZ = [4e3, 1e4, 33_333.3, 1e5]


@pytest.fixture(scope="module")
def real(shared):
    return list(labelled_sweeps(shared / "recordings"))


@pytest.mark.parametrize("name", ALTERATIONS)
def test_real_recordings_however_altered(real, name):
    sweeps = real[::4] if "100 kHz" in name else real
    assert f1(total(sweeps, detect_spikes, ALTERATIONS[name])) >= 0.99


def test_each_real_recording_on_its_own(real):
    for file in {sweep.file for sweep in real}:
        own = [sweep for sweep in real if sweep.file == file]
        assert f1(total(own, detect_spikes, ALTERATIONS["as recorded"])) >= 0.99, file


def test_real_traces_cut_in_the_middle_of_a_spike(real):
    sweep = next(s for s in real if s.file == "171116sh_0018.abf" and len(s.spikes_s) > 15)
    peaks = np.round(np.array(sweep.spikes_s) * sweep.rate_hz).astype(int)
    for shift in range(-30, 31):
        cut = peaks[5] + shift
        before = spike_peak_indices(sweep.vm_mv[:cut], sweep.rate_hz)
        after = cut + spike_peak_indices(sweep.vm_mv[cut:], sweep.rate_hz)
        found = [*before, *after]
        assert len(found) == len(set(found)) and set(found) <= set(peaks)
        # Only a cut at the very top hides which half the peak is in.
        assert len(found) == len(peaks) or abs(shift) <= 6


@pytest.mark.parametrize("noise_mv", [0, 0.3])
@pytest.mark.parametrize("spike_mv", [(0.0,), (40.0,), (20.0,) * 10, (0.0, 35.0, 10.0, -30.0)])
@pytest.mark.parametrize(
    ("drive_pa", "refractory", "reset_mv"),
    [(201, 20, -70), (400, 20, -70), (2200, 0, -70), (50_000, 19, -70), (400, 0, -55)],
)
def test_spikes_pasted_on_a_model(noise_mv, spike_mv, drive_pa, refractory, reset_mv):
    vm_mv, peaks = lif_vm(step_current(drive_pa, 0.05, 0.35, 0.4), spike_mv, refractory, reset_mv)
    found = spike_peak_indices(vm_mv + noise(len(vm_mv), noise_mv), RATE_HZ)
    assert len(found) == len(peaks) > 1
    assert np.abs(found - peaks).max() < len(spike_mv)


def test_a_model_whose_reset_is_above_its_threshold():
    upswing = -47 + 3 * np.linspace(0, 1, 25) ** 2
    burst = np.tile([*upswing, 20.0], 5)
    vm_mv = np.concatenate([np.linspace(-65, -47, 500), burst, np.linspace(-47, -65, 500)])
    assert len(detect_spikes(vm_mv + noise(len(vm_mv), 0.05), RATE_HZ)) == 5


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize(
    ("base_mv", "peak_mv", "width_ms", "interval_ms"),
    [
        (-65, 40, 1.5, 50),
        (-55, 10, 0.4, 2.5),  # fast-spiking
        (-60, -25, 1.5, 50),  # far from overshooting
        (-45, -15, 6, 50),  # slow and not overshooting
        (-40, 5, 14, 80),  # immature
        (-15, 15, 3, 12),  # on a plateau
    ],
)
def test_kinds_of_spike(rate_hz, base_mv, peak_mv, width_ms, interval_ms):
    times_s = 0.05 + np.arange(6) * interval_ms / 1e3
    vm_mv = np.full(round(0.55 * rate_hz), float(base_mv))
    vm_mv = with_bells(vm_mv, rate_hz, times_s, peak_mv, width_ms / 1e3)
    found_s = detect_spikes(vm_mv + noise(len(vm_mv), 0.1), rate_hz)
    np.testing.assert_allclose(found_s, times_s, atol=1e-3)


@pytest.mark.parametrize("top_mv", [-45, -20])
@pytest.mark.parametrize("tau_ms", [5, 20])
def test_swings_with_kinks_are_not_spikes(top_mv, tau_ms):
    clock_s = np.arange(30_000) / RATE_HZ
    jumps = np.repeat(np.random.default_rng(1).uniform(0, 2 * np.pi, 20), 1500)
    swing = passive_vm(np.cos(20 * np.pi * clock_s + jumps), tau_ms=tau_ms, rest_mv=0)
    vm_mv = top_mv - 105 * (swing.max() - swing) / np.ptp(swing)
    assert len(detect_spikes(vm_mv + noise(len(vm_mv), 0.5), RATE_HZ)) == 0


def recorded(artefact_mv, vm_mv, rate_hz):
    """Through an amplifier's 10 kHz filter, with noise."""
    decay = np.exp(-2 * np.pi * 10e3 / rate_hz)
    return vm_mv + lfilter([1 - decay], [1, -decay], artefact_mv) + noise(len(vm_mv), 0.1)


@pytest.mark.parametrize("rate_hz", RATES_HZ[1:])
@pytest.mark.parametrize("pulse_ms", [1, 3, 5, 50])
@pytest.mark.parametrize("bridge_mv", [30, 60, 90])
def test_an_unbalanced_bridge_is_not_a_spike(rate_hz, pulse_ms, bridge_mv):
    on = step_current(1, 0.05, 0.05 + pulse_ms / 1e3, 0.2, rate_hz)
    vm_mv = recorded(bridge_mv * on, passive_vm(200 * on, rate_hz), rate_hz)
    assert len(detect_spikes(vm_mv, rate_hz)) == 0


@pytest.mark.parametrize("rate_hz", RATES_HZ[1:])
@pytest.mark.parametrize("lobes_mv", [(90,), (120, -80), (-80, 120), (50, -20)])
def test_a_stimulus_artefact_is_not_a_spike_but_the_spike_after_it_is(rate_hz, lobes_mv):
    artefact_mv = sum(
        step_current(lobe_mv, 0.05 + place * 2e-4, 0.05 + (place + 1) * 2e-4, 0.1, rate_hz)
        for place, lobe_mv in enumerate(lobes_mv)
    )
    rest_mv = np.full(len(artefact_mv), -65.0)
    assert len(detect_spikes(recorded(artefact_mv, rest_mv, rate_hz), rate_hz)) == 0
    vm_mv = recorded(artefact_mv, with_bells(rest_mv, rate_hz, [0.054]), rate_hz)
    np.testing.assert_allclose(detect_spikes(vm_mv, rate_hz), [0.054], atol=2e-4)


@pytest.mark.parametrize("rate_hz", RATES_HZ[1:])
@pytest.mark.parametrize("amplitude_pa", [150, -150])
def test_the_capacitive_transients_of_a_step_are_not_spikes(rate_hz, amplitude_pa):
    current_pa = step_current(amplitude_pa, 0.05, 0.25, 0.4, rate_hz)
    transients_mv = lfilter([0.6, -0.6], [1, -np.exp(-1 / (2e-4 * rate_hz))], current_pa)
    vm_mv = recorded(transients_mv, passive_vm(current_pa, rate_hz), rate_hz)
    assert len(detect_spikes(vm_mv, rate_hz)) == 0


def test_a_clipped_or_notched_spike_counts_once():
    vm_mv = with_bells(np.full(2000, -60.0), RATE_HZ, [0.05], 40, 3e-3)
    assert len(detect_spikes(np.minimum(vm_mv, 10), RATE_HZ)) == 1
    assert len(detect_spikes(with_bells(vm_mv, RATE_HZ, [0.0525], 25, 2e-3), RATE_HZ)) == 1


def test_missing_samples_hide_no_other_spike():
    vm_mv = with_bells(np.full(2000, -60.0), RATE_HZ, [0.05, 0.15])
    vm_mv[[0, 480, 1000, 1999]] = [np.nan, np.nan, np.inf, -np.inf]
    np.testing.assert_allclose(detect_spikes(vm_mv, RATE_HZ), [0.05, 0.15])


@given(
    arrays(float, st.integers(0, 300), elements=st.floats(-200, 200) | st.just(np.nan)),
    st.sampled_from([100.0, 1e3, *RATES_HZ]),
)
def test_any_trace_gives_ordered_peaks_inside_it(vm_mv, rate_hz):
    peaks = spike_peak_indices(vm_mv, rate_hz)
    assert (np.diff(peaks) > 0).all() and set(peaks) <= set(range(len(vm_mv)))


def plateau(rate_hz, rise_ms, plateau_ms, fall_ms, rest_mv=-75.0):
    """From 0.3 s: up to +30 mV, a slow decline, then a sigmoid fall."""
    since_ms = 1e3 * np.arange(round(1.6 * rate_hz)) / rate_hz - 300
    up, down = (
        np.clip(since_ms / rise_ms, 0, 1),
        0.5 - 0.5 * np.tanh((since_ms - plateau_ms) / fall_ms),
    )
    return rest_mv + up * down * (30 - rest_mv - 10 * np.clip(since_ms / plateau_ms, 0, 1))


@pytest.mark.parametrize("rate_hz", [1e3, *RATES_HZ[:3]])
@pytest.mark.parametrize("noise_mv", [0, 0.5])
@pytest.mark.parametrize("shape_ms", [(1, 250, 25), (3, 60, 10), (2, 900, 100), (20, 150, 30)])
def test_a_plateau_action_potential_counts_once_at_its_upstroke(rate_hz, noise_mv, shape_ms):
    vm_mv = plateau(rate_hz, *shape_ms)
    found_s = detect_spikes(vm_mv + noise(len(vm_mv), noise_mv), rate_hz)
    assert found_s == pytest.approx([0.3 + shape_ms[0] / 1e3], abs=0.01)


@pytest.mark.parametrize("width_ms", [30, 60, 150])
def test_a_slow_action_potential(width_ms):
    vm_mv = with_bells(np.full(20_000, -60.0), RATE_HZ, [0.5, 1.3], 20, width_ms / 1e3)
    found_s = detect_spikes(vm_mv + noise(20_000, 0.2), RATE_HZ)
    assert found_s == pytest.approx([0.5, 1.3], abs=width_ms / 1e4)


@pytest.mark.parametrize("tau_ms", [2, 20, 60])
@pytest.mark.parametrize("shape", ["step", "ramp", "sine"])
def test_a_passive_membrane_driven_past_zero_has_no_plateau(tau_ms, shape):
    clock_s, on = np.arange(20_000) / RATE_HZ, step_current(1, 0.3, 0.9, 2)
    drive = {"step": on, "ramp": on * (clock_s - 0.3), "sine": np.sin(20 * np.pi * clock_s / 2)}[
        shape
    ]
    swing = passive_vm(drive, tau_ms=tau_ms, rest_mv=0)
    vm_mv = -70 + 90 * swing / swing.max() + noise(20_000, 0.3)
    assert len(detect_spikes(vm_mv, RATE_HZ)) == 0


@pytest.mark.parametrize(
    ("base_mv", "peak_mv", "width_ms", "flags"),
    [
        (-32, -20, 3, "height-mv 8."),
        (-58, -48, 2, "height-mv 5 --min-peak-mv -55."),
        (-50, -22, 25, "height-mv 8."),
    ],
)
def test_regular_events_under_the_limits_name_limits_that_count_them(
    base_mv, peak_mv, width_ms, flags
):
    times_s = 0.1 + 0.08 * np.arange(10) ** 1.1
    vm_mv = with_bells(np.full(12_000, float(base_mv)), RATE_HZ, times_s, peak_mv, width_ms / 1e3)
    sweep = Sweep(vm_mv + noise(12_000, 0.1), RATE_HZ)
    finding = small_events(sweep, spike_peak_indices(sweep.vm_mv, RATE_HZ))
    assert finding.message.startswith("10 regular") and finding.message.endswith(flags)
    limits = re.findall(r"--(\S+) (-?\d+)", finding.message)
    limits = {name.replace("-", "_"): float(value) for name, value in limits}
    assert detect_spikes(sweep.vm_mv, RATE_HZ, **limits) == pytest.approx(times_s, abs=3e-3)


def test_noise_and_full_spikes_are_no_small_events(real):
    noisy = Sweep(-45 + noise(20_000, 3), RATE_HZ)
    assert small_events(noisy, spike_peak_indices(noisy.vm_mv, RATE_HZ)) is None
    for each in real:
        if each.file.startswith(("171116sh_0018", "2019", "DRN")):
            peaks = spike_peak_indices(each.vm_mv, each.rate_hz)
            assert small_events(Sweep(each.vm_mv, each.rate_hz), peaks) is None
