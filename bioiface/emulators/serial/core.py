"""The firmware's core, built for this PC and called through ctypes."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Ints
from bioiface.base.bundled import bundled_folder
from bioiface.base.errors import RigError

FIRMWARE = bundled_folder("rig") / "firmware"
ADC_CODES = 1 << 16
OTHER_RIGS = "Use the rig 'lif' or 'ni-emulated' instead. A real board needs neither."
_FLAGS = ("-std=c11", "-O2", "-shared", "-fPIC")
_TRANSMIT_BYTES = 4096


def sources() -> list[Path]:
    return [*sorted(FIRMWARE.glob("src/*.c")), FIRMWARE / "emulator" / "port.c"]


def compiler() -> list[str] | None:
    """The command in CC, or else the first usual C compiler that is installed."""
    commands = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), None)


def build() -> Path:
    """The shared library, which is built once for each version of the source."""
    digest = hashlib.sha256(repr((_FLAGS, platform.platform())).encode())
    for path in sorted(FIRMWARE.glob("*/*.[ch]")):
        digest.update(path.read_bytes())
    library = _cache_folder() / f"firmware-{digest.hexdigest()[:16]}.so"
    if library.is_file():
        return library
    command = compiler()
    if command is None:
        raise RigError(
            "the emulated serial rig builds the firmware, which needs a C compiler, and none was "
            f"found. Install gcc or clang. Or: {OTHER_RIGS}"
        )
    # Each builder has its own folder, and the library appears whole or not at all.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        built = Path(folder) / library.name
        done = subprocess.run(
            [*command, *_FLAGS, *sources(), "-o", built],
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            raise RigError(
                f"{command[0]} could not build the firmware. Set CC to a working C11 compiler. "
                f"It said: {done.stderr.strip()[-1000:]}"
            )
        built.replace(library)
    return library


def _cache_folder() -> Path:
    # The library is run, so it is never kept where another user could have put one.
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bioiface"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        folder = None
    if folder is None or not os.access(folder, os.W_OK):
        raise RigError(
            "the firmware's build has no cache folder to go to. Set XDG_CACHE_HOME to a folder "
            "that you may write to."
        )
    return folder


class Core:
    """A process holds one core for each library file, since the firmware's state is static."""

    def __init__(self, library: Path) -> None:
        self.c = ctypes.CDLL(str(library))
        pointer, size, count = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint32
        for name, result, arguments in (
            ("device_receive", None, [pointer, size]),
            ("device_transmit", size, [pointer, size]),
            ("emulator_running", ctypes.c_bool, []),
            ("emulator_starved", ctypes.c_bool, []),
            ("emulator_armed_within", ctypes.c_bool, [count]),
            ("emulator_upcoming", count, [pointer, count]),
            ("emulator_tick", count, [pointer, count]),
        ):
            function = getattr(self.c, name)
            function.restype, function.argtypes = result, arguments
        self._dac = ctypes.c_uint16.in_dll(self.c, "emulator_dac")
        self._connected = ctypes.c_bool.in_dll(self.c, "emulator_connected")
        self._outgoing = ctypes.create_string_buffer(_TRANSMIT_BYTES)
        self.c.emulator_power_up()

    @property
    def output_code(self) -> int | None:
        """None while the output switch is open."""
        return self._dac.value if self._connected.value else None

    @property
    def running(self) -> bool:
        return bool(self.c.emulator_running())

    def receive(self, data: bytes) -> None:
        self.c.device_receive(data, len(data))

    def transmit(self) -> bytes:
        return ctypes.string_at(
            self._outgoing, self.c.device_transmit(self._outgoing, _TRANSMIT_BYTES)
        )

    def upcoming(self, most: int) -> Ints:
        codes = ctypes.create_string_buffer(2 * most)
        count = self.c.emulator_upcoming(codes, most)
        return np.frombuffer(codes.raw, np.uint16, count)

    def tick(self, adc_codes: Ints) -> int:
        """Stops after a switch or the sweep's end, and returns the number of ticks."""
        return int(self.c.emulator_tick(adc_codes.astype(np.uint16).tobytes(), len(adc_codes)))
