"""Cell properties and sweep quality on real recordings, beside the listed values.

python -m benchmarks.cell_properties FOLDER, where FOLDER holds the recordings and expected.json.
"""

import json
import sys
from collections import Counter
from pathlib import Path

from bioiface.cli.output import print_table
from bioiface.readers.options import ReadOptions
from bioiface.readers.summary import summarise_recording


def main(folder: Path) -> None:
    rows, sweeps = [], []
    for entry in json.loads((folder / "expected.json").read_text(encoding="utf-8")):
        if entry["kind"] != "current_clamp":
            continue
        options = ReadOptions(scale_to_mv=entry.get("scale_to_mv"))
        summary = summarise_recording(folder / entry["file"], options)
        sweeps += summary.sweeps
        if "rest_mv" in entry:
            pairs = (
                (summary.cell.rest_mv, entry["rest_mv"]),
                (summary.cell.input_resistance_mohm, entry["input_resistance_mohm"]),
                (summary.cell.rheobase_pa, entry["first_firing_step_pa"]),
            )
            rows.append([entry["file"], *(f"{ours:.1f} ({listed})" for ours, listed in pairs)])
    print_table(["file", "rest, mV (listed)", "resistance, MOhm", "rheobase, pA"], rows)
    print(f"\n{len(sweeps)} sweeps, {sum(sweep.rejected for sweep in sweeps)} rejected. Findings:")
    print(dict(Counter(finding.check for sweep in sweeps for finding in sweep.findings)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
