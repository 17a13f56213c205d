"""The emulated serial rig, and the firmware's core behind a stand-in for pyserial's port."""

import ctypes
import os
import shutil

import numpy as np
import pytest

from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from bioiface.emulators.serial.core import Core, build, compiler
from bioiface.rig.settings import parse_rig

needs_emulator = pytest.mark.skipif(
    compiler() is None or not hasattr(os, "openpty"),
    reason="the emulated serial rig needs a C compiler and a pseudo-terminal",
)
# Of serial-emulated's calibration.
ZERO_CODE, PA_PER_CODE, REST_CODE, SPIKE_CODE = 2030, -0.6, 28233, 35000


def emulated(emulator=(), **changes):
    values = read_toml(locate("rig", "serial-emulated"))
    values["emulator"] |= {"clock": "host", **dict(emulator)}
    return parse_rig(values | changes, "test")


def on_port(port, **changes):
    values = read_toml(locate("rig", "serial-emulated"))
    del values["emulator"]
    return parse_rig(values | {"port": port and str(port)} | changes, "test")


def fresh_core(folder, stored_word=0xFFFFFFFF):
    """A copy of the library has its own state."""
    library = folder / f"core-{len(list(folder.glob('core-*')))}.so"
    shutil.copy(build(), library)
    ctypes.c_uint32.in_dll(ctypes.CDLL(str(library)), "emulator_stored_word").value = stored_word
    return Core(library)


class BoardPort:
    """Plays 10 ms whenever the host waits. Vm is scripted: `adc(samples)` gives its codes."""

    def __init__(self, core):
        self.core = core
        self.adc = lambda samples: np.full(len(samples), REST_CODE)
        self.to_board = self.to_host = lambda data: data
        self.most_per_read = 1 << 20
        self.samples = 0
        self._waiting = b""

    @property
    def in_waiting(self):
        return min(len(self._waiting), self.most_per_read)

    def write(self, data):
        self.core.receive(self.to_board(data))
        if not self.core.running:
            self.samples = 0

    def read(self, size):
        if size and not self._waiting:
            self.run(200)
            while data := self.core.transmit():
                self._waiting += self.to_host(data)
        data, self._waiting = self._waiting[:size], self._waiting[size:]
        return data

    def run(self, ticks):
        until = self.samples + ticks
        while self.core.running and self.samples < until:
            self.samples += self.core.tick(self.adc(np.arange(self.samples, until)))

    def close(self):
        pass
