"""Cells that are not tidy, and sittings that end at a bad moment."""

from dataclasses import replace

import numpy as np
import pytest

import bioiface
from bioiface.base.errors import InputError, RigError
from bioiface.experiment.session import Observer
from bioiface.rig.cell_check import CellCheck, Pulse
from bioiface.rig.simulated import SimulatedAdapter
from bioiface.store.writer import writing_run
from tests.support import small
from tests.support.serial_rig import needs_emulator

AS_ON_A_BENCH = CellCheck().model_dump()


def auto(**changes):
    return small.protocol_values(**{"scales_pa": "auto", "repeats": 2} | changes)


def alter_sweeps(monkeypatch, change):
    """`change` takes the sweep's number from 0, and its Vm to alter in place."""
    play, numbers = SimulatedAdapter.play, iter(range(10**6))

    def altered(adapter, stimulus, watch):
        capture = play(adapter, stimulus, watch)
        vm_mv = capture.sweep.vm_mv.copy()
        change(next(numbers), vm_mv)
        return replace(capture, sweep=replace(capture.sweep, vm_mv=vm_mv))

    monkeypatch.setattr(SimulatedAdapter, "play", altered)


def add_spike(vm_mv, at):
    vm_mv[at : at + 20] += 100 * np.hanning(20)
    vm_mv[at + 20 :] -= 8 * np.exp(-np.arange(len(vm_mv) - at - 20) / 400)


def first_decision(run, action):
    return next(decision.values for decision in run.decisions if decision.action == action)


def test_spikes_in_most_test_pulses_do_not_fail_a_cell(tmp_path, monkeypatch):
    alter_sweeps(monkeypatch, lambda n, vm_mv: n in (0, 1, 3) and add_spike(vm_mv, 300 + 100 * n))
    run = small.played(tmp_path, auto(), small.rig(cell_check=AS_ON_A_BENCH))
    measured = first_decision(run, "measure cell")
    assert measured["input_resistance_mohm"] == pytest.approx(100, rel=0.2)


def test_a_cell_that_never_stops_firing_is_named_as_such(tmp_path, monkeypatch):
    def pace(number, vm_mv):
        for at in range(100 + 37 * number % 500, len(vm_mv) - 20, 600):
            add_spike(vm_mv, at)

    alter_sweeps(monkeypatch, pace)
    with pytest.raises(RigError, match=r"fires by itself.*holding current"):
        small.played(tmp_path, auto(), small.rig(cell_check=AS_ON_A_BENCH))


def test_a_burst_of_synaptic_input_does_not_fail_a_cell(tmp_path, monkeypatch):
    def barrage(number, vm_mv):
        if number < 4:
            vm_mv[800:] += 2 * (1 - np.exp(-np.arange(1700) / 200))
            vm_mv[2000:] -= 2 * (1 - np.exp(-np.arange(500) / 200))

    alter_sweeps(monkeypatch, barrage)
    run = small.played(tmp_path, auto(), small.rig(cell_check=AS_ON_A_BENCH))
    measured = first_decision(run, "measure cell")
    assert measured["input_resistance_mohm"] == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize("access_mohm", [-15, 40])
def test_sag_and_an_unbalanced_bridge_pass_the_check(access_mohm):
    def play(current_pa):
        def lag(tau_ms):
            return np.convolve(current_pa, np.exp(-np.arange(2500) / (10 * tau_ms)))[:2500] / (
                10 * tau_ms
            )

        change_mv = (100 * lag(12) - 30 * lag(50) + access_mohm * current_pa) / 1000
        return bioiface.Sweep(-62 + change_mv + rng.normal(0, 0.2, 2500), 1e4, current_pa)

    check, rng = CellCheck(), np.random.default_rng(0)
    pulse = Pulse(check.pulse_pa)
    response = check.response([play(pulse.current_pa(1e4)) for _ in range(4)], pulse)
    assert not (check.wiring_problem(response) or check.cell_problem(response))
    assert response.access_mohm == pytest.approx(access_mohm, abs=8)


