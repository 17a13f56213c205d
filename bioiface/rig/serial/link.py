"""Numbered frames through a serial port, with a time limit on every wait."""

import contextlib
import errno
import sys
import time
from collections.abc import Iterator

import serial
from serial.tools import list_ports

from bioiface.base.errors import RigError
from bioiface.rig.serial.frames import Frame, FrameReader, encode

# Waits are counted in empty reads, not by the clock, so a stall of this process uses none up.
READ_TIMEOUT_S = 0.02
_WRITE_TIMEOUT_S = 3.0
_RETRY_AFTER_READS = 25
# With the above, 5 s: enough for a board that restarts into its boot loader when the port opens.
_ATTEMPTS = 10
# More than every buffer between the board and here can hold.
_MAX_STALE_BYTES = 1 << 21
_WINDOWS_BUFFER_BYTES = 1 << 18
# Native USB ignores the rate, and an ordinary UART is too slow at any.
_BAUD = 115_200


class Link:
    def __init__(self, port: str) -> None:
        self.port = port
        self._reader = FrameReader()
        self._next_out = 0
        self._next_in = 0
        try:
            # Opening raises DTR, which some USB stacks need. Setting it apart would fail on a pty.
            self._serial = serial.Serial(
                port, _BAUD, timeout=READ_TIMEOUT_S, write_timeout=_WRITE_TIMEOUT_S, exclusive=True
            )
        except (OSError, ValueError) as error:
            raise RigError(explain_failure_to_open(port, error)) from error
        if sys.platform == "win32":
            self._serial.set_buffer_size(_WINDOWS_BUFFER_BYTES)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()

    def send(self, frame_type: int, payload: bytes = b"") -> None:
        frame = Frame(frame_type, self._next_out, payload)
        self._next_out = (self._next_out + 1) & 0xFFFF
        try:
            self._serial.write(encode(frame))
        except OSError as error:
            raise self._lost(error) from error

    def receive(self) -> list[Frame | None]:
        """What one short wait brings, with None for a frame that is damaged or follows a gap."""
        frames = self._reader.feed(self._read())
        for index, frame in enumerate(frames):
            if frame is not None:
                if frame.sequence != self._next_in:
                    frames[index] = None
                self._next_in = (frame.sequence + 1) & 0xFFFF
        return frames

    def ask(self, frame_type: int, payload: bytes, reply_type: int) -> bytes:
        """Send a request that is safe to repeat, and drop all that comes before its reply."""
        for _ in range(_ATTEMPTS):
            number = self._next_out.to_bytes(2, "little")
            self.send(frame_type, payload)
            for frame in self._until_quiet():
                if frame.type == reply_type and frame.payload.startswith(number):
                    self._next_in = (frame.sequence + 1) & 0xFFFF
                    return frame.payload[len(number) :]
        raise RigError(
            f"{self.port} does not answer. Check that it is the board's port, replug the board, "
            "and flash it with the bioiface firmware if it has not been (docs/serial.md)."
        )

    def _until_quiet(self) -> Iterator[Frame]:
        # Another kind of device may chatter for ever, so reads that bring no frame count too.
        fruitless_reads = stale_bytes = 0
        while fruitless_reads < _RETRY_AFTER_READS and stale_bytes < _MAX_STALE_BYTES:
            data = self._read()
            frames = [frame for frame in self._reader.feed(data) if frame is not None]
            yield from frames
            stale_bytes += len(data)
            if not frames:
                fruitless_reads += 1
                if data:
                    time.sleep(READ_TIMEOUT_S)

    def _read(self) -> bytes:
        try:
            data: bytes = self._serial.read(1)
            return data + self._serial.read(self._serial.in_waiting) if data else data
        except OSError as error:
            raise self._lost(error) from error

    def _lost(self, error: OSError) -> RigError:
        return RigError(
            f"the board on {self.port} was disconnected or has hung ({error}). If it still has "
            "power, its watchdog zeroes the output. Check the USB cable and replug it."
        )


def explain_failure_to_open(port: str, error: Exception) -> str:
    # On Windows pyserial keeps only the text of the cause, and a busy port denies access.
    number, text = getattr(error, "errno", None), str(error)
    if number in (errno.EAGAIN, errno.EBUSY) or "PermissionError(" in text:
        return (
            f"{port} is in use by another program. Close it (often the Arduino IDE's serial "
            "monitor) and try again."
        )
    if number == errno.EACCES:
        return (
            f"{port}: permission denied. Add yourself to the group that owns the port (often "
            "dialout), and log in again."
        )
    missing = number == errno.ENOENT or "FileNotFoundError(" in text
    cause = "no such port" if missing else f"cannot be opened as a serial port ({text})"
    found = ", ".join(f"{each.device} ({each.description})" for each in list_ports.comports())
    return (
        f"{port}: {cause}. Plug the board in, and set 'port' in the rig file to its port. "
        f"Ports on this PC: {found or 'none'}."
    )
