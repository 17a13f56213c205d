"""Peak memory of `bioiface spikes` on recordings of 1 GB, which it writes and then deletes.

python -m benchmarks.recording_memory [GIGABYTES]
"""

import json
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import psutil

from bioiface.cli.output import print_table
from tests.support.recording_files import write_abf1
from tests.support.traces import RATE_HZ, noise, with_bells

SPIKES_PER_PIECE = 50
PIECE_MV = with_bells(-65 + noise(100_000, 0.05), RATE_HZ, np.arange(SPIKES_PER_PIECE) / 5 + 0.17)


def write_abf(path: Path, size: float, gap_free: bool) -> int:
    pieces = int(size / (2 * len(PIECE_MV))) + 1
    first = bytearray(write_abf1(path, PIECE_MV[None, None], gap_free=gap_free).read_bytes())
    struct.pack_into("<i2xi", first, 10, pieces * len(PIECE_MV), pieces)
    with path.open("wb") as file:
        file.write(first)
        for _ in range(pieces - 1):
            file.write(first[-2 * len(PIECE_MV) :])
    return pieces


def write_nwb(path: Path, size: float) -> int:
    pieces, length = int(size / (4 * len(PIECE_MV))) + 1, len(PIECE_MV)
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        series = file.create_group("acquisition/vm")
        series.attrs["neurodata_type"] = "CurrentClampSeries"
        series.create_dataset("starting_time", data=0.0).attrs["rate"] = RATE_HZ
        data = series.create_dataset("data", pieces * length, dtype="f4")
        data.attrs.update(unit="volts", conversion=1e-3)
        for piece in range(pieces):
            data[piece * length : (piece + 1) * length] = PIECE_MV
    return pieces


def write_csv(path: Path, size: float) -> int:
    # Ten seconds of rows, in which only the tens of seconds are left to fill in.
    rows = "".join(f"@{n / RATE_HZ:.4f},{vm_mv:.3f}\n" for n, vm_mv in enumerate(PIECE_MV))
    pieces = 0
    with path.open("w", encoding="ascii") as file:
        file.write("Time (s),Vm (mV)\n")
        while file.tell() < size:
            file.write(rows.replace("@", str(pieces or "")))
            pieces += 1
    return pieces


def measure(name: str, write: Callable[[Path, float], int], size: float) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        path, result = Path(folder, "recording"), Path(folder, "result.json")
        pieces, peak_bytes = write(path, size), 0
        with result.open("w") as out:
            command = [sys.executable, "-m", "bioiface", "spikes", str(path), "--json"]
            process, cpu_s = psutil.Popen(command, stdout=out, stdin=subprocess.DEVNULL), 0.0
            while process.poll() is None:
                peak_bytes = max(peak_bytes, process.memory_info().rss)
                cpu_s = sum(process.cpu_times()[:2])
                time.sleep(0.01)
        sweeps = json.loads(result.read_text())["sweeps"]
        found = sum(len(sweep["spike_times_s"]) for sweep in sweeps)
        spikes = f"{found} of {pieces * SPIKES_PER_PIECE}"
        size_mb = path.stat().st_size / 1e6
        return [name, f"{size_mb:.0f}", f"{peak_bytes / 1e6:.0f}", f"{cpu_s:.0f}", spikes]


def main(size: float) -> None:
    writers: dict[str, Callable[[Path, float], int]] = {
        "ABF, sweeps of 10 s": partial(write_abf, gap_free=False),
        "ABF, one gap-free sweep": partial(write_abf, gap_free=True),
        "NWB, one sweep": write_nwb,
        "CSV, one sweep": write_csv,
    }
    rows = [measure(name, write, size) for name, write in writers.items()]
    print_table(["recording", "file (MB)", "peak memory (MB)", "CPU (s)", "spikes"], rows)


if __name__ == "__main__":
    main(1e9 * float(sys.argv[1]) if len(sys.argv) > 1 else 1e9)
