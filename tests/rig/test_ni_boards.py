"""Board profiles, lines and Commander, through the real adapter."""

import contextlib
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import bioiface
from bioiface.base.errors import InputError, RigError, SweepLostError
from bioiface.experiment.session import Observer
from bioiface.rig import self_test
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.loop_test import time_loops
from bioiface.rig.open_rig import ZeroingError, open_rig
from bioiface.rig.settings import parse_rig
from tests.rig.test_ni_adapter import assert_really_sent, expected_pa, three_branches
from tests.support import live_rig, small
from tests.support.ni_rig import logged_pa, ni_settings, ni_values, step

TRIAL = Moment(is_trial=True)
TELEGRAPH = {"commander_channel": 1}
INPUTS = {"bath": {"channel": "ai4", "unit": "degC", "per_v": 10}, "ttl": {"channel": "ai5"}}
LINES = {"trial_ttl_counter": "ctr0", "start_ttl_pin": "PFI0", "start_wait_s": 10, "inputs": INPUTS}


@pytest.mark.parametrize("board", ["pcie-6363", "usb-6211"])
def test_a_trial_waits_for_its_ttl_and_sends_one_and_a_test_pulse_does_neither(board, caplog):
    emulator = {"board": board, "inputs": {"ai4": 3.2, "ai5": "ctr0"}, "start_ttl_after_s": 0.3}
    with open_rig(ni_settings(board=LINES, emulator=emulator)) as rig:
        bath, ttl = rig.play(step(50)).extra
        assert (bath.name, bath.unit, len(bath.values)) == ("bath", "degC", 1000)
        assert bath.values == pytest.approx(32, abs=0.01)
        assert not ttl.values.any()
        asked_at = time.time()
        trial = rig.play(replace(step(50), moment=TRIAL))
        assert trial.started_at - asked_at > 0.29
        assert_really_sent(trial, step(50).current_pa)
        chained = rig.play_chain(chain := three_branches(), TRIAL)
        assert_really_sent(chained, expected_pa(chain, chained))
    for capture in (trial, chained):
        assert list(np.flatnonzero(capture.extra[1].values > 2.5)) == list(range(100))
    assert caplog.text.count("A switch came") == (board == "usb-6211")


def test_with_no_start_ttl_nothing_is_played(tmp_path):
    board, emulator = LINES | {"start_wait_s": 0.1}, {"start_ttl_after_s": 1000}
    with (
        open_rig(ni_settings(tmp_path / "log", board=board, emulator=emulator)) as rig,
        pytest.raises(RigError, match="no TTL came to pfi0"),
    ):
        rig.play(replace(step(50), moment=TRIAL))
    assert logged_pa(tmp_path / "log") == [0]


def test_stop_ends_the_wait_for_a_ttl(tmp_path):
    class Stopping(Observer):
        def held_up(self):
            raise KeyboardInterrupt

    emulator = {"start_ttl_after_s": 1000, "output_log": str(tmp_path / "log")}
    settings = small.rig("ni-emulated", board={"start_ttl_pin": "PFI0"}, emulator=emulator)
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "run", settings=settings, observer=Stopping())
    run = bioiface.load_run(tmp_path / "run")
    assert (run.ending.status, run.attempts) == ("interrupted", [])
    assert logged_pa(tmp_path / "log")[-1] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"board": {"inputs": {"bath": {"channel": "ai0"}}}}, "vm_channel and inputs.bath"),
        ({"board": {"inputs": {"vm": {"channel": "ai4"}}}}, "cannot name an input"),
        ({"board": {"start_ttl_pin": "ai0"}}, "not one PFI channel"),
        ({"board": {"mode_telegraph_channel": "ai3"}, "amplifier": TELEGRAPH}, "Axopatch"),
        ({"amplifier": {"commander_serial": "1"}}, "without commander_channel"),
    ],
)
def test_bad_lines_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ni_settings(**changes)


def test_inputs_on_their_own_clock_do_not_hide_a_failed_output(tmp_path):
    emulator, blocks = {"board": "usb-6211", "fault": "underflow", "fault_after_s": 0.05}, []
    with open_rig(ni_settings(tmp_path / "log", emulator=emulator)) as rig:
        with pytest.raises(SweepLostError, match="underflow"):
            rig.play(step(100, 20_000), blocks.append)
        assert logged_pa(tmp_path / "log") == [0, 100, 0]
    assert sum(map(len, blocks)) <= 700


def test_rig_test_times_the_loops_of_a_usb_board_with_no_current(tmp_path, monkeypatch):
    def after_the_pulses(rig):
        pulses_pa.extend(logged_pa(tmp_path / "log"))
        return time_loops(rig)

    pulses_pa = []
    monkeypatch.setattr(self_test, "time_loops", after_the_pulses)
    emulator = {"board": "usb-6343", "cell": {"noise_pa": 5}}
    result = bioiface.check_rig(ni_values(tmp_path / "log", emulator=emulator))
    assert not result.problems
    assert 40 < result.loops.switch_ms <= result.loops.worst_switch_ms <= 50
    # Vm comes in blocks of 10 ms, which the rig file's lead of 5 ms cannot span.
    assert result.loops.lead_ms == 20
    assert "raise lead_ms" in result.loops.advice[0]
    assert logged_pa(tmp_path / "log") == pulses_pa


