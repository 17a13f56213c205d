"""Commander's telegraph and DLL. The tests of its window messages run on Windows alone."""

import contextlib
import ctypes
import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from bioiface.base.errors import RigError
from bioiface.rig.amplifiers import multiclamp
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.amplifiers.commander import DesktopCommander, chosen
from bioiface.rig.amplifiers.multiclamp import Controls, Packet
from bioiface.rig.amplifiers.panel import Panel
from tests.support import commander as stand_in
from tests.support.commander import A_700A, Dll, packet

on_windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows' messages")
FILED = {"command_pa_per_v": 400, "vm_output_mv_per_mv": 10, "commander_channel": 1}


def state_of(changes, controls=None, **filed):
    commander = SimpleNamespace(
        packet=lambda: Packet.parse(packet(**changes)), controls=lambda _: controls or Controls()
    )
    return multiclamp.read(commander, Amplifier(**FILED | filed).state())


def test_the_stand_in_has_the_headers_size():
    assert len(packet()) == ctypes.sizeof(stand_in.Telegraph) == 256


@pytest.mark.parametrize(
    "changes",
    [
        {"gain": 5, "gain_2": 2},
        {"gain": 5, "scale": 0.01, "unit": 1, "gain_2": 2, "scale_2": 0.5, "unit_2": 6},
        {"gain": 5, "gain_2": 2, "version": 13, "sensitivity": 4.00000005e-10},
    ],
)
def test_a_700bs_gains_are_taken_in_any_unit(changes):
    state = state_of(changes, monitor_pa_per_v=2000)
    scalings = state.command_pa_per_v, state.vm_output_mv_per_mv, state.monitor_pa_per_v
    assert scalings == (400, 50, 1000)
    assert (state.mode, state.gain_vouched, state.problem) == ("current-clamp", True, None)


@pytest.mark.parametrize(
    ("changes", "controls", "cause"),
    [
        ({"sensitivity": 2e-9}, None, "2000 pA/V.*= 400.*5 times the current"),
        ({"sensitivity": 0}, None, "its command off"),
        ({"mode": 0, "signal": 0}, None, "in voltage clamp"),
        ({"mode": 2, "sensitivity": 0}, None, "in I=0"),
        ({"signal": 21, "scale": 0.5, "unit": 6}, None, "does not give Vm"),
        ({"signal": 23}, None, "does not give Vm"),
        ({"signal": 44, "scale": 0}, None, "does not give Vm"),
        ({"signal_2": 30}, None, "secondary output"),
        (A_700A | {"signal": 5}, None, "does not give Vm"),
        (A_700A | {"gain": 50}, None, "gives 50 mV/mV"),
        ({}, Controls(test_signal=True), "Tuning"),
        ({}, Controls(output_zero=True), "Output Zero"),
    ],
)
def test_a_wrong_setting_is_named(changes, controls, cause):
    state = state_of(changes, controls, monitor_pa_per_v=2000)
    assert not state.gain_vouched
    with pytest.raises(RigError, match=cause):
        raise RigError(state.problem)


def test_a_700a_is_read_from_its_short_packet():
    assert state_of(A_700A | {"unit": 8}).gain_vouched


def test_voltage_clamp_has_its_own_scalings():
    changes = {"mode": 0, "signal": 0, "scale": 0.5, "unit": 6, "gain": 2, "sensitivity": 0.02}
    state = state_of(changes, Controls(holding=-0.07))
    assert (state.clamp_command_mv_per_v, state.clamp_output_pa_per_v) == (20, 1000)
    assert (state.holding_mv, state.command_pa_per_v) == (-70, 400)


@pytest.mark.parametrize(
    "data", [b"", packet()[:200], packet(version=15), packet(mode=3), packet(gain=float("nan"))]
)
def test_a_packet_that_cannot_be_read_is_refused(data):
    with pytest.raises(RigError, match="cannot read"):
        Packet.parse(data)


def test_with_several_amplifiers_the_rig_file_must_name_one():
    channels = [{}, {"channel": 2}, {"serial": "00000007"}, A_700A]
    packets = [Packet.parse(packet(**changes)) for changes in channels]
    assert chosen(packets, 2, None) is packets[1]
    assert chosen(packets, 1, "834380") is packets[0]
    assert chosen(packets, 1, "com3") is packets[3]
    with pytest.raises(RigError, match=r'several.*"00834380" channel 1.*"COM3" channel 1'):
        chosen(packets, 1, None)


