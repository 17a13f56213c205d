"""The test pulse, through the real NI adapter, against the emulator's pipette."""

import contextlib

import numpy as np
import pytest

import bioiface
from bioiface.bench import tester as bench
from tests.support.ni_rig import logged_pa, ni_values
from tests.support.small import needs_ni

pytestmark = needs_ni


@contextlib.contextmanager
def opened(log=None, **changes):
    with bioiface.open_rig(ni_values(log, **changes)) as rig:
        yield rig, bench.Tester(rig)


def after(tester, pulses):
    return [tester.pulse() for _ in range(pulses)][-1]


def test_each_resistance_is_within_a_tenth_of_the_emulators():
    bath, seal, access = 1, 10, 30
    pipette = {"bath_mohm": bath, "seal_gohm": seal, "access_mohm": access}
    with opened(emulator={"pipette": pipette}, amplifier={"commander_channel": 1}) as (rig, tester):
        rig.rehearse("voltage-clamp")
        for move, pulses, stage, mohm in (
            ("new-pipette", 1, "bath", bath),
            ("seal", 45, "sealed", 1000 * seal),
            ("break-in", 2, "whole cell", access),
        ):
            rig.rehearse(move)
            readout = after(tester, pulses)
            assert (readout.stage, readout.mohm) == (stage, pytest.approx(mohm, rel=0.1))
        assert float(dict(readout.values)["Capacitance"].split()[0]) == pytest.approx(200, rel=0.1)
        assert tester.take_measured() == pytest.approx(
            {"pipette_mohm": bath, "seal_gohm": seal, "access_mohm": access}, rel=0.1
        )

        with pytest.raises(bioiface.InputError, match="only in current clamp"):
            tester.require_current_clamp()
        with pytest.raises(bioiface.RigError, match="is in voltage clamp"):
            rig.play(bioiface.Stimulus(np.array([100.0, 0.0])))
        with pytest.raises(bioiface.InputError, match="reports voltage clamp"):
            tester.claim("current-clamp")
        rig.rehearse("current-clamp")
        assert after(tester, 8).mohm == pytest.approx(100, rel=0.1)
        with pytest.raises(bioiface.RigError, match="not in voltage clamp"):
            rig.play_voltage(np.array([5.0, 0.0]))


@pytest.mark.parametrize("mode", [{}, {"mode_telegraph_channel": "ai3"}], ids=str)
def test_voltage_clamp_follows_an_axopatchs_gain_knob(mode):
    emulator = {"pipette": {"bath_mohm": 10}, "fault": "gain-times-ten"}
    with opened(board={"gain_telegraph_channel": "ai2", **mode}, emulator=emulator) as (
        rig,
        tester,
    ):
        rig.rehearse("voltage-clamp")
        rig.rehearse("new-pipette")
        tester.claim("voltage-clamp")
        assert after(tester, 1).mohm == pytest.approx(10, rel=0.1)


def test_a_wrong_word_on_the_mode_is_caught_by_the_answer():
    with opened() as (rig, tester):
        with pytest.raises(bioiface.InputError, match="Say which"):
            tester.pulse()
        for real, claimed in (("current", "voltage"), ("voltage", "current")):
            rig.rehearse(f"{real}-clamp")
            tester.claim(f"{claimed}-clamp")
            with pytest.raises(bioiface.RigError, match=f"answers as in {real} clamp"):
                after(tester, 2)
            with pytest.raises(bioiface.InputError, match="an unknown mode"):
                tester.require_current_clamp()


def test_a_voltage_passes_its_own_limit_and_that_of_the_current_it_could_become(tmp_path):
    with opened(tmp_path / "log", limits={"max_current_pa": 300}) as (rig, _):
        for command_mv, cause in (
            ([21, 0], "past the rig's limit of 20 mV"),
            ([np.nan, 0], "max_command_mv"),
            ([5, 5], "ends at 0 mV"),
            ([-20, 0], "switch to current clamp"),
        ):
            with pytest.raises(bioiface.InputError, match=cause):
                rig.play_voltage(np.array(command_mv, float))
    assert not any(logged_pa(tmp_path / "log"))


def test_the_bridge_error_is_the_models():
    cell = {"model": "conductance", "preset": "pyramidal", "bridge_error_mohm": 6.0}
    with bioiface.open_rig({"kind": "simulated", "cell": cell}) as rig:
        values = dict(after(bench.Tester(rig), 14).values)
    assert float(values["Bridge error"].split()[0]) == pytest.approx(6, abs=2)
