"""Spikes and artefacts at the ends of steps, in real sweeps from Blue Brain's Igor waves.

python -m benchmarks.hard_recordings FOLDER, where FOLDER holds igor/ and expected.json.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.spike_accuracy import LabelledSweep, tally
from bioiface.base.arrays import Floats
from bioiface.cli.output import print_table
from bioiface.ephys.spikes import detect_spikes
from bioiface.readers.igor import IgorReader
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording

# The labels take an event at a step's end for an artefact only if it peaks under -12 mV. This one
# peaks at -3.5 mV, but runs +18.0, +18.6, +7.1, -2.5 mV where the step's start runs -17.6, -18.1,
# -6.1, +4.1 mV: it is the mirror image, with no spike left over.
MISLABELLED_S = {"exp_IDrest_ch1_88.ibw": 2.70075}


def igor_sweeps(folder: Path) -> Iterator[tuple[LabelledSweep, Floats]]:
    """Each labelled sweep, and its current in pA."""
    for name, entry in json.loads((folder / "expected.json").read_text(encoding="utf-8")).items():
        if name.startswith("igor/"):
            (sweep,) = read_recording(folder / name).sweeps
            beside = IgorReader().read(folder / name.replace("_ch1_", "_ch0_"), ReadOptions())
            current_pa = 1e12 * beside.channels[0].traces[0].read(0, len(sweep.vm_mv))
            wrong_s = MISLABELLED_S.get(Path(name).name)
            spikes_s = [time_s for time_s in entry["spike_times_s"][0] if time_s != wrong_s]
            yield LabelledSweep(name, sweep.vm_mv, sweep.rate_hz, spikes_s, []), current_pa


def main(folder: Path) -> None:
    sweeps, rows = list(igor_sweeps(folder)), []
    for name, is_known in (("Vm alone", False), ("with the current", True)):
        counts = [
            tally(
                each, detect_spikes(each.vm_mv, each.rate_hz, current_pa=pa if is_known else None)
            )
            for each, pa in sweeps
        ]
        rows.append([name, *(str(sum(column)) for column in zip(*counts, strict=True))])
    print_table([f"{len(sweeps)} sweeps", "found", "false", "missed"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
