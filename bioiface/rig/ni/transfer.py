"""One sweep on the board: an output and an input task on one clock, and what passed through."""

import contextlib
import time
from dataclasses import dataclass

import nidaqmx
import numpy as np
from nidaqmx.constants import (
    AcquisitionType,
    OutputDataTransferCondition,
    RegenerationMode,
    TaskMode,
    WaitMode,
)
from nidaqmx.error_codes import DAQmxErrors as Code
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError, RigError
from bioiface.ephys.sweep import Sweep
from bioiface.rig.adapter import Capture, Watch
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.limits import extremes
from bioiface.rig.ni.board import SYNC_V, Board
from bioiface.rig.ni.guard import Guard

SYNC_PULSE_S = 0.001
# A long sweep is converted and written in pieces, which bounds the memory that it takes.
_WRITE_SAMPLES = 100_000
# Shorter than the guard's patience, so that a dead clock is reported as such.
_TIMEOUT_S = 0.5
_STREAM_BUFFER_S = 4.0
# How the driver says that this board lacks a setting, or cannot change it while it plays.
_UNSUPPORTED = (
    Code.INVALID_ATTRIBUTE_VALUE,
    Code.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT,
    Code.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING,
)


@dataclass(frozen=True)
class Converters:
    """What the driver made of the rig file's rate and ranges."""

    # Each sweep asks for this again: a coerced rate, asked for, might round to the next divisor.
    asked_hz: float
    rate_hz: float
    command_step_v: float
    command_range_v: float
    input_rail_v: float

    @classmethod
    def of(cls, board: Board, rate_hz: float) -> "Converters":
        with board.tasks():
            output, inputs = _clocked_tasks(board, rate_hz, AcquisitionType.FINITE, 2)
            # The driver gives some properties only for a task that holds its hardware (-200983).
            output.control(TaskMode.TASK_RESERVE)
            wiring = board.wiring
            command = output.ao_channels[f"{wiring.name}/{wiring.command_channel}"]
            steps_per_v = abs(command.ao_dev_scaling_coeff[1])
            return cls(
                rate_hz,
                output.timing.samp_clk_rate,
                1 / steps_per_v,
                wiring.command_range_v,
                inputs.ai_channels[f"{wiring.name}/{wiring.vm_channel}"].ai_max,
            )

    def command_v(self, current_pa: Floats, amplifier: Amplifier) -> Floats:
        """The command on the DAC's steps. Past the range it is refused."""
        volts = amplifier.command_v(np.asarray(current_pa, dtype=float))
        peak_v = _peak(volts)
        if not peak_v <= self.command_range_v:
            raise InputError(
                f"{peak_v * amplifier.command_pa_per_v:,.1f} pA needs a command of {peak_v:.3f} V, "
                f"past the board's range of +/-{self.command_range_v:g} V. Lower the scale, raise "
                "command_range_v under [board], or set the amplifier to more pA per volt."
            )
        steps = np.rint(volts / self.command_step_v)
        if peak_v + self.command_step_v > self.command_range_v:
            # The step nearest to full scale may lie just outside the range.
            top = self.command_range_v // self.command_step_v
            steps = steps.clip(-top, top)
        return steps * self.command_step_v


def _peak(volts: Floats) -> float:
    lowest_v, highest_v = extremes(volts)
    return max(-lowest_v, highest_v)


def _took(target: object, setting: str, value: object, task: nidaqmx.Task | None = None) -> bool:
    """Try a setting that some boards lack. Before a `task` starts, only verifying it tells."""
    try:
        setattr(target, setting, value)
        if task is not None:
            task.control(TaskMode.TASK_VERIFY)
    except nidaqmx.DaqError as error:
        if error.error_type not in _UNSUPPORTED:
            raise
        if task is not None:
            with contextlib.suppress(nidaqmx.DaqError):
                delattr(target, setting)
        return False
    return True


def _recorded_channels(board: Board) -> list[str]:
    # Vm comes first, so that a multiplexed ADC takes it at the clock's edge.
    return [name for name in (board.wiring.vm_channel, board.wiring.monitor_channel) if name]


def _clocked_tasks(
    board: Board, rate_hz: float, mode: AcquisitionType, samples: int
) -> tuple[nidaqmx.Task, nidaqmx.Task]:
    output = board.output_task()
    output.timing.cfg_samp_clk_timing(rate_hz, sample_mode=mode, samps_per_chan=samples)
    inputs = board.input_task(_recorded_channels(board), board.wiring.input_range_v)
    clock = f"/{board.wiring.name}/ao/SampleClock"
    inputs.timing.cfg_samp_clk_timing(rate_hz, clock, sample_mode=mode, samps_per_chan=samples)
    return output, inputs


