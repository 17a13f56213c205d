"""Any healthy cell is measured, decoded and left unharmed, and a failing recording is stopped."""

import csv
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import pytest

import bioiface
from benchmarks.living_cells import JOBS, RIG, LivingAdapter, LivingRig, VirtualClock, played
from bioiface.base.errors import RigError
from bioiface.cells.conductance import ConductanceCell
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.cells.varied import _draw, draw_varied
from bioiface.ephys.properties import PulseResponse
from bioiface.experiment import session
from bioiface.experiment.cell import PatchedCell
from bioiface.experiment.harm import TroughGuard
from bioiface.experiment.seal import SealError, SealWatch
from bioiface.report.verdict import verdict
from bioiface.rig.monitor import monitor_gain
from bioiface.rig.pulses import drive
from bioiface.tasks.plan import CALIBRATION_SETS
from tests.support import small

RATE_HZ = 10_000
FAST = {"repeats": 1, "targets": "random", "memory.items": 4, "network.nodes": 161}


class Meddled(LivingRig):
    """`delivers` and `records` change the current and Vm of a sweep, given the trials so far."""

    monitor: bool = False
    delivers: Any = None
    records: Any = None

    def model_dump(self, **options):
        return super().model_dump(exclude={"delivers", "records"}, **options)

    def adapter(self):
        return MeddledAdapter(self)


class MeddledAdapter(LivingAdapter):
    trials = 0

    def play(self, stimulus, watch):
        rig, sent_pa, is_trial = self._settings, stimulus.current_pa, stimulus.moment.is_trial
        self.trials += is_trial
        true_pa = rig.delivers(sent_pa, self.trials, is_trial) if rig.delivers else sent_pa
        capture = super().play(replace(stimulus, current_pa=true_pa), lambda vm_mv: None)
        vm_mv = capture.sweep.vm_mv
        if rig.records:
            vm_mv = rig.records(vm_mv, np.append(0, true_pa[:-1]), self.trials)
        for start in range(0, len(vm_mv), 200):
            watch(vm_mv[start : start + 200])
        noise_pa = np.random.default_rng(self.trials).normal(0, 5, len(sent_pa))
        monitor_pa = true_pa + noise_pa if rig.monitor else None
        return replace(
            capture, sweep=bioiface.Sweep(vm_mv, RATE_HZ, sent_pa), monitor_pa=monitor_pa
        )


def lif(resistance_mohm=100, tau_ms=20, **keys):
    noise_pa = 500 / resistance_mohm
    return LifCell(resistance_mohm=resistance_mohm, tau_ms=tau_ms, noise_pa=noise_pa, **keys)


@pytest.fixture
def live(tmp_path):
    """Plays on a virtual clock. With `fails`, the run must stop with that in its message."""

    def run(protocol=None, fails=None, cell=None, **rig):
        settings = Meddled(cell=cell or lif(), **rig)
        with mock.patch.object(session, "time", VirtualClock()):
            if fails is None:
                return small.played(tmp_path, protocol or fixed(), settings)
            with pytest.raises(RigError, match=fails):
                small.played(tmp_path, protocol or fixed(), settings)
        return bioiface.load_run(tmp_path)

    return run


def fixed(*scales_pa, **changes):
    return small.protocol_values(**{"scales_pa": list(scales_pa or [9]), "repeats": 2} | changes)


def fast(**changes):
    return bioiface.load_protocol("memory-fast").changed(FAST | changes).model_dump()


def reasons(run, action):
    return [decision.reason for decision in run.decisions if decision.action == action]


def lowest_mv(run):
    return min(run.sweep(record).vm_mv.min() for record in (*run.attempts, *run.probes))


