"""Processor time and peak memory of the Clampex round trip and of export, as a run grows."""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from bioiface.cells.parameters import LifCell
from bioiface.cli.output import print_table
from bioiface.io.clampex.manifest import read_manifest
from tests.support.clampex import model_cell, write_abf


def measure(folder: Path, *arguments: str) -> str:
    """Needs a POSIX system, which reports what one child process used."""
    command = [sys.executable, "-m", "bioiface", *arguments]
    child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    used = f"{usage.ru_utime + usage.ru_stime:.0f} s, {usage.ru_maxrss / 1024:.0f} MB"
    print(*arguments[:3], used, file=sys.stderr, flush=True)
    return used


def record(folder: Path) -> None:
    manifest, plan = read_manifest(folder / "stimuli")
    layout = manifest.layout
    respond = model_cell(LifCell(noise_pa=5.0), layout.rate_hz)
    for name, trials in manifest.trials_by_file(plan).items():
        sent_pa = np.zeros((len(trials), layout.sweep_samples))
        sent_pa[:, layout.trial] = [plan.current_pa(trial, layout.rate_hz) for trial in trials]
        write_abf((folder / name).with_suffix(".abf"), layout.rate_hz, {"mV": respond(sent_pa)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, nargs="+", default=[2, 20], help="384 trials each")
    parser.add_argument("--rate-hz", type=float, default=10_000)
    options = parser.parse_args()
    rows = []
    for repeats in options.repeats:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "p.toml").write_text(f'task = "memory"\nrepeats = {repeats}', "ascii")
            (folder / "rig.toml").write_text(f"rate_hz = {options.rate_hz}", "ascii")
            exported = measure(
                folder, "clampex", "export", "p.toml", "--rig=rig.toml", "--out=stimuli"
            )
            # In a process of its own, since a child's peak memory starts at its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(record, folder).result()
            imported = measure(folder, "clampex", "import", "stimuli", "*.abf", "--out=run")
            nwb = measure(folder, "export", "run", "--nwb=run.nwb")
            csv = measure(folder, "export", "run", "--csv=run.csv")
            size = f"{(folder / 'run.nwb').stat().st_size / 1e6:.0f} MB"
            rows.append((str(384 * repeats), exported, imported, nwb, size, csv))
    print_table(("trials", "clampex export", "clampex import", "NWB", "its size", "CSV"), rows)


if __name__ == "__main__":
    main()
