import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bioiface.base.errors import InputError
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.engines.scheme import columns_of
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.ephys.sweep import Sweep
from bioiface.fitting import optimiser as fit
from bioiface.fitting.cost import SpikeTarget
from bioiface.fitting.data import MOST_FITTED_S, Evoked, prepare, resampled
from bioiface.fitting.drift import eras_of
from bioiface.fitting.optimiser import Search
from bioiface.fitting.prediction import match, predict
from bioiface.fitting.space import Space
from bioiface.fitting.trust import Trust, split
from bioiface.readers.reader import read_recording


def steps(cell, levels_pa, rate_hz=20_000, holding_pa=0.0):
    shape = np.r_[np.zeros(rate_hz // 10), np.ones(rate_hz // 2), np.zeros(rate_hz // 10)]
    currents = [holding_pa + level * shape for level in levels_pa]
    settled = [np.r_[np.full(rate_hz, holding_pa), current] for current in currents]
    traces = [SteppedCell(cell, rate_hz, 0).step(current)[rate_hz:] for current in settled]
    return [Sweep(vm, rate_hz, current) for vm, current in zip(traces, currents, strict=True)]


def test_steps_on_a_holding_current_give_back_the_cell():
    truth = AdexCell(preset="naud-adapting", resistance_mohm=150, tau_ms=25)
    cell, _ = fit.fit_cell(prepare(steps(truth, [-100, 100, 200, 300, 400], holding_pa=-40)))
    assert cell.input_resistance_mohm() == pytest.approx(truth.input_resistance_mohm(), rel=0.1)
    assert cell.rheobase_pa() == pytest.approx(truth.rheobase_pa(), rel=0.1)
    assert cell.tau_ms == pytest.approx(25, rel=0.15)
    assert cell.rest_mv == pytest.approx(-70, abs=1)


GOOD = steps(LifCell(), [100, 400])
SPACE = Space(prepare(GOOD), drifts=True)


@given(arrays(float, (1, SPACE.size), elements=st.floats(-40, 40)))
def test_every_point_of_the_search_is_a_valid_cell(point):
    (columns,) = SPACE.cells(point, np.ones(1))
    cell = AdexCell(**{key: float(f"{values[0]:.5g}") for key, values in columns.items()})
    assert np.isfinite(cell.rheobase_pa())


def test_one_start_is_a_cell_whose_threshold_outruns_vm():
    (columns,) = SPACE.cells(np.array([np.zeros(SPACE.size), SPACE.accommodating()]), np.ones(1))
    assert columns["threshold_coupling"][0] < 1 < columns["threshold_coupling"][1]
    assert columns["slope_mv"][1] > 2 * columns["slope_mv"][0]


def with_current(change):
    return [Sweep(s.vm_mv, s.rate_hz, change(s.current_pa)) for s in GOOD]


@pytest.mark.parametrize(
    ("sweeps", "reason"),
    [
        (with_current(lambda pa: None), "what current"),
        (with_current(lambda pa: 0 * pa + 50), "varies by less"),
        (with_current(lambda pa: pa / 1000), "units"),
        (with_current(lambda pa: pa * 1000), "units"),
        (with_current(lambda pa: pa * np.nan), "not numbers"),
        (with_current(lambda pa: -pa), "does not follow"),
        (with_current(lambda pa: np.random.default_rng(0).normal(0, 50, len(pa))), "not follow"),
        (steps(LifCell(), [100, 202]), "too few spikes: it has 5"),
        ([Sweep(s.vm_mv / 1000, s.rate_hz, s.current_pa) for s in GOOD], "units"),
        ([Sweep(0 * s.vm_mv - 10, s.rate_hz, s.current_pa) for s in GOOD], "1.4 s where Vm stays"),
        ([Sweep(s.vm_mv[:9], s.rate_hz, s.current_pa[:9]) for s in GOOD], "sweeps under 20 ms"),
        ([], "no sweep"),
    ],
)
def test_a_useless_recording_is_refused_with_the_reason(sweeps, reason):
    with pytest.raises(InputError, match=reason):
        fit.fit_cell(prepare(sweeps))


def test_a_long_recording_is_cut_down_to_firing_and_silent_sweeps():
    silent, firing = steps(LifCell(), [100, 400], 4000)
    episodes = prepare(firing if n == 333 else silent for n in range(400))
    assert 0.7 * MOST_FITTED_S < sum(each.duration_s for each in episodes) <= MOST_FITTED_S
    assert sum(len(each.spike_times_s) > 0 for each in episodes) == 1


@pytest.mark.parametrize("rate_hz", [4000, 20_000, 33_333.3])
def test_resampling_keeps_the_charge_and_the_timing(rate_hz):
    times_s = np.arange(round(rate_hz)) / rate_hz
    current_pa = resampled(np.where(times_s >= 0.25, 80.0, 0), rate_hz, 10_000)
    assert current_pa.mean() == pytest.approx(60, rel=1e-3)
    assert np.argmax(current_pa > 40) == 2500


def test_a_match_punishes_extra_spikes_and_pairs_each_once():
    recorded = np.array([0.1, 0.2])
    assert match([(recorded + 0.004, recorded)]) == 1
    assert match([(recorded + 0.0041, recorded)]) == 0
    assert match([(np.array([0.098, 0.1, 0.102]), recorded)]) == 2 / 5
    assert match([(np.empty(0), np.empty(0))]) is None


def test_only_sweeps_of_one_current_are_repeats():
    sweep, other = map(Evoked.of, steps(LifCell(), [400, 420]))
    halved = sweep._replace(spike_times_s=sweep.spike_times_s[::2])

    def play(current_pa):
        return SteppedCell(LifCell(), 10_000, 0).step(current_pa)

    assert predict(play, [sweep, other]).ratio is None
    result = predict(play, [sweep, other, halved])
    assert result.repeat_match == match([(sweep.spike_times_s, halved.spike_times_s)])
    assert result.ratio > 1


def test_the_search_follows_a_curved_valley():
    def rosenbrock(x):
        return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)

    search = Search(np.zeros(8), 0.5, 64, seed=0)
    for _ in range(250):
        search.advance(rosenbrock)
    np.testing.assert_allclose(search.mean, 1, atol=1e-4)


def noise(seconds, lost_pa=0.0):
    """A LIF cell under a fluctuating current, which loses a steady one that is not recorded."""
    knots = np.random.default_rng(1).standard_normal(100 * seconds)
    places = np.arange(10_000 * seconds) / 100
    current_pa = 150 + 200 * np.interp(places, np.arange(len(knots)), knots)
    drifting_pa = current_pa + np.linspace(lost_pa, 0, len(current_pa))
    return Sweep(SteppedCell(LifCell(), 10_000, 0).step(drifting_pa), 10_000, current_pa)


@pytest.mark.parametrize(
    ("signal", "value", "cause"),
    [("vm_mv", -10, "block"), ("vm_mv", np.nan, "not numbers"), ("current_pa", np.inf, "numbers")],
)
def test_a_bad_stretch_is_cut_out_and_the_rest_is_fitted(signal, value, cause, caplog):
    sweep = noise(6)
    spikes_s = Evoked.of(sweep).spike_times_s
    getattr(sweep, signal)[20_000:30_000] = value
    episodes = prepare([sweep, Sweep(sweep.vm_mv, sweep.rate_hz)])
    assert cause in caplog.text
    assert ": 1 s where" in caplog.text
    assert "6 s with no known current" in caplog.text
    target = SpikeTarget([episodes], 10_000)
    assert target.recorded_s - 0.2 == pytest.approx(spikes_s[(spikes_s < 2) | (spikes_s > 3.1)])
    # The true cell fires in the gap, and is not blamed for it.
    assert target.error([columns_of([LifCell()])])[0] < 0.05


def test_a_real_recording_with_stays_in_block_is_kept(shared):
    path = shared / "hard-recordings" / "noise" / "DRN156_5ht_training.abf"
    (episode,) = prepare(read_recording(path).sweeps)
    assert len(episode.counted_spikes_s) == pytest.approx(454, abs=5)


def test_a_drifting_cell_is_fitted_as_it_ended(monkeypatch):
    monkeypatch.setattr(fit, "_STARTS", 1)
    monkeypatch.setattr(fit, "_FINE_ROUNDS", 10)
    cell, held_out = fit.fit_cell(prepare([noise(15, lost_pa=60)]))
    # It began at 140 pA and -64 mV.
    assert cell.rheobase_pa() == pytest.approx(200, abs=12)
    assert cell.rest_mv == pytest.approx(-70, abs=1)
    assert (held_out.timing, held_out.counts) == ("good", "good")


def test_eras_count_each_spike_once():
    episodes = prepare([noise(30)])
    eras, ages = eras_of(episodes)
    assert ages == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9], abs=0.01)
    counted = sum(len(each.counted_spikes_s) for era in eras for each in era)
    assert counted == len(episodes[0].spike_times_s)


