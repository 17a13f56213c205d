"""CPU time, peak memory and size of the default run's report, and of one ten times as long."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# The report reads the journal and one set's traces, so the rate hardly matters to it.
RIG = 'kind = "simulated"\nengine = "numba"\nrate_hz = 2000\n[cell]\nmodel = "lif"\nnoise_pa = 5\n'
IMPORTS = "import elephant, matplotlib.figure, bioiface.io.run_folder"
# Linux only: ru_maxrss would count the memory of the process that started this one.
COST = """
import json, re, time
peak_kb = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([time.process_time(), int(peak_kb) / 1024]))
"""


def cost(script: str, *arguments: str | os.PathLike[str]) -> list[float]:
    """CPU seconds and peak megabytes of a fresh Python."""
    output = subprocess.check_output([sys.executable, "-c", script + COST, *arguments], text=True)
    return json.loads(output.splitlines()[-1])


def main() -> None:
    imports_s, _ = cost(IMPORTS)
    print(f"Importing the libraries alone: {imports_s:.1f} s")
    with tempfile.TemporaryDirectory() as name:
        rig, protocol = Path(name, "rig.toml"), Path(name, "protocol.toml")
        rig.write_text(RIG, encoding="utf-8")
        for repeats in (2, 20):
            protocol.write_text(f'task = "memory"\nrepeats = {repeats}\n', encoding="utf-8")
            out = Path(name, f"run-{repeats}")
            cost("import sys, bioiface; bioiface.run(*sys.argv[1:])", protocol, rig, out)
            cpu_s, peak_mb = cost("import sys, bioiface; bioiface.write_report(sys.argv[1])", out)
            size_mb = (out / "report.html").stat().st_size / 1e6
            print(
                f"{384 * repeats:>5} trials: {cpu_s:.1f} s of CPU ({cpu_s / imports_s:.1f} x the "
                f"imports), peak {peak_mb:.0f} MB, report {size_mb:.1f} MB"
            )


if __name__ == "__main__":
    main()
