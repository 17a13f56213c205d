"""The tasks of an emulated NI board: their channels, clocks and buffers, under NI's rules."""

import math
from dataclasses import dataclass, field

import numpy as np
from nidaqmx.constants import (
    AcquisitionType,
    RegenerationMode,
    WaitMode,
)
from nidaqmx.error_codes import DAQmxErrors as Code

from bioiface.base.arrays import Floats, Ints

# A 16-bit converter reaches a little past its nominal range.
_OVERRANGE, _STEPS = 1.01, 32768


class DriverError(Exception):
    def __init__(self, code: Code) -> None:
        super().__init__(f"{code.name.replace('_', ' ').capitalize()}.")
        self.code = code


def require(condition: object, code: Code) -> None:
    if not condition:
        raise DriverError(code)


@dataclass(frozen=True)
class Channel:
    name: str  # without the board's
    limit_v: float  # as asked for
    range_v: float  # the board's next range up

    @property
    def step_v(self) -> float:
        return self.range_v * _OVERRANGE / _STEPS

    def converted_v(self, volts: Floats) -> Floats:
        steps = np.rint(volts / self.step_v)
        return np.minimum(np.maximum(steps, -_STEPS), _STEPS - 1) * self.step_v


@dataclass(eq=False)
class Task:
    channels: list[Channel] = field(default_factory=list)
    mode: AcquisitionType | None = None  # None is one sample on demand
    rate_hz: float = 0.0
    samples: int = 0
    buffer_size: int | None = None
    regeneration: RegenerationMode = RegenerationMode.ALLOW_REGENERATION
    clock_source: str = ""  # without the board's name, as is the trigger's
    trigger: str = ""
    pulse_s: float = 0.0
    fifo: float = math.inf  # how many samples ahead of the output cannot be overwritten
    wait_mode: WaitMode = WaitMode.SLEEP
    offset: int = 0
    reserved: bool = False
    running: bool = False
    waiting_since: float | None = None  # for its trigger
    error: Code | None = None
    clocked: int = 0  # samples generated or acquired
    position: int = 0  # samples written or read
    _buffer_v: Floats | None = None

    @property
    def kind(self) -> str:
        require(self.channels, Code.CAN_NOT_PERFORM_OP_WHEN_NO_CHANS_IN_TASK)
        return self.channels[0].name.rstrip("0123456789")

    @property
    def is_output(self) -> bool:
        return self.kind == "ao"

    @property
    def done(self) -> bool:
        return self.mode is AcquisitionType.FINITE and self.clocked >= self.samples

    @property
    def active(self) -> bool:
        is_started = self.running and self.waiting_since is None
        return is_started and self.error is None and not self.done

    def raise_error(self) -> None:
        if self.error is not None:
            raise DriverError(self.error)

    def stop(self) -> None:
        self.reserved = self.running = False
        self.clocked = self.position = 0
        self._buffer_v = self.error = self.waiting_since = None

    def write(self, rows_v: Floats) -> None:
        count = rows_v.shape[1]
        sized_by_first_write = self.buffer_size is None
        if self._buffer_v is None:
            self._buffer_v = np.zeros((len(self.channels), self.buffer_size or count))
        size, first = self._buffer_v.shape[1], self.position + self.offset
        require(size >= 2, Code.OUTPUT_BUF_SIZE_TOO_SMALL_TO_START_GEN)
        require(first >= 0, Code.NEGATIVE_WRITE_SAMPLE_NUMBER)
        if self.running:
            on_board = min(self.position, self.clocked + self.fifo)
            require(first >= on_board, Code.SAMPLES_NO_LONGER_WRITEABLE)
        elif sized_by_first_write:
            require(first + count <= size, Code.WRITE_FAILS_BUFFER_SIZE_AUTO_CONFIGURED)
        require(first + count <= self.clocked + size, Code.SAMPLES_CAN_NOT_YET_BE_WRITTEN)
        self._buffer_v[:, self._span(first, count)] = rows_v
        self.position = first + count

    def generate(self, count: int) -> Floats:
        """The next samples of output: fewer if the task ends, or runs out and fails."""
        assert self._buffer_v is not None
        if self.mode is AcquisitionType.FINITE:
            count = min(count, self.samples - self.clocked)
        queued = self.position - self.clocked
        if count > queued and self.regeneration is RegenerationMode.DONT_ALLOW_REGENERATION:
            count, self.error = queued, Code.GEN_STOPPED_TO_PREVENT_REGEN_OF_OLD_SAMPLES
        self.clocked += count
        return self._buffer_v[:, self._span(self.clocked - count, count)]

    def acquire(self, rows_v: Floats) -> None:
        if self._buffer_v is None:
            self._buffer_v = np.zeros((len(self.channels), self.samples))
        if self.mode is AcquisitionType.FINITE:
            rows_v = rows_v[:, : self.samples - self.clocked]
        end = self.clocked + rows_v.shape[1]
        if end - self.position > self.samples:
            self.error = Code.SAMPLES_NO_LONGER_AVAILABLE
            return
        self._buffer_v[:, self._span(self.clocked, rows_v.shape[1])] = rows_v
        self.clocked = end

    def read(self, count: int) -> Floats:
        assert self._buffer_v is not None
        self.position += count
        return self._buffer_v[:, self._span(self.position - count, count)]

    def _span(self, first: int, count: int) -> slice | Ints:
        """Where these samples lie in the ring buffer."""
        assert self._buffer_v is not None
        size = self._buffer_v.shape[1]
        first %= size
        if first + count <= size:
            return slice(first, first + count)
        return np.arange(first, first + count) % size
