"""Time and peak memory of the whole `bioiface scan` command, up to a million trials.

python -m benchmarks.scan [RIG] [CELLS ...]
"""

import atexit
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from bioiface.cli.output import print_table

# 16 scales make 2,048 trials a cell.
SCALES, CELLS = "1:24:16", (123, 245, 489)
_CHILD = "--child"


def timed_command(times_file: Path) -> None:
    """The real command, with the processor time inside the compiled loop added up."""
    from bioiface.cells.engines import kernels
    from bioiface.cli.app import main

    spikes, spent_s = kernels.spikes, []

    def timed(*arguments: Any) -> None:
        start_s = time.thread_time()
        spikes(*arguments)
        spent_s.append(time.thread_time() - start_s)

    def report() -> None:
        # The first call of each thread may hold the loading of the compiled code.
        kernel_s = sum(spent_s) - max(spent_s, default=0)
        times_file.write_text(json.dumps([time.process_time(), kernel_s, peak_bytes()]))

    kernels.spikes = timed
    atexit.register(report)
    main()


def peak_bytes() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(rig: str, cells: int, scales: str = SCALES) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        out, times_file = Path(folder, "scan"), Path(folder, "times.json")
        command = [sys.executable, "-m", "benchmarks.scan", _CHILD, str(times_file), "scan"]
        command += ["memory", "--rig", rig, "--cells", str(cells), "--scales", scales]
        start_s = time.perf_counter()
        done = subprocess.run([*command, "--out", str(out), "--json"], capture_output=True)
        wall_s = time.perf_counter() - start_s
        if done.returncode:
            raise SystemExit(done.stderr.decode(errors="replace"))
        cpu_s, kernel_s, peak = json.loads(times_file.read_text())
        return {
            "trials": json.loads(done.stdout)["trials"],
            "wall_s": wall_s,
            "cpu_s": cpu_s,
            "kernel_s": kernel_s,
            "peak_mb": peak / 1e6,
            "disk_mb": sum(file.stat().st_size for file in out.rglob("*.npz")) / 1e6,
        }


def main(rig: str = "lif", *sizes: str) -> None:
    # The smallest scan compiles the engine if need be, and then shows the fixed cost.
    measure(rig, 1, "10")
    rows, before = [], None
    for cells in (1, *map(int, sizes or CELLS)):
        row = measure(rig, cells)
        added = "-"
        if before:
            added = (
                f"{1e6 * (row['cpu_s'] - before['cpu_s']) / (row['trials'] - before['trials']):.1f}"
            )
        times = (f"{row[key]:.1f}" for key in ("wall_s", "cpu_s", "kernel_s"))
        outside = f"{1 - row['kernel_s'] / row['cpu_s']:.0%}"
        sizes_mb = (f"{row[key]:.0f}" for key in ("peak_mb", "disk_mb"))
        rows.append((f"{row['trials']:,}", *times, outside, added, *sizes_mb))
        before = row
    titles = ("trials", "whole (s)", "CPU (s)", "kernel (s)", "outside it", "us per added trial")
    print_table((*titles, "peak (MB)", "disk (MB)"), rows)


if __name__ == "__main__":
    if sys.argv[1:2] == [_CHILD]:
        del sys.argv[1]
        timed_command(Path(sys.argv.pop(1)))
    else:
        main(*sys.argv[1:])