@pytest.fixture
def dll(monkeypatch):
    library = Dll()
    loader = "WinDLL" if sys.platform == "win32" else "CDLL"
    real = getattr(ctypes, loader)
    monkeypatch.setattr(
        ctypes, loader, lambda name, **options: library if "Ax" in name else real(name, **options)
    )
    return library


@pytest.fixture
def with_dll(dll):
    commander = DesktopCommander(Amplifier(**FILED, commander_dll="AxMultiClampMsg.dll"))
    commander._last = Packet.parse(packet())
    commander._open_dll(commander._last)
    dll.channels[2] |= {"Holding": 9e-10}
    yield commander
    commander.close()
    assert dll.open_handles == 0


def test_the_dll_reads_its_own_channel_and_survives_a_restart(dll, with_dll):
    now = Packet.parse(packet())
    assert with_dll.controls(now) == Controls(holding=-2e-11, bridge_ohm=1.2e7)
    dll.handle += 8
    dll.channels[1] |= {"HoldingEnable": 0, "BridgeBalResist": 6006.0, "TestSignalEnable": 1}
    assert with_dll.controls(now) == Controls(holding=0.0, bridge_ohm=None, test_signal=True)
    # Commander shows its voltage-clamp tab, whose holding is in volts.
    dll.channels[1] |= {"Mode": 0, "HoldingEnable": 1, "Holding": -0.07}
    assert with_dll.controls(now) == Controls()


def test_i_zero_counts_only_once_it_is_read_back(dll, with_dll):
    dll.mode_switching = True
    assert not with_dll.set_i_zero()
    dll.mode_switching = False
    assert with_dll.set_i_zero()
    assert [dll.channels[channel]["Mode"] for channel in (1, 2)] == [2, 1]


@pytest.mark.skipif(sys.platform == "win32", reason="is about other systems")
def test_elsewhere_the_telegraph_says_how_to_go_without():
    with pytest.raises(RigError, match=r"needs Windows.*remove commander_channel"):
        Panel(Amplifier(**FILED), None).read()


@contextlib.contextmanager
def commander_open(path, *channels):
    path.write_text(json.dumps(channels))
    command = [sys.executable, stand_in.__file__, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        word = process.stdout.readline().strip()
        if word == b"no window":
            pytest.skip("needs a desktop; under Wine, a display or the null graphics driver")
        assert word == b"ready"
        yield


@on_windows
def test_real_messages_follow_the_panel_and_a_restart(tmp_path, dll):
    path, other = tmp_path / "channels.json", {"channel": 2, "mode": 0, "chatty": True}
    panel = Panel(Amplifier(**FILED, commander_dll="AxMultiClampMsg.dll"), None)
    with commander_open(path, other, {"gain": 2}):
        state = panel.read()
        assert (state.vm_output_mv_per_mv, state.holding_pa, state.bridge_mohm) == (20, -20, 12)
        assert state.gain_vouched
        path.write_text(json.dumps([other, {"sensitivity": 2e-9}]))
        assert "5 times" in panel.read().problem
    with pytest.raises(RigError, match="Commander does not answer"):
        panel.read()
    with commander_open(path, {"serial": "00000007"}), pytest.raises(RigError, match="no Multi"):
        panel.read()
    with commander_open(path, {}):
        assert panel.read().vm_output_mv_per_mv == 10
        assert panel.set_i_zero()


@on_windows
def test_a_700a_answers_and_an_installed_dll_that_cannot_load_is_named(
    tmp_path, monkeypatch, caplog
):
    folder = tmp_path / "Axon/MultiClamp 700B Commander/3rd Party Support/AxMultiClampMsg"
    folder.mkdir(parents=True)
    (folder / "AxMultiClampMsg.dll").write_bytes(b"not a library")
    for name in ("ProgramFiles", "ProgramFiles(x86)"):
        monkeypatch.setenv(name, str(tmp_path))
    with commander_open(tmp_path / "channels.json", A_700A):
        state = Panel(Amplifier(**FILED, holding_pa=-30), None).read()
    assert (state.gain_vouched, state.holding_pa) == (True, -30)
    assert "AxMultiClampMsg.dll cannot be used" in caplog.text
