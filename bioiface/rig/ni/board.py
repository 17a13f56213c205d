"""One NI board and its tasks. Everything here is in volts, and raises nidaqmx's own errors."""

import contextlib
from collections.abc import Iterator, Sequence

import nidaqmx
import numpy as np
from nidaqmx.constants import TaskMode, TerminalConfiguration
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter
from nidaqmx.system import Device

from bioiface.rig.ni.wiring import Wiring

SYNC_V, _FULL_RANGE_V = 5.0, 10.0
_TERMINALS = {
    "differential": TerminalConfiguration.DIFF,
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "pseudo-differential": TerminalConfiguration.PSEUDO_DIFF,
}


class Board:
    """Reaches the board through NI's driver, or through the server at `address`.

    `wiring` is the board's and its first electrode's, and `others` are further electrodes'.
    """

    def __init__(self, wiring: Wiring, address: str | None, others: Sequence[Wiring] = ()) -> None:
        self.wiring, self.electrodes = wiring, (wiring, *others)
        # Vm comes first, so that a multiplexed ADC takes it at the clock's edge.
        self.recorded_channels = [
            *(each.vm_channel for each in self.electrodes),
            *(each.monitor_channel for each in self.electrodes if each.monitor_channel),
            *(each.channel for each in wiring.inputs.values()),
        ]
        self._outputs: list[nidaqmx.Task] = []
        self._inputs: list[nidaqmx.Task] = []
        self._options = None
        if address is not None:
            from bioiface.rig.ni.remote import RemoteCalls

            self._options = nidaqmx.GrpcSessionOptions(RemoteCalls(address), "")

    def model(self) -> str:
        return str(Device(self.wiring.name, grpc_options=self._options).product_type)

    def reset(self) -> None:
        """Aborts every task on the board, whichever process owns it."""
        Device(self.wiring.name, grpc_options=self._options).reset_device()

    def output_task(self) -> nidaqmx.Task:
        """Each command, then the sync channel if there is one."""
        task = self._new_task(self._outputs)
        for channel, range_v in (
            *((each.command_channel, self.wiring.command_range_v) for each in self.electrodes),
            (self.wiring.sync_channel, SYNC_V),
        ):
            if channel is not None:
                task.ao_channels.add_ao_voltage_chan(
                    f"{self.wiring.name}/{channel}", min_val=-range_v, max_val=range_v
                )
        return task

    def input_task(self, channels: Sequence[str], range_v: float) -> nidaqmx.Task:
        task = self._new_task(self._inputs)
        for channel in channels:
            task.ai_channels.add_ai_voltage_chan(
                f"{self.wiring.name}/{channel}",
                terminal_config=_TERMINALS[self.wiring.terminals],
                min_val=-range_v,
                max_val=range_v,
            )
        return task

    def trial_pulse_task(self) -> nidaqmx.Task:
        """One pulse from a counter, at the output's first sample. Every series has this route."""
        task, wiring = self._new_task(self._outputs), self.wiring
        pulse_s = wiring.trial_ttl_ms / 1000
        task.co_channels.add_co_pulse_chan_time(
            f"{wiring.name}/{wiring.trial_ttl_counter}", low_time=pulse_s, high_time=pulse_s
        )
        task.triggers.start_trigger.cfg_dig_edge_start_trig(f"/{wiring.name}/ao/SampleClock")
        return task

    def rehearse_zero(self) -> None:
        """Have the driver load all that `zero` needs, without taking the board from anyone."""
        with self.tasks():
            self.output_task().control(TaskMode.TASK_VERIFY)

    def read_v(self, channel: str) -> float:
        volts = np.empty(1)
        with self.tasks():
            task = self.input_task([channel], _FULL_RANGE_V)
            AnalogMultiChannelReader(task.in_stream).read_one_sample(volts)
        return float(volts[0])

    def zero(self) -> None:
        """Stop the output and write 0 V, since a DAC keeps its last value. Inputs are left open."""
        _close(self._outputs)
        try:
            writer = AnalogMultiChannelWriter(self.output_task().out_stream, auto_start=True)
            writer.write_one_sample(np.zeros(len(self.electrodes) + bool(self.wiring.sync_channel)))
        finally:
            _close(self._outputs)

    @contextlib.contextmanager
    def tasks(self) -> Iterator[None]:
        """Closes the tasks that are made inside."""
        try:
            yield
        finally:
            self.release()

    def release(self) -> None:
        _close(self._outputs)
        _close(self._inputs)

    def close(self) -> None:
        self.release()
        if self._options is not None:
            self._options.grpc_channel.close()

    def _new_task(self, owner: list[nidaqmx.Task]) -> nidaqmx.Task:
        owner.append(nidaqmx.Task(grpc_options=self._options))
        return owner[-1]


def _close(tasks: list[nidaqmx.Task]) -> None:
    while tasks:
        # Closing a failed task may repeat its error. If it stays reserved, the next write says so.
        with contextlib.suppress(nidaqmx.errors.Error):
            tasks[-1].close()
        tasks.pop()