class Transfer:
    """A finite sweep of `samples`, or a stream if that is None. The board closes the tasks."""

    def __init__(
        self,
        board: Board,
        converters: Converters,
        amplifier: Amplifier,
        guard: Guard,
        samples: int | None,
    ) -> None:
        self.written = self.received = 0
        self._board = board
        self._converters = converters
        self._amplifier = amplifier
        self._guard = guard
        self._finite = samples is not None
        self._channels = _recorded_channels(board)
        self._sync_samples = round(SYNC_PULSE_S * converters.rate_hz)
        self._started_at = time.time()
        self._sent_v, self._received_v = bytearray(), bytearray()

        mode = AcquisitionType.FINITE if self._finite else AcquisitionType.CONTINUOUS
        size = samples or 2 * round(_STREAM_BUFFER_S * converters.rate_hz / 2)
        self._output, self._inputs = _clocked_tasks(board, converters.asked_hz, mode, size)
        # Otherwise the first write would set the buffer's size.
        self._output.out_stream.output_buf_size = size
        if not self._finite:
            self._output.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
            # A read that sleeps could take a whole tick of Windows, 16 ms, to see its samples.
            _took(self._inputs.in_stream, "wait_mode", WaitMode.YIELD, self._inputs)
        self._writer = AnalogMultiChannelWriter(self._output.out_stream, auto_start=False)
        self._reader = AnalogMultiChannelReader(self._inputs.in_stream)
        # The check asks the driver for the number of channels before every block.
        self._writer.verify_array_shape = self._reader.verify_array_shape = False

    @property
    def unread(self) -> int:
        return int(self._inputs.in_stream.avail_samp_per_chan)

    @property
    def generated(self) -> int:
        return int(self._output.out_stream.total_samp_per_chan_generated)

    def keep_fifo_short(self) -> None:
        """Leave queued samples on the PC, where `rewrite` can reach them, if the board can."""
        when_empty = OutputDataTransferCondition.ON_BOARD_MEMORY_EMPTY
        _took(self._output.ao_channels.all, "ao_data_xfer_req_cond", when_empty, self._output)

    def start(self) -> None:
        self._inputs.start()
        self._guard.beat()
        self._started_at = time.time()
        self._output.start()

    def write(self, current_pa: Floats) -> None:
        for first in range(0, len(current_pa), _WRITE_SAMPLES):
            self._write_at(self.written, current_pa[first : first + _WRITE_SAMPLES])

    def rewrite(self, position: int, current_pa: Floats) -> bool:
        """Replace the queue from `position` on. False if that sample is out of reach."""
        if not _took(self._output.out_stream, "offset", position - self.written):
            return False
        try:
            self._write_at(position, current_pa)
            accepted = True
        except nidaqmx.DaqError as error:
            if error.error_type is not Code.SAMPLES_NO_LONGER_WRITEABLE:
                raise
            accepted = False
        self._output.out_stream.offset = 0
        return accepted

    def _write_at(self, position: int, current_pa: Floats) -> None:
        command_v = self._converters.command_v(current_pa, self._amplifier)
        rows_v = command_v[np.newaxis]
        if self._board.wiring.sync_channel:
            rows_v = np.stack([command_v, np.zeros(len(command_v))])
            rows_v[1, : max(0, self._sync_samples - position)] = SYNC_V
        self._writer.write_many_sample(rows_v, timeout=_TIMEOUT_S)
        self._sent_v[position * command_v.itemsize :] = command_v.tobytes()
        self.written = position + len(command_v)

    def read(self, samples: int, watch: Watch | None = None) -> Floats:
        """Wait for the next samples, and return their Vm."""
        rows_v = np.empty((len(self._channels), samples))
        timeout_s = _TIMEOUT_S + samples / self._converters.rate_hz
        try:
            self._reader.read_many_sample(rows_v, samples, timeout_s)
        except nidaqmx.DaqError as error:
            if error.error_type is Code.SAMPLES_NOT_YET_AVAILABLE:
                # The clock is the output's, so that task knows why it stopped.
                self._output.is_task_done()
            raise
        self._guard.beat()
        vm_mv = self._keep(rows_v)
        if watch is not None:
            watch(vm_mv)
        if _peak(rows_v) >= self._converters.input_rail_v:
            channel = self._channels[np.abs(rows_v).max(axis=1).argmax()]
            raise RigError(
                f"the signal on {channel} reached the end of the board's range, "
                f"+/-{self._converters.input_rail_v:g} V, so the stimulus was stopped. Check the "
                "amplifier's mode and gain against the rig file; then lower the gain, or raise "
                "input_range_v under [board]."
            )
        return vm_mv

    def _keep(self, rows_v: Floats) -> Floats:
        self._received_v += rows_v.T.tobytes()
        self.received += rows_v.shape[1]
        return self._amplifier.vm_mv(rows_v[0])

    def finish(self) -> None:
        """Raise any error that the output task holds."""
        if self._finite:
            self._output.wait_until_done(_TIMEOUT_S)
        else:
            self._output.is_task_done()

    def salvage(self) -> None:
        """Once the output has stopped, take what was recorded and not yet read."""
        with contextlib.suppress(nidaqmx.DaqError):
            if samples := min(self.unread, self.written - self.received):
                rows_v = np.empty((len(self._channels), samples))
                self._reader.read_many_sample(rows_v, samples, _TIMEOUT_S)
                self._keep(rows_v)

    def capture(self, samples: int) -> Capture:
        rows_v = np.frombuffer(self._received_v).reshape(-1, len(self._channels))[:samples].T
        current_pa = self._amplifier.command_pa(np.frombuffer(self._sent_v)[: rows_v.shape[1]])
        sweep = Sweep(self._amplifier.vm_mv(rows_v[0]), self._converters.rate_hz, current_pa)
        pa_per_v = self._amplifier.monitor_pa_per_v
        monitor_pa = rows_v[1] * pa_per_v if len(rows_v) > 1 and pa_per_v else None
        return Capture(sweep, self._started_at, monitor_pa)
