"""The default run and a large scan, each beside the first release's in the same minutes. Linux.

The release is taken from git. Both are timed as whole commands, once compiled, and must give the
same spikes. Each time is the best of --rounds, taken in turns.
"""

import argparse
import io
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bioiface
from benchmarks.commands import timed
from bioiface.store.folder import read_arrays

RELEASE = "46ddc04"
HERE = Path(__file__).resolve().parents[1]
# 196 cells at 16 scales make 401,408 trials. The release knows a scan as a sweep.
SCAN = ("sweep", "memory", "--cells", 196, "--scales", "1:24:16")
RUN_FASTER, SCAN_FASTER, MEMORY_GROWTH = 3.0, 1.8, 1.25


class Cost(NamedTuple):
    wall_s: float
    processor_s: float
    peak_mb: float

    def __str__(self) -> str:
        return "{:.1f} s, {:.1f} s of processor, {:.0f} MB".format(*self)


def cost(tree: Path, out: Path, *command: object) -> Cost:
    """Of a command of the package in `tree`, which writes `out` anew."""
    shutil.rmtree(out, ignore_errors=True)
    os.chdir(tree)  # a command imports from its working directory first
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall_s, peak_mb, _ = timed(*command, "--out", out)
    return Cost(wall_s, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s, peak_mb)


def compare(folder: Path, rounds: int, small: tuple, full: tuple) -> tuple[Cost, Cost]:
    """Leaves the results in `folder`/then and `folder`/now. The `small` command compiles."""
    trees = {folder / "then": folder / "release", folder / "now": HERE}
    for out, tree in trees.items():
        cost(tree, out, *small)
    taken = [[cost(tree, out, *full) for out, tree in trees.items()] for _ in range(rounds)]
    then, now = map(min, zip(*taken, strict=True))
    print(f"{' '.join(map(str, full))}\n  {RELEASE}: {then}\n  now:     {now}")
    by_processor = then.processor_s / now.processor_s
    print(f"  {then.wall_s / now.wall_s:.2f} times as fast; {by_processor:.2f} by processor time")
    return then, now


def protocol(folder: Path, keys: str) -> Path:
    (path := folder / "protocol.toml").write_text(f'task = "memory"\n{keys}\n', encoding="utf-8")
    return path


def runs(folder: Path, rounds: int) -> bool:
    small = protocol(folder, "repeats = 1\nscales_pa = [10]\n[memory]\ncues = [1]")
    then, now = compare(folder, rounds, ("run", small), ("run", "memory"))
    theirs, ours = (
        [record.spike_times_s for record in bioiface.load_run(folder / name).trials]
        for name in ("then", "now")
    )
    print(f"  the same {sum(map(len, ours)):,} spikes in {len(ours)} trials: {ours == theirs}")
    return ours == theirs and then.wall_s >= RUN_FASTER * now.wall_s


def memory(folder: Path, rounds: int) -> bool:
    once, tenfold = (
        cost(HERE, folder / "now", "run", protocol(folder, f"repeats = {repeats}"))
        for repeats in (2, 20)
    )
    print(f"run memory\n  768 trials:   {once}\n  7,680 trials: {tenfold}")
    return tenfold.peak_mb <= MEMORY_GROWTH * once.peak_mb


def scans(folder: Path, rounds: int) -> bool:
    small = protocol(folder, "repeats = 1\nscales_pa = [10]\n[memory]\ncues = [1]")
    then, now = compare(folder, rounds, ("sweep", small, "--cells", 2), SCAN)
    names = sorted({path.name for path in folder.glob("*/parts/*.npz")})
    is_same = bool(names)
    for name in names:
        theirs, ours = (read_arrays(folder / scan / "parts" / name) for scan in ("then", "now"))
        is_same &= all(np.array_equal(ours[key], theirs[key], equal_nan=True) for key in theirs)
    print(f"  the same arrays in all {len(names)} parts: {is_same}")
    return is_same and then.wall_s >= SCAN_FASTER * now.wall_s


def main() -> int:
    checks = {"run": runs, "scan": scans, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=checks, action="append")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as tree:
        tree.extractall(Path(name, "release"), filter="data")
        passed = [checks[only](Path(name), options.rounds) for only in options.only or checks]
        os.chdir(HERE)
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
