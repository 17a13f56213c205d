"""One sweep on the board: an output and an input task on one clock, and what passed through."""

import contextlib
import time
from collections.abc import Callable, Collection, Mapping, Sequence

import nidaqmx
import numpy as np
from nidaqmx.constants import (
    AcquisitionType,
    RegenerationMode,
    TaskMode,
    WaitMode,
)
from nidaqmx.error_codes import DAQmxErrors as Code
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.ephys.sweep import ExtraSignal, Sweep
from bioiface.rig.adapter import Capture, Moment, Watch
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.ni.board import SYNC_V, Board
from bioiface.rig.ni.clocking import Converters, clocked_tasks, peak
from bioiface.rig.ni.guard import Guard

SYNC_PULSE_S = 0.001
# A long sweep is converted and written in pieces, which bounds the memory that it takes.
_WRITE_SAMPLES = 100_000
# Shorter than the guard's patience, so that a dead clock is reported as such.
_TIMEOUT_S = 0.5
_STREAM_BUFFER_S = 4.0
_ASK_OUTPUT_EVERY_S, _POLL_FOR_START_S, _ASK_WHILE_WAITING_S = 0.02, 0.001, 0.1
# How the driver says that this board lacks a setting, or cannot change it while it plays.
_UNSUPPORTED = (
    Code.INVALID_ATTRIBUTE_VALUE,
    Code.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT,
    Code.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING,
)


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


