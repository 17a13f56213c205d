"""How long the output of ni-emulated stays on after its run is killed or stalls.

python -m benchmarks.ni_guard
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from benchmarks.emulated import emulated_rig
from bioiface.rig.adapter import Stimulus
from bioiface.rig.gate import open_rig

RATE_HZ = 10_000.0
TIMEOUT_S = 60.0
BLOWS: dict[str, Callable[[psutil.Process], None]] = {
    "killed": psutil.Process.kill,
    "stalled": psutil.Process.suspend,
}


def play_until_stopped(log: str) -> None:
    with open_rig(emulated_rig("ni-emulated", RATE_HZ, output_log=log)) as rig:
        rig.play(Stimulus(np.append(np.full(round(2 * TIMEOUT_S * RATE_HZ), 150.0), 0)))


def time_of_change(log: Path, number: int) -> float:
    """The log holds zero, then the current, then zero again."""
    deadline = time.monotonic() + TIMEOUT_S
    while time.monotonic() < deadline:
        lines = log.read_text(encoding="ascii").split("\n")[:-1]
        if len(lines) > number:
            return float(lines[number].split()[0])
        time.sleep(0.02)
    raise SystemExit(f"The output did not change in {TIMEOUT_S:g} s.")


def time_to_zero_s(blow: Callable[[psutil.Process], None]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "output.log"
        log.touch()
        command = [sys.executable, "-m", "benchmarks.ni_guard", "--play", str(log)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as run:
            try:
                time_of_change(log, 1)
                struck_at = time.time()
                blow(psutil.Process(run.pid))
                return time_of_change(log, 2) - struck_at
            finally:
                run.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--play", metavar="LOG", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.play:
        return play_until_stopped(options.play)
    for name, blow in BLOWS.items():
        times_ms = [1000 * time_to_zero_s(blow) for _ in range(options.repeats)]
        print(
            f"{name}: at zero after {statistics.median(times_ms):.0f} ms at the median, "
            f"{max(times_ms):.0f} ms at worst, in {len(times_ms)} runs"
        )


if __name__ == "__main__":
    main()