def test_a_board_that_another_program_holds_is_waited_for(tmp_path, caplog):
    from bioiface.rig.ni.board import Board

    settings = ni_settings(tmp_path / "log", board={"busy_wait_s": 60})
    with contextlib.ExitStack() as stack:
        address, _ = stack.enter_context(settings.emulated_device())
        other = stack.enter_context(contextlib.closing(Board(settings.board, address)))
        adapter = stack.enter_context(contextlib.closing(settings.adapter()))
        adapter.while_held_up = other.release
        for action in (lambda: adapter.open(address), lambda: adapter.play(step(50), len)):
            other.output_task().start()
            action()
    assert caplog.text.count("Waiting for up to 60 s") == 2
    assert logged_pa(tmp_path / "log") == [0, 50, 0]


@pytest.mark.parametrize("wait", ["for the board", "for a TTL"])
def test_a_sweep_is_given_up_if_the_amplifier_is_switched_while_it_waits(tmp_path, wait):
    from bioiface.base.errors import SweepLostError
    from bioiface.rig.amplifiers.panel import Panel
    from bioiface.rig.ni.board import Board

    settings = ni_settings(
        tmp_path / "log",
        board={"busy_wait_s": 60, "start_ttl_pin": "PFI0"},
        amplifier={"commander_channel": 1},
        emulator={"start_ttl_after_s": 1000},
    )
    with contextlib.ExitStack() as stack:
        address, commander_at = stack.enter_context(settings.emulated_device())
        other = stack.enter_context(contextlib.closing(Board(settings.board, address)))
        knobs = stack.enter_context(contextlib.closing(Panel(settings.amplifier, commander_at)))
        adapter = stack.enter_context(contextlib.closing(settings.adapter()))
        adapter.open(address, commander_at)
        assert adapter.amplifier_states()[0].mode == "current-clamp"
        if wait == "for the board":
            other.output_task().start()
        threading.Timer(0.4, knobs.set_i_zero).start()
        with pytest.raises(SweepLostError, match="changed while the sweep waited"):
            adapter.play(Stimulus(step(50).current_pa, Moment(is_trial=True)), len)
        other.release()
        adapter.zero()
    assert set(logged_pa(tmp_path / "log")) == {0}


def test_a_board_taken_between_sweeps_raises_no_false_alarm():
    with (
        pytest.raises(RigError, match=r"^NI board Dev1 is in use"),
        open_rig(ni_settings(emulator={"fault": "in-use", "fault_after_s": 0.05})) as rig,
    ):
        rig.play(step(50))
        rig.play(step(50))


@pytest.mark.parametrize("name", small.EMULATED)
def test_the_telegraph_alone_stops_a_fivefold_command_before_any_current(tmp_path, name):
    emulator = {"fault": "command-times-five", "output_log": str(tmp_path / "log")}
    values = small.rig_values(name, emulator=emulator, amplifier=TELEGRAPH)
    values.get("board", {}).pop("monitor_channel", None)
    with pytest.raises(RigError, match="5 times the current"):
        bioiface.run(small.protocol_values(), values, tmp_path / "run")
    assert logged_pa(tmp_path / "log") == [0]


def test_the_monitor_alone_stops_a_fivefold_command_before_the_first_trial(tmp_path):
    settings = ni_settings(emulator={"fault": "command-times-five"})
    with pytest.raises(RigError, match=r"monitor.*5"):
        small.played(tmp_path, settings=settings)
    assert not bioiface.load_run(tmp_path).attempts


def test_an_unplugged_board_has_its_amplifier_set_to_i_zero(tmp_path, capfd):
    emulator = {"fault": "unplug", "fault_after_s": 0.15}
    settings = ni_settings(tmp_path / "log", emulator=emulator, amplifier=TELEGRAPH)
    with pytest.raises(ZeroingError, match="was set to I=0"), open_rig(settings) as rig:
        assert rig.play(step(50)).amplifier.gain_vouched
        rig.play(step(100))
    assert logged_pa(tmp_path / "log") == [0, 50, 0, 100, 0]
    assert "THE GUARD COULD NOT SET THE OUTPUT TO ZERO. The amplifier was" in capfd.readouterr().err


@pytest.mark.parametrize("board", ["usb-6343", "usb-6211"])
def test_the_main_job_on_a_usb_board_keeps_its_lines(tmp_path, board):
    from pynwb import NWBHDF5IO

    emulator = {"board": board, "inputs": {"ai4": 3.2, "ai5": "ctr0"}}
    rig = small.rig_values("ni-emulated", board=LINES, emulator=emulator, amplifier=TELEGRAPH)
    with live_rig.without_waiting():
        small.played(tmp_path / "run", small.protocol_values(scales_pa=[9]), parse_rig(rig, "rig"))
    run = bioiface.load_run(tmp_path / "run")
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1
    assert run.amplifier(1)["gain_vouched"]
    *_, bath, ttl = run.to_neo().segments[0].analogsignals
    assert (bath.name, str(bath.dimensionality), ttl.name) == ("bath", "degC", "ttl")
    bioiface.export_nwb(run, tmp_path / "run.nwb")
    with NWBHDF5IO(tmp_path / "run.nwb") as file:
        series = file.read().acquisition.values()
        baths = [each for each in series if each.name.startswith("input_bath")]
        pulses = [each.data[0] > 2.5 for each in series if each.name.startswith("input_ttl")]
        assert {(each.unit, round(each.data[-1])) for each in baths} == {("degC", 32)}
    assert (sum(pulses), len(pulses)) == (4, 4 + len(run.probes))
