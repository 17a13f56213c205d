"""Time and peak memory of the main commands, at the paper's size and at multiples of it. Linux."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bioiface.cells.integrate_and_fire import LifCell
from bioiface.experiment.check import check
from tests.support import clampex

# ru_maxrss would count the memory of the process that started this one.
_MEASURED = r"""
import atexit, re, sys
def peak():
    print(re.search(r"VmHWM:\s+(\d+)", open("/proc/self/status").read())[1], file=sys.stderr)
atexit.register(peak)
from bioiface.cli.app import main
main()
"""


def timed(*arguments: object) -> tuple[float, float, str]:
    """Seconds, peak megabytes and standard output of one command."""
    command, began = [sys.executable, "-c", _MEASURED, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - began, int(done.stderr.split()[-1]) / 1000, done.stdout


def show(label: str, *arguments: object) -> tuple[float, str]:
    took_s, peak_mb, output = timed(*arguments)
    print(f"  {label:<15} {took_s:7.1f} s {peak_mb:6.0f} MB", flush=True)
    return took_s, output


def simulated(protocol: Path, rig: str, folder: Path, only_run: bool) -> None:
    run, summary = folder / "run", check(protocol, rig)
    took_s, _ = show("run", "run", protocol, "--rig", rig, "--out", run)
    size_mb = sum(path.stat().st_size for path in run.rglob("*") if path.is_file()) / 1e6
    ratio = summary.trials * summary.trial_s / took_s
    print(f"    {ratio:.0f} times faster than its sweeps last; folder {size_mb:.0f} MB")
    for row in json.loads(show("score", "score", run, "--json")[1])["scales"]:
        print(
            "   ",
            {key: row[key] for key in ("scale_pa", "accuracy", "hit_rate", "false_alarm_rate")},
        )
    if not only_run:
        show("report", "report", run)
        show("export --csv", "export", run, "--csv", folder / "trials.csv")
        show("export --nwb", "export", run, "--nwb", folder / "run.nwb")


def through_clampex(protocol: Path, folder: Path) -> None:
    stimuli = folder / "stimuli"
    show("clampex export", "clampex", "export", protocol, "--out", stimuli)
    cell, recordings = clampex.model_cell(LifCell(noise_pa=5), 10_000), []
    for path in sorted(stimuli.glob("*.atf")):
        sent_pa = clampex.command(clampex.read_columns(path))
        channels = {"mV": cell(sent_pa), "pA": sent_pa}
        recordings.append(clampex.write_abf(folder / f"{path.stem}.abf", 10_000, channels))
    show("clampex import", "clampex", "import", stimuli, *recordings, "--out", folder / "imported")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("multiples", nargs="*", type=int, default=[1, 10])
    parser.add_argument("--rig", default="lif")
    parser.add_argument("--only", choices=["run", "simulated", "clampex"])
    options = parser.parse_args()
    for arguments in (["--help"], ["check", "memory"]):
        took_s = statistics.median(timed(*arguments)[0] for _ in range(5))
        print(f"{' '.join(arguments)}: {took_s:.2f} s")
    for multiple in options.multiples:
        with tempfile.TemporaryDirectory() as name:
            protocol = Path(name, "protocol.toml")
            protocol.write_text(f'task = "memory"\nrepeats = {2 * multiple}\n', encoding="utf-8")
            print(f"{768 * multiple:,} trials")
            if options.only != "clampex":
                simulated(protocol, options.rig, Path(name), options.only == "run")
            if options.only in (None, "clampex"):
                through_clampex(protocol, Path(name))


if __name__ == "__main__":
    main()