@pytest.mark.parametrize(
    ("mohm", "tau_ms"), [(20, 5), (60, 30), (336, 100), (2000, 15), (2000, 120)]
)
def test_any_passive_cell_is_measured_gently(mohm, tau_ms):
    rig = LivingRig(cell=lif(mohm, tau_ms), cell_check={"max_resistance_mohm": 2500})
    with mock.patch.object(session, "time", VirtualClock()):
        rig = rig.model_copy(update={"limits": rig.limits.model_copy(update={"min_vm_mv": -85})})
        with mock.patch("bioiface.rig.self_test.time_loops"):
            result = bioiface.check_rig(rig)
    assert not result.problems
    assert result.response.input_resistance_mohm == pytest.approx(mohm, rel=0.1)
    assert result.response.tau_ms == pytest.approx(tau_ms, rel=0.15)


def test_a_high_resistance_needs_one_key_or_a_monitor(live, tmp_path_factory):
    live(fixed(0.5), "raise max_resistance_mohm.*nothing else", lif(1500, 60))
    for vouched in ({"monitor": True}, {"cell_check": {"max_resistance_mohm": 2000}}):
        rig = Meddled(cell=lif(1500, 60), **vouched)
        with mock.patch.object(session, "time", VirtualClock()):
            run = small.played(tmp_path_factory.mktemp("run"), fixed(0.5, repeats=1), rig)
        assert run.ending.status == "complete"


def test_a_monitor_does_not_vouch_for_a_cell_that_gets_no_current(live):
    live(fails="external command is on", monitor=True, records=lambda vm, pa, n: 0.01 * vm - 69)


def test_the_bias_does_not_oscillate_on_a_cell_three_times_steeper_than_it_measured(live):
    def rectifying(current_pa, trials, is_trial):
        return current_pa + 2 * current_pa[0] * (current_pa != 0)

    protocol = fixed(scales_pa="auto", repeats=4, auto={"hold_mv": -66})
    run = live(protocol, delivers=rectifying)
    biases_pa = [d.values["bias_pa"] for d in run.decisions if d.action == "set bias"]
    assert np.all(np.diff(biases_pa) < 0) and len(biases_pa) > 1
    assert np.median([r.rest_mv for r in run.trials[-4:]]) == pytest.approx(-66, abs=1.2)
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1


@pytest.mark.parametrize(
    "cell",
    [
        ConductanceCell(preset="cultured").resized(1800, 110, -62),
        ConductanceCell(preset="rebounding").resized(250, 40, -64),
        ConductanceCell(preset="pyramidal").resized(70, 14, -68),
    ],
    ids=lambda cell: cell.preset,
)
def test_the_fast_protocol_decodes_with_no_deep_trough(live, cell):
    run = live(fast(targets="quiet"), cell=cell, cell_check={"max_resistance_mohm": 2500})
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1
    assert lowest_mv(run) > -90 and not any(record.rejected for record in run.attempts)


def test_pulses_that_come_seldom_vouch_for_every_trial_since_the_last(live):
    def inverted(current_pa, trials, is_trial):
        return -current_pa if trials > 40 else current_pa

    run = live(fast(repeats=6), "polarity", delivers=inverted)
    pulses_s = [probe.start_s for probe in run.probes if probe.purpose == "health"]
    good_s = next(at_s for at_s in pulses_s if at_s > run.trials[0].start_s)
    assert 10 < good_s - run.trials[0].start_s < 12
    assert [r.rejected for r in run.trials] == [r.start_s > good_s for r in run.trials]


def test_scales_that_would_harm_are_left_out_and_the_rest_are_climbed(live):
    run = live(fixed(12, 2, 8, 4), cell=lif(250, 20), limits={"min_vm_mv": -120})
    played_pa = [record.trial.scale_pa for record in run.attempts]
    assert (run.ending.status, played_pa[:8], set(played_pa)) == (
        "complete",
        [2] * 4 + [4] * 4,
        {2, 4},
    )
    assert lowest_mv(run) > -120
    left_out = [d.values for d in run.decisions if d.action == "leave out"]
    assert [(values["scale_pa"], values["trials"]) for values in left_out] == [(8, 8), (12, 8)]
    # What the same scale does to the same cell, with no limit in the way.
    plan, cell = run.plan, lif(250, 20, threshold_mv=-10).stepper(RATE_HZ, 0)
    trials = [trial for trial in plan.trials if trial.scale_pa == 8]
    true_mv = min(cell.step(plan.current_pa(trial, RATE_HZ)).min() for trial in trials)
    assert left_out[0]["trough_mv"] == pytest.approx(true_mv, abs=4)
    assert "8 pA is left out" in str(verdict(bioiface.score(run)))