class Transfer:
    """A finite sweep of `samples`, or a stream if that is None. The board closes the tasks.

    With no `moment` it is no sweep of the run's, and sends no sync pulse. `while_waiting` is
    called now and then until a start TTL comes, and raises to give the sweep up.
    """

    def __init__(
        self,
        board: Board,
        converters: Converters,
        amplifiers: Sequence[Amplifier],
        guard: Guard,
        samples: int | None,
        moment: Moment | None = None,
        fifo: int | None = None,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        self._while_waiting = while_waiting
        self.written = self.received = 0
        self._board = board
        self._converters = converters
        self._amplifiers = amplifiers
        self._guard = guard
        self._finite = samples is not None
        self._channels = board.recorded_channels
        self._sync_samples = round(SYNC_PULSE_S * converters.rate_hz) if moment else 0
        self._output_asked_at = 0
        self._started_at = time.time()
        self._sent_v, self._received_v = [bytearray() for _ in amplifiers], bytearray()

        mode = AcquisitionType.FINITE if self._finite else AcquisitionType.CONTINUOUS
        size = samples or 2 * round(_STREAM_BUFFER_S * converters.rate_hz / 2)
        self._output, self._inputs = clocked_tasks(
            board, converters.asked_hz, converters.shares_clock, mode, size
        )
        # Each task is armed before the one whose clock or start it waits for.
        self._in_order = [self._inputs, self._output]
        if not converters.shares_clock:
            self._in_order.reverse()
        wiring, is_trial = board.wiring, moment is not None and moment.is_trial
        if is_trial and wiring.trial_ttl_counter:
            self._in_order.insert(0, board.trial_pulse_task())
        self._start_pin = wiring.start_ttl_pin if is_trial else None
        if self._start_pin:
            pin = f"/{wiring.name}/{self._start_pin.upper()}"
            self._in_order[-1].triggers.start_trigger.cfg_dig_edge_start_trig(pin)
        # Otherwise the first write would set the buffer's size.
        self._output.out_stream.output_buf_size = size
        if not self._finite:
            self._output.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
            # A read that sleeps could take a whole tick of Windows, 16 ms, to see its samples.
            _took(self._inputs.in_stream, "wait_mode", WaitMode.YIELD, self._inputs)
        if fifo is not None:
            # This leaves queued samples on the PC, where `rewrite` can reach them.
            _took(self._output.out_stream, "output_onbrd_buf_size", fifo, self._output)
        # A board in use shows here, before any current, and nobody can take it from here on.
        for task in self._in_order:
            task.control(TaskMode.TASK_RESERVE)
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

    def start(self) -> None:
        for task in self._in_order[:-1]:
            task.start()
        self._guard.beat()
        self._started_at = time.time()
        self._in_order[-1].start()
        if self._start_pin:
            self._await_start_ttl()

    def _await_start_ttl(self) -> None:
        wiring = self._board.wiring
        deadline = time.perf_counter() + wiring.start_wait_s
        ask_at = time.perf_counter() + _ASK_WHILE_WAITING_S
        while not (samples := self.unread):
            if time.perf_counter() > ask_at:
                self._while_waiting()
                ask_at = time.perf_counter() + _ASK_WHILE_WAITING_S
            if time.perf_counter() > deadline:
                raise RigError(
                    f"no TTL came to {self._start_pin} of NI board {wiring.name} within "
                    f"{wiring.start_wait_s:g} s, so the trial was not played. Check its cable and "
                    "its source, or raise start_wait_s under [board]."
                )
            self._guard.beat()
            time.sleep(_POLL_FOR_START_S)
        self._started_at = time.time() - samples / self._converters.rate_hz

    def write(self, *currents_pa: Floats) -> None:
        """Append a current for each electrode."""
        for first in range(0, len(currents_pa[0]), _WRITE_SAMPLES):
            self._write_at(self.written, *(pa[first:][:_WRITE_SAMPLES] for pa in currents_pa))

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

    def _write_at(self, position: int, *currents_pa: Floats) -> None:
        samples, sync_channel = len(currents_pa[0]), self._board.wiring.sync_channel
        rows_v = np.zeros((len(self._amplifiers) + bool(sync_channel), samples))
        for index, amplifier in enumerate(self._amplifiers):
            rows_v[index] = self._converters.command_v(currents_pa[index], amplifier)
        if sync_channel:
            rows_v[-1, : max(0, self._sync_samples - position)] = SYNC_V
        self._writer.write_many_sample(rows_v, timeout=_TIMEOUT_S)
        for sent_v, row_v in zip(self._sent_v, rows_v, strict=False):
            sent_v[position * row_v.itemsize :] = row_v.tobytes()
        self.written = position + samples

    def read(self, samples: int, watch: Watch | None = None) -> Floats:
        """Wait for the next samples of a rig of one electrode, and return their Vm."""
        return self.read_each(samples, {0: watch})[0]

    def read_each(self, samples: int, watches: Mapping[int, Watch | None]) -> dict[int, Floats]:
        """The same for some electrodes, counted from 0. The others' signals are not heeded."""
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
        self._keep(rows_v)
        vm_mv = {index: self._amplifiers[index].vm_mv(rows_v[index]) for index in watches}
        if not self._converters.shares_clock:
            self._ask_output()
        for index, watch in watches.items():
            if watch is not None:
                watch(vm_mv[index])
        if peak(rows_v) >= self._converters.input_rail_v:
            self._refuse_clipping(rows_v, watches)
        return vm_mv

    def _refuse_clipping(self, rows_v: Floats, heeded: Collection[int]) -> None:
        owners = {
            channel: index
            for index, wiring in enumerate(self._board.electrodes)
            for channel in (wiring.vm_channel, wiring.monitor_channel)
        }
        rail_v = self._converters.input_rail_v
        for channel, row_v in zip(self._channels, rows_v, strict=True):
            owner = owners.get(channel)
            if peak(row_v) >= rail_v and (owner is None or owner in heeded):
                error = RigError(
                    f"the signal on {channel} reached the end of the board's range, "
                    f"+/-{rail_v:g} V, so the stimulus was stopped. Check the amplifier's mode and "
                    "gain against the rig file; then lower the gain, or raise input_range_v under "
                    "[board]."
                )
                error.electrode = None if owner is None else owner + 1
                raise error

    def _ask_output(self) -> None:
        """Inputs with a clock of their own go on after the output has failed with current on."""
        since_s = (self.received - self._output_asked_at) / self._converters.rate_hz
        if since_s >= _ASK_OUTPUT_EVERY_S or self.received > self.written:
            self._output_asked_at = self.received
            self._output.is_task_done()

    def _keep(self, rows_v: Floats) -> None:
        self._received_v += rows_v.T.tobytes()
        self.received += rows_v.shape[1]

    def finish(self) -> None:
        """Raise any error that the output task holds."""
        if self._finite:
            self._output.wait_until_done(_TIMEOUT_S)
        else:
            self._output.is_task_done()

    def salvage(self) -> None:
        """Once the output has stopped, take what was recorded and not yet read."""
        with contextlib.suppress(nidaqmx.DaqError):
            if (samples := min(self.unread, self.written - self.received)) > 0:
                rows_v = np.empty((len(self._channels), samples))
                self._reader.read_many_sample(rows_v, samples, _TIMEOUT_S)
                self._keep(rows_v)

    def capture(self, samples: int, electrode: int = 0) -> Capture:
        """What passed through one electrode, counted from 0."""
        wiring, amplifier = self._board.electrodes[electrode], self._amplifiers[electrode]
        rows_v = np.frombuffer(self._received_v).reshape(-1, len(self._channels))
        rows_v = rows_v[: min(samples, self.written)].T
        volts = dict(zip(self._channels, rows_v, strict=True))
        current_pa = amplifier.command_pa(np.frombuffer(self._sent_v[electrode])[: rows_v.shape[1]])
        sweep = Sweep(amplifier.vm_mv(rows_v[electrode]), self._converters.rate_hz, current_pa)
        channel, pa_per_v = wiring.monitor_channel, amplifier.monitor_pa_per_v
        monitor_pa = volts[channel] * pa_per_v if channel and pa_per_v else None
        extra = tuple(
            ExtraSignal(name, each.unit, volts[each.channel] * each.per_v + each.at_0_v)
            for name, each in wiring.inputs.items()
        )
        return Capture(sweep, self._started_at, monitor_pa, extra=extra)
