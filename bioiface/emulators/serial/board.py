"""The emulated board: the firmware's core between a pseudo-terminal and a bench."""

import contextlib
import fcntl
import os
import select
import time
import tty

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.emulators.bench import Bench
from bioiface.emulators.serial.core import ADC_CODES, Core
from bioiface.rig.serial.settings import SerialSettings

_LONGEST_STEP_S = 0.01
# Later than this, the process has stalled, and the board's clock stood still meanwhile.
_STALL_S = 0.0003
_SETTLED_S = 1.0
_READ_BYTES = 1 << 16
_INSIDE_ANY_FRAME = 8


class Cable:
    """The board's end of a pseudo-terminal. Like USB, it holds back what the host cannot take."""

    def __init__(self) -> None:
        self.plugged_in = True
        self.backlog = b""
        # The host's end stays open here too, or this end would fail whenever the host closed it.
        self.board_end, self.host_end = os.openpty()
        tty.setraw(self.host_end)
        os.set_blocking(self.board_end, False)

    def read(self) -> bytes:
        pieces = []
        with contextlib.suppress(BlockingIOError):
            while self.plugged_in and (piece := os.read(self.board_end, _READ_BYTES)):
                pieces.append(piece)
        return b"".join(pieces)

    def flush(self) -> bool:
        """Whether the host has taken everything."""
        with contextlib.suppress(BlockingIOError):
            if self.plugged_in and self.backlog:
                self.backlog = self.backlog[os.write(self.board_end, self.backlog) :]
        return not self.backlog

    def unplug(self) -> None:
        self.plugged_in = False
        os.close(self.board_end)


class Board:
    def __init__(self, settings: SerialSettings, core: Core) -> None:
        assert settings.emulator is not None
        # The timer counts whole microseconds.
        rate_hz = 1e6 / round(1e6 / settings.rate_hz)
        self.cable = Cable()
        self._core = core
        self.bench = Bench(settings.emulator, settings.amplifier, rate_hz)
        self._calibration = settings.calibration
        self._rate_hz = rate_hz
        self._host_clock = settings.emulator.clock == "host"
        self._host_gone = False
        self._fault_spent = False
        self._damage: str | None = None
        self._due = 0.0
        self._idle_since: float | None = time.monotonic()
        if self.bench.fault == "in-use":
            fcntl.flock(self.cable.host_end, fcntl.LOCK_EX)

    def serve(self, lifeline: int) -> None:
        """Run until `lifeline` can be read, and the firmware has ended any sweep by itself."""
        while not self._host_gone or self._core.running:
            # Asked before reading, so that all that the host sent in time is there for the step.
            busy = time.monotonic() < self._due
            self._core.receive(self.cable.read())
            self._follow_output()
            if not busy:
                self._transmit()
                held = self._waits_for_host and self._core.c.emulator_starved()
                busy = self._core.running and not held
                if busy:
                    self._step()
                    self._follow_output()
            self._wait(lifeline, busy)

    @property
    def _waits_for_host(self) -> bool:
        return self._host_clock and self.cable.plugged_in and not self._host_gone

    def _wait(self, lifeline: int, busy: bool) -> None:
        cable = [self.cable.board_end] if self.cable.plugged_in else []
        readers = cable if self._host_gone else [*cable, lifeline]
        writers = cable if self.cable.backlog and not busy else []
        timeout_s = max(self._due - time.monotonic(), 0) if busy else None
        self._host_gone |= lifeline in select.select(readers, writers, [], timeout_s)[0]

    def _transmit(self) -> None:
        while self.cable.flush() and (data := self._core.transmit()):
            if self._damage is not None:
                at = min(_INSIDE_ANY_FRAME, len(data) - 1)
                changed = bytes([data[at] ^ 0x10]) if self._damage == "corrupt-byte" else b""
                data, self._damage = data[:at] + changed + data[at + 1 :], None
            self.cable.backlog = data

    def _step(self) -> None:
        """Play the next stretch at its start. The host hears of it only at its end."""
        now = time.monotonic()
        if now - self._due > _STALL_S:
            self._due = now
        codes = self._core.upcoming(round(_LONGEST_STEP_S * self._rate_hz))
        if not len(codes):
            self._core.c.sweep_tick()
        elif not self._inject_fault():
            ticks = self._play(self._command_v(codes))
            if not self._waits_for_host:
                self._due += ticks / self._rate_hz

    def _play(self, command_v: Floats) -> int:
        if not self._core.c.emulator_armed_within(len(command_v)):
            return self._core.tick(self._adc_codes(self.bench.step(command_v)))
        # A spike may change the codes at any sample, so the cell gets only those really played.
        ticks = self._core.tick(self._adc_codes(self.bench.preview(command_v)))
        self.bench.step(command_v[:ticks])
        return ticks

    def _inject_fault(self) -> bool:
        """Returns whether the fault has ended the sweep."""
        fault = self.bench.fault
        if fault is None or self._fault_spent:
            return False
        self._fault_spent = True
        if fault == "underflow":
            self._core.c.emulator_underflow()
        elif fault == "overflow":
            self._core.c.emulator_overflow()
        elif fault == "unplug":
            self.cable.unplug()
        elif fault in ("corrupt-byte", "drop-byte"):
            self._damage = fault
        return not self._core.running

    def _follow_output(self) -> None:
        """Let the bench feel the DAC when a sweep has ended, and in the rest before the next."""
        if self._core.running == (self._idle_since is None):
            return
        now, code = time.monotonic(), self._core.output_code
        command_v = 0.0 if code is None else float(self._command_v(np.array(code)))
        if self._idle_since is None:
            self.bench.idle(command_v, 0.0)
            self._idle_since = now
        else:
            self.bench.idle(command_v, _SETTLED_S if self._host_clock else now - self._idle_since)
            self._idle_since = None

    def _command_v(self, codes: Ints) -> Floats:
        steps = codes.astype(float) - self._calibration.dac_zero_code
        return steps * self._calibration.dac_v_per_code + 0.0

    def _adc_codes(self, output_v: Floats) -> Ints:
        exact = output_v / self._calibration.adc_v_per_code + self._calibration.adc_zero_code
        return np.rint(exact).clip(0, ADC_CODES - 1).astype(np.uint16)
