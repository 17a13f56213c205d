"""Serves the emulated board on loopback, answering the real nidaqmx as NI's Device Server would."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from nidaqmx._stubs import nidaqmx_pb2
from nidaqmx.constants import (
    AcquisitionType,
    FillMode,
    RegenerationMode,
    TaskMode,
    TerminalConfiguration,
    VoltageUnits,
    WaitMode,
)
from nidaqmx.error_codes import DAQmxErrors as Code

from bioiface.base.process import report_ready, taking_orders
from bioiface.base.remote import Server
from bioiface.emulators.commander import serve_commander
from bioiface.emulators.ni.board import EmulatedBoard
from bioiface.emulators.ni.tasks import Channel, DriverError, Task, require
from bioiface.rig.ni.settings import NiSettings

Reply = dict[str, Any] | None

# NI-DAQmx's numbers for its attributes.
_DRIVER_VERSION = {0x1272: 24, 0x1923: 5, 0x2F22: 0}
_TASK_NAME, _PRODUCT_TYPE, _WRITE_OFFSET = 0x1276, 0x0631, 0x190D
_UNREAD, _FIFO_SIZE = 0x1223, 0x230B
_TASK_VALUES: dict[int, Callable[[Task], Any]] = {
    0x1344: lambda task: task.rate_hz,
    0x217B: lambda task: len(task.channels),
    0x217E: lambda task: len(task.channels),
    0x192B: lambda task: task.clocked,
}
_CHANNEL_VALUES: dict[int, Callable[[Channel], Any]] = {
    0x17DD: lambda channel: channel.range_v,
    0x1931: lambda channel: [0.0, 1 / channel.step_v],
    0x187F: lambda channel: {"ao": 10102, "ai": 10100, "ct": 10132}[channel.name[:2]],
}
_SETTABLE: dict[int, tuple[str, Callable[[int], Any]]] = {
    0x186D: ("buffer_size", int),
    0x1453: ("regeneration", RegenerationMode),
    0x2232: ("wait_mode", WaitMode),
    _WRITE_OFFSET: ("offset", int),
}


class Service:
    """Tasks outlive their client, as on NI's server, so a killed run leaves its current on."""

    def __init__(self, board: EmulatedBoard) -> None:
        self._board = board
        self._calls: dict[str, Callable[[Any], Reply]] = {
            "GetSystemInfoAttributeUInt32": lambda r: {"value": _DRIVER_VERSION[r.attribute_raw]},
            "GetDeviceAttributeString": self._describe_device,
            "ResetDevice": lambda r: self._board.reset(r.device_name),
            "CreateTask": self._create_task,
            "ClearTask": lambda r: self._board.clear_task(r.task.name),
            "StartTask": lambda r: self._board.start(self._task(r)),
            "StopTask": lambda r: self._task(r).stop(),
            "TaskControl": self._control,
            "IsTaskDone": self._is_done,
            "WaitUntilTaskDone": self._wait_until_done,
            "CreateAOVoltageChan": lambda r: self._add_channel(r, "ao"),
            "CreateAIVoltageChan": self._add_input,
            "CreateCOPulseChanTime": self._add_pulse,
            "CfgDigEdgeStartTrig": self._set_trigger,
            "CfgSampClkTiming": self._set_clock,
            "WriteAnalogF64": self._write,
            "ReadAnalogF64": self._read,
            "GetTaskAttributeString": self._name_task,
            "GetTimingAttributeDouble": self._get_of_task,
            "GetReadAttributeUInt32": self._get_of_task,
            "GetWriteAttributeUInt32": self._get_of_task,
            "GetWriteAttributeUInt64": self._get_of_task,
            "GetChanAttributeInt32": self._get_of_channel,
            "GetChanAttributeDouble": self._get_of_channel,
            "GetChanAttributeDoubleArray": self._get_of_channel,
            "SetBufferAttributeUInt32": lambda r: self._set(r, r.value),
            "SetWriteAttributeInt32": lambda r: self._set(r, r.value_raw),
            "SetReadAttributeInt32": lambda r: self._set(r, r.value_raw),
            "SetChanAttributeInt32": lambda r: self._set(r, r.value_raw),
        }

    def answer(self, call: bytes) -> tuple[bytes, int]:
        """The reply to a method's path and its request, or an error's text and code."""
        path, _, message = call.partition(b"\n")
        name = path.decode().rpartition("/")[2]
        try:
            require(name in self._calls, Code.ATTR_NOT_SUPPORTED)
            request = getattr(nidaqmx_pb2, f"{name}Request").FromString(message)
            with self._board.attended(transfers=name.endswith("AnalogF64")):
                fields = self._calls[name](request) or {}
        except DriverError as error:
            return str(error).encode(), error.code.value
        return getattr(nidaqmx_pb2, f"{name}Response")(**fields).SerializeToString(), 0

    def _task(self, request: Any) -> Task:
        return self._board.task(request.task.name)

    def _describe_device(self, request: Any) -> Reply:
        self._board.reach(request.device_name)
        require(request.attribute_raw == _PRODUCT_TYPE, Code.ATTR_NOT_SUPPORTED)
        return {"value": f"Emulated {self._board.profile.product}"}

    def _create_task(self, request: Any) -> Reply:
        return {"task": {"name": self._board.create_task()}, "new_session_initialized": True}

    def _name_task(self, request: Any) -> Reply:
        require(request.attribute_raw == _TASK_NAME, Code.ATTR_NOT_SUPPORTED)
        return {"value": request.task.name}

    def _control(self, request: Any) -> None:
        task, action = self._task(request), TaskMode(request.action_raw)
        require(task.channels, Code.CAN_NOT_PERFORM_OP_WHEN_NO_CHANS_IN_TASK)
        if action is TaskMode.TASK_RESERVE:
            self._board.reserve(task)
        else:
            require(action is TaskMode.TASK_VERIFY, Code.INVALID_ATTRIBUTE_VALUE)

    def _is_done(self, request: Any) -> Reply:
        task = self._task(request)
        task.raise_error()
        return {"is_task_done": task.done or not task.running}

    def _wait_until_done(self, request: Any) -> None:
        task, timeout = self._task(request), Code.WAIT_UNTIL_DONE_DOES_NOT_INDICATE_DONE
        require(task.mode is AcquisitionType.FINITE, timeout)
        self._board.wait(task, task.samples, request.time_to_wait, timeout)

    def _add_channel(self, request: Any, kind: str) -> None:
        require(request.units_raw == VoltageUnits.VOLTS.value, Code.INVALID_ATTRIBUTE_VALUE)
        self._board.add_channel(
            self._task(request), kind, request.physical_channel, request.min_val, request.max_val
        )

    def _add_input(self, request: Any) -> None:
        self._add_channel(request, "ai")
        terminals = TerminalConfiguration(request.terminal_config_raw)
        require(terminals is not TerminalConfiguration.PSEUDO_DIFF, Code.INVALID_ATTRIBUTE_VALUE)
        if terminals is TerminalConfiguration.DIFF:
            # In each sixteen, the upper eight pins are the negative sides of the lower eight.
            number = int(self._task(request).channels[-1].name.removeprefix("ai"))
            require(number % 16 < 8, Code.INVALID_ATTRIBUTE_VALUE)

    def _add_pulse(self, request: Any) -> None:
        self._board.add_channel(self._task(request), "ctr", request.counter, 0.0, 5.0)
        self._task(request).pulse_s = request.high_time

    def _set_trigger(self, request: Any) -> None:
        self._task(request).trigger = self._board.terminal(request.trigger_source)

    def _set_clock(self, request: Any) -> None:
        mode = AcquisitionType(request.sample_mode_raw)
        self._board.set_clock(
            self._task(request), request.rate, request.source, mode, request.samps_per_chan
        )

    def _write(self, request: Any) -> Reply:
        by_channel = request.data_layout_raw == FillMode.GROUP_BY_CHANNEL.value
        require(by_channel, Code.INVALID_ATTRIBUTE_VALUE)
        volts = np.fromiter(request.write_array, float, len(request.write_array))
        count = request.num_samps_per_chan
        self._board.write(self._task(request), volts, count, request.auto_start)
        return {"samps_per_chan_written": count}

    def _read(self, request: Any) -> Reply:
        task, count = self._task(request), request.num_samps_per_chan
        by_channel = request.fill_mode_raw == FillMode.GROUP_BY_CHANNEL.value
        require(by_channel, Code.INVALID_ATTRIBUTE_VALUE)
        fits = request.array_size_in_samps >= count * len(task.channels)
        require(fits, Code.READ_BUFFER_TOO_SMALL)
        rows_v = self._board.read(task, count, request.timeout)
        return {"read_array": rows_v.ravel().tolist(), "samps_per_chan_read": count}

    def _get_of_task(self, request: Any) -> Reply:
        task = self._task(request)
        task.raise_error()
        if request.attribute_raw == _UNREAD:
            return {"value": self._board.unread(task)}
        require(request.attribute_raw in _TASK_VALUES, Code.ATTR_NOT_SUPPORTED)
        return {"value": _TASK_VALUES[request.attribute_raw](task)}

    def _get_of_channel(self, request: Any) -> Reply:
        require(request.attribute_raw in _CHANNEL_VALUES, Code.ATTR_NOT_SUPPORTED)
        name = request.channel.rpartition("/")[2]
        found = [each for each in self._task(request).channels if name in ("", each.name)]
        require(found, Code.CHAN_NOT_IN_TASK)
        value = _CHANNEL_VALUES[request.attribute_raw](found[0])
        return {"value_raw" if isinstance(value, int) else "value": value}

    def _set(self, request: Any, value: int) -> None:
        if request.attribute_raw == _FIFO_SIZE:
            return self._board.set_fifo(self._task(request), value)
        require(request.attribute_raw in _SETTABLE, Code.ATTR_NOT_SUPPORTED)
        task = self._task(request)
        allowed = not task.running or request.attribute_raw == _WRITE_OFFSET
        require(allowed, Code.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING)
        name, convert = _SETTABLE[request.attribute_raw]
        setattr(task, name, convert(value))


def main() -> None:
    with taking_orders() as orders:
        board = EmulatedBoard(NiSettings.model_validate(orders))
    server = Server(Service(board).answer)
    report_ready(f"{server.address} {serve_commander(board.benches, board.attended)}")
    if not sys.stdin.buffer.read(1):
        # The run died. The guard is a client too, and has its turn now.
        server.wait_for_clients_to_leave()
    # Unloading numba takes half a second.
    os._exit(0)


if __name__ == "__main__":
    main()
