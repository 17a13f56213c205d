"""Writes an Axon Text File that Clampex plays as a stimulus."""

from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.files import replacing
from bioiface.clampex.layout import Layout

# A hundred times finer than a Digidata's step at 400 pA/V.
DECIMALS = 3
_VALUES_AT_ONCE = 200_000


def write_stimulus(path: Path, sweeps_pa: Floats, layout: Layout) -> None:
    """`sweeps_pa` is sweeps × samples, with its padding."""
    count, samples = sweeps_pa.shape
    row = "%.10g" + f"\t%.{DECIMALS}f" * count + "\n"
    rows_at_once = max(1, _VALUES_AT_ONCE // count)
    with replacing(path) as partial, partial.open("w", encoding="ascii", newline="\r\n") as file:
        file.write(_header(sweeps_pa, layout))
        for first in range(0, samples, rows_at_once):
            # Adding zero turns -0.0 into 0.0.
            block = sweeps_pa[:, first : first + rows_at_once].T + 0.0
            times_s = np.arange(first, first + len(block)) / layout.rate_hz
            values = np.column_stack([times_s, block]).ravel().tolist()
            file.write(row * len(block) % tuple(values))


def _header(sweeps_pa: Floats, layout: Layout) -> str:
    sweeps = range(len(sweeps_pa))
    top_pa = max(1, int(np.ceil(np.abs(sweeps_pa).max())))
    starts_ms = ",".join(f"{1000 * layout.start_to_start_s * sweep:.3f}" for sweep in sweeps)
    records = [
        '"AcquisitionMode=Episodic Stimulation"',
        '"Comment="',
        f'"YTop={top_pa}"',
        f'"YBottom={-top_pa}"',
        f'"SyncTimeUnits={1e6 / layout.rate_hz:g}"',
        f'"SweepStartTimesMS={starts_ms}"',
        '"SignalsExported=IN 0"',
        '"Signals="' + '\t"IN 0"' * len(sweeps),
    ]
    titles = '"Time (s)"' + "".join(f'\t"Trace #{sweep + 1} (pA)"' for sweep in sweeps)
    return "\n".join(["ATF\t1.0", f"{len(records)}\t{len(sweeps) + 1}", *records, titles, ""])