@pytest.mark.parametrize("stray", [4, 5])
def test_one_stray_spike_does_not_end_the_climb(tmp_path, monkeypatch, stray):
    clean = first_decision(small.played(tmp_path / "a", auto()), "calibrate")
    alter_sweeps(monkeypatch, lambda n, vm_mv: n == stray and add_spike(vm_mv, 4000))
    found = first_decision(small.played(tmp_path / "b", auto()), "calibrate")
    assert found["firing_scale_pa"] == pytest.approx(clean["firing_scale_pa"], rel=0.1)


def test_a_cell_lost_in_the_last_set_is_not_scored(tmp_path):
    last_start_s = small.played(tmp_path / "a", auto()).trials[-1].start_s
    with pytest.raises(RigError, match="seal") as stop:
        small.played(tmp_path / "b", auto(), small.rig(drift={"lost_after_s": last_start_s}))
    assert bioiface.load_run(tmp_path / "b").trials[-1].rejected
    assert "A new cell needs a new folder" in stop.value.__notes__[0]


@needs_emulator
def test_a_stop_during_the_check_of_a_bad_pulse_rejects_the_sweep_before_it(tmp_path):
    class StopsAtABadPulse(Observer):
        saw_one = False

        def recorded(self, entry, sweep):
            self.saw_one |= entry.entry == "probe" and entry.measures["input_resistance_mohm"] < 0

        def sweep_begins(self, trial, chain):
            if self.saw_one:
                raise KeyboardInterrupt

    faulty = small.rig("serial-emulated", emulator={"fault": "inverted", "fault_after_s": 4.05})
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path, settings=faulty, observer=StopsAtABadPulse())
    assert [record.rejected for record in bioiface.load_run(tmp_path).attempts] == [False, True]


@needs_emulator
def test_a_set_left_with_two_scales_is_played_again(tmp_path):
    rig = small.rig("serial-emulated")
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path, auto(), rig, observer=small.StopAfter(4))
    run = bioiface.load_run(tmp_path)
    with pytest.raises(KeyboardInterrupt), writing_run(tmp_path, run.plan, None) as writer:
        writer.note(replace(run.trials[0], trial=replace(run.trials[0].trial, scale_pa=1.0)))
        raise KeyboardInterrupt
    resumed = small.played(tmp_path, auto(), rig, resume=True)
    assert bioiface.score(resumed).to_json()["sets_left_out"] == 0


@small.needs_ni
def test_a_current_past_the_boards_range_is_refused_before_the_run():
    narrow = small.rig("ni-emulated", board={"command_range_v": 0.5})
    with pytest.raises(InputError, match=r"scale of 9 pA.*board's range"):
        bioiface.check(small.protocol_values(), narrow)


@small.needs_ni
def test_automatic_scales_stay_within_the_boards_range(tmp_path):
    narrow = small.rig("ni-emulated", board={"command_range_v": 0.3})
    with pytest.raises(RigError, match="did not fire"):
        small.played(tmp_path, auto(), narrow)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cell_check": {"pulse_pa": -500}, "limits": {"max_current_pa": 400}}, "pulse_pa"),
        ({"amplifier": {"holding_pa": 1000}}, "holding_pa"),
    ],
)
def test_a_rig_that_leaves_no_room_for_its_pulse_is_refused_unopened(changes, cause):
    with pytest.raises(InputError, match=cause):
        bioiface.check(auto(), small.rig_values("ni-emulated", **changes))


@small.needs_ni
def test_a_mode_switch_that_the_telegraph_shows_rejects_the_sweep_before_it(tmp_path):
    late_in_trial_1 = {"fault": "voltage-clamp", "fault_after_s": 3.049}
    board = {"mode_telegraph_channel": "ai3"}
    with pytest.raises(RigError, match="V-CLAMP"):
        small.played(
            tmp_path, settings=small.rig("ni-emulated", emulator=late_in_trial_1, board=board)
        )
    (record,) = bioiface.load_run(tmp_path).attempts
    assert "health" in [finding.check for finding in record.findings if finding.rejects]
