"""Clampex's playback rules, and the files that it saves. Nothing here reads bioiface's manifest."""

import struct
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.model import Cell

# Four sets of four short trials, at a scale that decodes and one that is too weak to.
SMALL_PROTOCOL = {
    "task": "memory",
    "repeats": 1,
    "scales_pa": [4, 10],
    "network": {"nodes": 161},
    "memory": {"items": 4, "cues": [1, 3], "delay_s": 1.5},
    "timing": {"baseline_s": 0.2, "asynchrony_s": 0.3, "silence_s": 0.2},
}
_BLOCK, _HEADER_BLOCKS = 512, 12


def read_columns(path: Path) -> Floats:
    """The sweeps of an ATF stimulus file: sweeps × samples."""
    with path.open(encoding="ascii") as file:
        assert file.readline().split() == ["ATF", "1.0"]
        records, columns = map(int, file.readline().split())
        rows = np.loadtxt(file, delimiter="\t", skiprows=records + 1, ndmin=2)
    assert rows.shape[1] == columns
    return rows[:, 1:].T


def command(columns: Floats, holding_pa: float = 0.0, gain: float = 1.0) -> Floats:
    """What Clampex sends: each row at its own index, but holding for the first and last 1/64."""
    sent_pa, edge = gain * columns, columns.shape[1] // 64
    sent_pa[:, :edge] = sent_pa[:, -edge:] = holding_pa
    return sent_pa


def model_cell(cell: Cell, rate_hz: float, seed: int = 0) -> Callable[[Floats], Floats]:
    """One cell that lives through every sweep that it is given, with a pause before each."""
    stepped = SteppedCell(cell, rate_hz, seed)

    def respond(sweeps_pa: Floats) -> Floats:
        pause = round(0.25 * rate_hz)
        padded = np.pad(sweeps_pa, ((0, 0), (pause, 0)), mode="edge")
        return np.array([stepped.step(sweep_pa)[pause:] for sweep_pa in padded])

    return respond


def write_abf(
    path: Path,
    rate_hz: float,
    channels: dict[str, Floats],
    started_at: datetime | None = None,
    start_to_start_s: float | None = None,
    stimulus_file: str = "",
) -> Path:
    """An episodic ABF 1.83 file of 16-bit samples. `channels` is sweeps × samples by unit."""
    head = bytearray(_BLOCK * _HEADER_BLOCKS)

    def put(code: str, offset: int, *values: object) -> None:
        struct.pack_into(f"<{code}", head, offset, *values)

    counts = []
    put("16h", 410, *range(len(channels)), *[-1] * (16 - len(channels)))
    for index, (unit, values) in enumerate(channels.items()):
        volts_per_unit = 10 / max(1.01 * float(np.abs(values).max()), 1e-6)
        counts.append(np.rint(values * volts_per_unit * 3276.8).astype("<i2"))
        put("h", 378 + 2 * index, index)
        put("10s", 442 + 10 * index, f"IN {index}".ljust(10).encode())
        put("8s", 602 + 8 * index, unit.ljust(8).encode())
        for offset, value in ((730, 1.0), (922, volts_per_unit), (1050, 1.0)):
            put("f", offset + 4 * index, value)
    frames = np.stack(counts, axis=-1)
    sweeps, per_sweep = len(frames), frames[0].size
    data = frames.tobytes() + bytes(-frames.nbytes % _BLOCK)
    put("4sfhi", 0, b"ABF ", 1.83, 5, frames.size)
    put("i", 16, sweeps)
    put("i", 40, _HEADER_BLOCKS)
    put("hf", 120, len(channels), 1e6 / rate_hz / len(channels))
    put("f", 130, 100.0)
    put("i", 138, per_sweep)
    put("ffii", 244, 10.0, 10.0, 2**15, 2**15)
    put("h", 260, 1)
    if started_at is not None:
        seconds = 3600 * started_at.hour + 60 * started_at.minute + started_at.second
        put("ii", 20, int(f"{started_at:%Y%m%d}"), seconds)
    if stimulus_file:
        put("8s", 1346, b"pA      ")
        put("hhh", 2296, 1, 0, 2)
        put("f", 2708, 1.0)
        put("256s", 2736, stimulus_file.encode().ljust(256))
    ticks = round(1e4 * (start_to_start_s or frames.shape[1] / rate_hz))
    synch = b"".join(struct.pack("<II", sweep * ticks, per_sweep) for sweep in range(sweeps))
    put("ii", 92, _HEADER_BLOCKS + len(data) // _BLOCK, sweeps)
    path.write_bytes(head + data + synch)
    return path