def test_a_lone_scale_near_the_limit_is_approached_by_probes(live):
    run = live(fixed(14), limits={"min_vm_mv": -120})
    rungs_pa = [probe.measures["scale_pa"] for probe in run.probes if "scale_pa" in probe.measures]
    assert rungs_pa and max(rungs_pa) < 14 and len(run.trials) == 8
    assert -120 < lowest_mv(run) < -108


def test_a_cell_whose_resistance_climbs_with_depth_stays_within_the_limit(live):
    def steepening(vm_mv, current_pa, trials):
        return vm_mv - 0.012 * np.minimum(vm_mv + 70, 0) ** 2

    run = live(fixed(4, 8, 12, 16), records=steepening, limits={"min_vm_mv": -120})
    assert {record.trial.scale_pa for record in run.trials} == {4, 8}


def test_a_sweep_that_got_no_current_does_not_make_a_scale_look_safe():
    plan, limits = bioiface.Plan(bioiface.load_protocol(fixed(40))), {"min_vm_mv": -120}
    cell = PatchedCell(LivingRig(cell=lif(), limits=limits), RATE_HZ, mock.Mock())
    guard = TroughGuard(cell, plan, PulseResponse(-70, 100, 20, 0.1, 0))
    sent_pa = np.repeat([0.0, -900.0], 5000)
    guard.learn(bioiface.Sweep(np.full(10_000, -70.0), RATE_HZ, sent_pa), -70, rejected=True)
    assert not drive(guard.allows(plan.trials[0]), lambda current_pa: pytest.fail("it probed"))


def test_a_slow_cell_whose_spikes_deepen_its_troughs_stays_within_the_limit():
    protocol = bioiface.load_protocol("memory", 2025).changed({"repeats": 1, "memory.cues": [2]})
    rig = LivingRig(cell=draw_varied(48, 2)[47], seed=47, **RIG)
    with played(bioiface.Plan(protocol), rig) as run:
        assert run.ending.status == "complete" and lowest_mv(run) > -120


def test_an_automatic_scale_leaves_room_for_the_trough_after_a_burst():
    protocol = bioiface.load_protocol("memory", 14_435).changed(JOBS["paper"][1])
    cell = _draw("bursting", np.random.default_rng([14, 435]))
    with played(bioiface.Plan(protocol), LivingRig(cell=cell, seed=435, **RIG)) as run:
        assert run.ending.status == "complete" and lowest_mv(run) > -115
        assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1


class DeepAtLast(bioiface.Task):
    """A step up and a step down, which goes far deeper in a set that calibration never meets."""

    task: str = "deep-at-last"
    usual: float = -0.5

    @property
    def conditions(self):
        return CALIBRATION_SETS + 1

    def timeline(self):
        return bioiface.Timeline(0.1, (), (), stop_s=0.4, duration_s=0.5)

    def slots(self, condition):
        return [bioiface.Slot(1, windows=(bioiface.Window(0.1, 0.4, 1, should_fire=True),))]

    def waveforms(self, design, condition, rate_hz):
        low = -1.7 if condition == CALIBRATION_SETS else self.usual
        return [np.repeat([0, low, 1, 0], [round(s * rate_hz) for s in (0.1, 0.15, 0.15, 0.1)])]


