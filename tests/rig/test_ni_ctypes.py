"""The route of a real rig: nidaqmx's ctypes calls, into a stand-in for NI's library."""

import ctypes
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

pytest.importorskip("nidaqmx", reason="needs the ni extra")

from nidaqmx import _library_interpreter
from nidaqmx._lib import DaqFunctionImporter, lib_importer
from nidaqmx.constants import WaitMode
from nidaqmx.error_codes import DAQmxErrors as Code

from bioiface.base.errors import SweepLostError
from bioiface.emulators.ni.board import EmulatedBoard
from bioiface.emulators.ni.server import Service
from bioiface.emulators.ni.tasks import DriverError, require
from bioiface.rig.adapter import Moment
from bioiface.rig.open_rig import open_rig
from tests.rig.test_ni_adapter import assert_really_sent, expected_pa, three_branches
from tests.support.ni_rig import logged_pa, ni_settings, step

# The arguments of each C function after the task, by their names in the emulator's requests.
ARGUMENTS = {
    "TaskControl": "action_raw",
    "WaitUntilTaskDone": "time_to_wait",
    "CreateAOVoltageChan": "physical_channel _ min_val max_val units_raw",
    "CreateAIVoltageChan": "physical_channel _ terminal_config_raw min_val max_val units_raw",
    "CfgSampClkTiming": "source rate _ sample_mode_raw samps_per_chan",
    "WriteAnalogF64": "num_samps_per_chan auto_start timeout data_layout_raw write_array",
    "ReadAnalogF64": "num_samps_per_chan timeout fill_mode_raw array array_size_in_samps",
    "GetChanAttribute": "channel attribute_raw out size",
    "SetChanAttribute": "channel attribute_raw value_raw",
    "CreateCOPulseChanTime": "counter _ units_raw idle_state_raw initial_delay low_time high_time",
    "CfgDigEdgeStartTrig": "trigger_source trigger_edge_raw",
    "IsTaskDone": "out",
}
SCALING_COEFFICIENTS = 0x1931


class Library:
    """Checks each argument as ctypes does, and hands the call to the emulated board."""

    def __init__(self, settings):
        self.board = EmulatedBoard(settings)
        self.calls = Service(self.board)._calls
        self.names, self.wait_modes = [None], set()

    def __getattr__(self, name):
        def function(*arguments):
            for kind, argument in zip(function.argtypes or (), arguments, strict=False):
                kind.from_param(argument)
            try:
                return self.answer(name.removeprefix("DAQmx"), *arguments) or 0
            except DriverError as error:
                return error.code.value

        function.argtypes = None
        setattr(self, name, function)
        return function

    def answer(self, name, *arguments):
        if name in ("SetRuntimeEnvironment", "GetSystemInfoAttribute", "GetExtendedErrorInfo"):
            return 0
        if name == "InternalGetLastCreatedChan":
            return 0
        if name == "CreateTask":
            arguments[1]._obj.value = len(self.names)
            return self.names.append(self.board.create_task())
        default = "attribute_raw " + ("value_raw" if name.startswith("Set") else "out size")
        values = [getattr(each, "value", each) for each in arguments[1:]]
        request = SimpleNamespace(
            task=SimpleNamespace(name=self.names[arguments[0].value]),
            **dict(zip(ARGUMENTS.get(name, default).split(), values, strict=False)),
        )
        task = self.board.task(request.task.name)
        if name in ("GetTaskAttribute", "ResetBufferAttribute"):
            return 0
        if name == "WriteAnalogF64":
            request.write_array = request.write_array.ravel()
        if name == "SetBufferAttribute":
            request.value = request.value_raw
        if name == "GetChanAttribute" and request.attribute_raw == SCALING_COEFFICIENTS:
            require(
                task.reserved, Code.CANNOT_GET_PROPERTY_WHEN_TASK_NOT_RESERVED_COMMITTED_OR_RUNNING
            )
        with self.board.attended():
            reply = next(call for key, call in self.calls.items() if key.startswith(name))(request)
        if name == "ReadAnalogF64":
            self.wait_modes.add(task.wait_mode)
            request.array.flat = reply["read_array"]
        elif reply and name != "WriteAnalogF64":
            (value,) = reply.values()
            if not isinstance(value, list):
                request.out._obj.value = value
            elif request.size:
                (ctypes.c_double * len(value)).from_address(request.out)[:] = value
            else:
                return len(value)
        return 0


@pytest.fixture
def connect(tmp_path, monkeypatch):
    def connect(**emulator):
        board = {"sync_channel": "ao1", "mode_telegraph_channel": "ai3"}
        board |= {"trial_ttl_counter": "ctr0", "start_ttl_pin": "PFI0", "start_wait_s": 5}
        settings = ni_settings(tmp_path / "log", rate_hz=10_003, board=board, emulator=emulator)
        library = Library(settings)
        for name in ("_windll", "_cdll"):
            monkeypatch.setattr(lib_importer, name, DaqFunctionImporter(library))
        monkeypatch.setattr(lib_importer, "_encoding", "utf-8")
        monkeypatch.setattr(_library_interpreter, "_was_runtime_environment_set", None)
        # The guard's process could not reach this library.
        monkeypatch.setattr("bioiface.rig.ni.adapter.Guard", mock.Mock)
        monkeypatch.setattr("bioiface.rig.open_rig._claim", mock.MagicMock())
        return open_rig(settings.model_copy(update={"emulator": None})), library

    return connect


def test_sweeps_chains_and_streams_play(connect, tmp_path):
    opening, library = connect()
    with opening as rig:
        assert rig.rate_hz == 100e6 / 9997
        capture = rig.play(step(-100, 3001))
        assert_really_sent(capture, step(-100, 3001).current_pa)
        assert capture.sweep.vm_mv[-1] == pytest.approx(-80, abs=0.2)
        assert library.wait_modes == {WaitMode.SLEEP}

        capture = rig.play_chain(chain := three_branches(), Moment())
        assert len(capture.switches) == 2
        assert_really_sent(capture, expected_pa(chain, capture))
        assert WaitMode.YIELD in library.wait_modes

        replies_pa = iter(np.full((5, 10), 50.0))
        capture = rig._adapter.stream(lambda vm_mv: next(replies_pa, None), 10, 50, Moment())
        assert_really_sent(capture, np.repeat([0, 50], 50))
    assert logged_pa(tmp_path / "log")[-1] == 0
    assert not library.board._tasks


def test_an_error_code_costs_one_sweep_and_ends_at_zero(connect, tmp_path):
    opening, _ = connect(fault="overflow", fault_after_s=0.05)
    with opening as rig:
        with pytest.raises(SweepLostError, match="-200361"):
            rig.play(step(100))
        assert logged_pa(tmp_path / "log") == [0, 100, 0]
        assert len(rig.play(step(100)).sweep.vm_mv) == 1000


def test_a_start_trigger_a_short_queue_and_both_ttls_play(connect):
    opening, library = connect(board="usb-6211")
    with opening as rig:
        capture = rig.play_chain(chain := three_branches(), Moment(is_trial=True))
    assert [400 < switch.samples <= 500 for switch in capture.switches] == [True, True]
    assert_really_sent(capture, expected_pa(chain, capture))
    assert not library.board._tasks