def test_rising_steps_are_not_taken_for_drift():
    assert len(eras_of(prepare(steps(LifCell(), [250, 400, 600, 900])))[0]) == 1


def test_the_search_sees_nothing_of_what_is_held_out():
    levels_pa = [300, 400, 500, 600, 700]
    searched, judged = split(prepare(steps(LifCell(), 2 * levels_pa)))
    assert [each.counted.any() for each in judged] == [pa == 500 for pa in 2 * levels_pa]
    assert [each.vm_samples > 0 for each in searched] == [pa != 500 for pa in 2 * levels_pa]
    (searched,), (judged,) = split(prepare([noise(20)]))
    assert not (searched.counted & judged.counted).any()
    assert np.isnan(searched.coarse_vm_mv[judged.counted]).all()
    assert judged.counted.mean() == pytest.approx(0.2, abs=0.01)
    assert split(prepare(GOOD)) is None


def test_trust_is_low_where_the_held_out_part_is_another_cell(monkeypatch):
    monkeypatch.setattr(fit, "_STARTS", 1)
    monkeypatch.setattr(fit, "_FINE_ROUNDS", 1)
    sweeps = steps(LifCell(), [250, 300, 350, 400, 450])
    sweeps[2:3] = steps(LifCell(threshold_mv=-58), [350])
    _, held_out = fit.fit_cell(prepare(sweeps))
    assert held_out.counts == "poor"
    assert "timing is poor (match 0.20)" in str(Trust("test", 0.2, 100, 100))