@pytest.mark.parametrize("usual", [-0.5, 0])
def test_an_automatic_scale_is_lowered_for_a_set_that_goes_deeper_than_calibration(usual):
    plan = bioiface.Plan(DeepAtLast(scales_pa="auto", repeats=2, usual=usual))
    with played(plan, LivingRig(cell=lif(), **RIG)) as run:
        assert run.ending.status == "complete" and lowest_mv(run) > -115
        assert all(record.spike_times_s for record in run.trials)
        is_deep = np.array([r.trial.condition == CALIBRATION_SETS for r in run.trials])
        scales_pa = np.array([r.trial.scale_pa for r in run.trials])
        assert scales_pa[is_deep].max() < 0.7 * scales_pa[~is_deep].min()


def test_a_set_that_cannot_fire_the_cell_within_the_limit_is_not_played():
    plan = bioiface.Plan(DeepAtLast(scales_pa="auto", repeats=1, auto={"hold_mv": -78}))
    with played(plan, LivingRig(cell=lif(), **RIG)) as run:
        assert "needs more than a scale of" in run.ending.reason and lowest_mv(run) > -115


def test_room_for_a_spikes_wake_does_not_starve_a_slow_cell_whose_hold_is_fixed():
    changes = {"scales_pa": "auto", "repeats": 1, "memory.cues": [1, 2, 5], "auto.hold_mv": -68}
    plan = bioiface.Plan(bioiface.load_protocol("memory").changed(changes))
    cell = _draw("cultured", np.random.default_rng([5, 5]))
    with played(plan, LivingRig(cell=cell, **RIG)) as run:
        assert run.ending.status == "complete" and lowest_mv(run) > -120
        assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1


def test_a_harmful_scale_within_the_limit_is_warned_of_before_it_plays(live):
    run = live(fixed(20, repeats=1), limits={"min_vm_mv": -160})
    (warning,) = (decision for decision in run.decisions if decision.action == "warn")
    assert "can harm" in warning.reason and warning.at_s < run.trials[0].start_s
    assert lowest_mv(run) < -120


def test_a_run_with_no_safe_scale_says_so(live):
    run = live(fixed(20), cell=lif(400), limits={"min_vm_mv": -120})
    assert run.ending.status == "complete"
    assert "no trial was played" in str(verdict(bioiface.score(run)))
    assert not run.trials and lowest_mv(run) > -120


def test_a_model_with_a_limit_resumes_to_the_data_of_an_unbroken_run(tmp_path):
    rig, protocol = small.rig(limits={"min_vm_mv": -110}), fixed(20, 3, 9)
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "a", protocol, rig, observer=small.StopAfter(6))
    resumed = small.played(tmp_path / "a", protocol, rig, resume=True)
    small.assert_same_data(resumed, small.played(tmp_path / "b", protocol, rig))
    assert len(reasons(resumed, "leave out")) == 1


@pytest.mark.parametrize(("share", "pulses_too"), [(0.5, True), (0.0, False)])
def test_sweeps_that_the_monitor_contradicts_are_rejected_and_stop_the_run(live, share, pulses_too):
    def delivers(current_pa, trials, is_trial):
        return share * current_pa if trials > 4 and (is_trial or pulses_too) else current_pa

    run = live(fails="monitor reads 0", monitor=True, delivers=delivers)
    assert [record.rejected for record in run.trials[:5]] == [False] * 4 + [True]
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1


def test_a_fivefold_command_is_stopped_by_the_monitor_before_any_trial(live):
    run = live(fails="monitor reads (5|4.9)", monitor=True, delivers=lambda pa, *_: 5 * pa)
    assert not run.attempts and lowest_mv(run) > -85


