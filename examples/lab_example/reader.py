"""A reader for a lab's own binary files.

A file is a header, then 16-bit counts: sweep after sweep, with Vm and current interleaved.
"""

import struct
from pathlib import Path

import numpy as np

import bioiface

MARK = b"LABREC01"
# The mark, samples a second, sweeps, samples a sweep, mV a count and pA a count.
HEADER = struct.Struct("<8sdIIdd")


class LabReader(bioiface.Reader):
    name = "labrec"
    marks = (MARK,)

    def read(self, path: Path, options: bioiface.ReadOptions) -> bioiface.RawRecording:
        with path.open("rb") as file:
            _, rate_hz, sweeps, samples, mv, pa = HEADER.unpack(file.read(HEADER.size))
        if path.stat().st_size < HEADER.size + 4 * sweeps * samples:
            raise bioiface.InputError(f"{path}: the file is truncated. Copy it from the rig again.")
        # Mapped, so that a sweep is read only when it is asked for.
        counts = np.memmap(path, "<i2", "r", HEADER.size, (sweeps, samples, 2))

        def channel(place: int, name: str, unit: str, scale: float) -> bioiface.Channel:
            traces = [bioiface.Trace.of(sweep[:, place], rate_hz).scaled(scale) for sweep in counts]
            return bioiface.Channel(name, unit, traces)

        return bioiface.RawRecording([channel(0, "Vm", "mV", mv), channel(1, "I", "pA", pa)])