def test_a_noisy_late_or_offset_monitor_is_no_mismatch():
    rng, sent_pa = np.random.default_rng(0), np.repeat([0.0, -4.0, 0.0], [800, 1200, 500])
    for noise_pa in (0.1, 30):
        hum_pa = noise_pa / 10 * np.sin(2 * np.pi * 50 * np.arange(2500) / RATE_HZ)
        seen_pa = np.roll(sent_pa, 3) - 50 + hum_pa + rng.normal(0, noise_pa, (200, 2500))
        sweep = bioiface.Sweep(np.zeros(2500), RATE_HZ, sent_pa)
        gains = [monitor_gain([bioiface.Capture(sweep, 0.0, seen)]) for seen in seen_pa]
        assert not any(gain.problem for gain in gains)
        assert {gain.agrees for gain in gains} == {noise_pa < 1}


def test_rising_access_warns_then_stops_and_reaches_the_verdict_and_the_table(live, tmp_path):
    run = live(fails="access_reject_mohm", records=lambda vm, pa, n: vm + 0.009 * n * pa)
    assert [record.rejected for record in run.trials] == [False] * 5 + [True]
    assert "access_warn_mohm" in str(verdict(bioiface.score(run)))
    bioiface.export_csv(run, tmp_path / "trials.csv")
    with (tmp_path / "trials.csv").open(encoding="utf-8-sig") as file:
        found = [float(row["access_mohm"]) for row in csv.DictReader(file)]
    assert found == pytest.approx(9 * np.arange(1, 7), abs=3)


def test_falling_resistance_warns_then_stops(live):
    def leaking(vm_mv, current_pa, trials):
        return np.where(vm_mv < -50, -70 + (vm_mv + 70) * 0.92**trials, vm_mv)

    run = live(fixed(repeats=5), "resistance_reject_factor", records=leaking)
    assert "input resistance has gone" in reasons(run, "warn")[0] and 8 <= len(run.trials) <= 12


@pytest.mark.parametrize("mv_per_pa", [0.005, 0.025])
def test_a_lost_seal_or_voltage_clamp_stops_the_stimulus_within_200_ms(live, mv_per_pa):
    def fails_at_600_ms(vm_mv, current_pa, trials):
        is_lost = (trials == 3) & (np.arange(len(vm_mv)) >= 6000)
        return np.where(is_lost, -2 + mv_per_pa * current_pa, vm_mv)

    run = live(fails="voltage clamp.*seal is lost", records=fails_at_600_ms)
    assert [record.rejected for record in run.attempts] == [False, False, True]
    assert run.sweep(run.attempts[-1]).duration_s < 0.78


@pytest.mark.parametrize(
    ("vm_mv", "current_pa", "stops"),
    [
        (np.tile(np.repeat([20.0, -50.0], [25, 55]), 100), 0, False),  # broad spikes at 125 Hz
        (np.full(8000, -18.0), 0, False),  # a plateau potential
        (np.linspace(-25, -11, 8000), 400, False),  # depolarisation block
        (np.full(8000, 1.0), 400, True),
    ],
)
def test_only_vm_at_the_baths_potential_counts_as_a_lost_seal(vm_mv, current_pa, stops):
    watch = SealWatch(LivingRig(cell=lif()), RATE_HZ, 100, np.full(8000, current_pa))
    try:
        for block_mv in np.split(vm_mv, 80):
            watch(block_mv)
    except SealError as error:
        assert stops and error.sweep.duration_s <= 0.15
    else:
        assert not stops


def test_check_foresees_how_long_a_run_takes_and_warns_past_a_cells_life(live):
    rig = LivingRig(cell=lif())
    with mock.patch("benchmarks.living_cells.OVERHEAD_S", 0.0):
        first, *_, last = live(protocol := fast(repeats=4)).probes
    foreseen = bioiface.check(protocol, rig)
    # From the first sweep: the run's zero is on the real clock, which went on during tuning.
    taken_s = last.start_s + last.samples / RATE_HZ - first.start_s
    assert foreseen.duration_s == pytest.approx(taken_s, rel=0.06)
    assert foreseen.calibration_s > 0.2 * foreseen.duration_s and not foreseen.warnings
    assert "outlasts" in str(bioiface.check("memory", rig))
    assert not bioiface.check("memory", "lif").warnings
