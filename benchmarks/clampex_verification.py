"""How often `clampex import` refuses good recordings, and how often it takes faulty ones."""

import argparse
import logging
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.clampex_cells import KINDS, RATE_HZ, Patch, random_patch
from bioiface.base.arrays import Floats
from bioiface.clampex.exporting import export_clampex
from bioiface.clampex.manifest import currents_of, read_manifest
from bioiface.clampex.verifier import Verifier
from bioiface.cli.output import print_table
from bioiface.ephys.quality import QualityLimits
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.cell import measure_trial
from tests.support.clampex import command, read_columns

CELLS_PER_EXPORT = 6
# Each file is channels (Vm, then the current) × sweeps × samples.
Files = list[Floats]
Replay = Callable[[int, float], Floats]


def _first(change: Callable[[Floats], Floats]) -> Callable[[Files, Replay], Files]:
    return lambda files, replay: [change(files[0].copy())]


def _one_late(file: Floats) -> Floats:
    file[:, 5] = np.roll(file[:, 5], 500, axis=-1)
    return file


def _exchanged(file: Floats) -> Floats:
    file[:, [2, 5]] = file[:, [5, 2]]
    return file


# The fault, the words that name it, and how it is made.
FAULTS: dict[str, tuple[str, Callable[[Files, Replay], Files]]] = {
    "files swapped": ("files are swapped", lambda files, replay: files[1::-1]),
    "another seed's recording": ("do not follow", lambda files, replay: [replay(-1, 1)]),
    "first sweep missing": ("are shifted", _first(lambda file: file[:, 1:])),
    "two sweeps exchanged": ("out of order", _first(_exchanged)),
    "a file 86 ms late": ("in time", _first(lambda file: np.roll(file, 860, axis=-1))),
    "a file 15 ms early": ("in time", _first(lambda file: np.roll(file, -150, axis=-1))),
    "one sweep 50 ms late": ("in time", _first(_one_late)),
    "second file at gain 2": ("wrong gain", lambda files, replay: [files[0], replay(1, 2)]),
    "second file at gain 0.5": ("wrong gain", lambda files, replay: [files[0], replay(1, 0.5)]),
    "all at gain 5": ("wrong gain", lambda files, replay: [replay(0, 5)]),
}


class Export:
    """Three files of two sets: one cue at the six default scales."""

    def __init__(self, seed: int) -> None:
        protocol = {"task": "memory", "seed": seed, "repeats": 1, "memory": {"cues": [3]}}
        with tempfile.TemporaryDirectory() as name:
            export_clampex(protocol, name, sets_per_file=2)
            self.manifest, self.plan = read_manifest(Path(name))
            self.currents = currents_of(self.plan, RATE_HZ)
            self.columns = [read_columns(Path(name, file.name)) for file in self.manifest.files]

    def outcome(self, files: Files, with_current: bool) -> str | int:
        """The refusal, or else how many sweeps verification rejected."""
        verifier, rejected = Verifier(self.plan, self.manifest, self.currents), 0
        planned = self.manifest.trials_by_file(self.plan).items()
        for (name, trials), file in zip(planned, files, strict=False):
            pairs = zip(*file[..., self.manifest.layout.trial], strict=True)
            sweeps = [
                Sweep(vm, RATE_HZ, current if with_current else None) for vm, current in pairs
            ]
            records = [
                measure_trial(trial, sweep, QualityLimits(), 0.0)
                for trial, sweep in zip(trials, sweeps, strict=False)
            ]
            for mismatch in verifier.check(name, name, sweeps, records):
                if mismatch.fatal:
                    return mismatch.message
                rejected += len(mismatch.sweeps)
        return rejected


def measure(
    export: Export, stranger: Floats, patch: Patch, with_faults: bool
) -> Counter[tuple[str, bool]]:
    def replay(file: int, gain: float) -> Floats:
        return np.array(patch.record(command([*export.columns, stranger][file], gain=gain)))

    counts: Counter[tuple[str, bool]] = Counter()
    good = [replay(file, 1) for file in range(len(export.columns))]
    for with_current in (False, True):
        if found := export.outcome(good, with_current):
            print(f"{patch.name}, no fault, {with_current=}: {found}", flush=True)
        counts["good imports refused", with_current] += isinstance(found, str)
        counts["good sweeps rejected", with_current] += found if isinstance(found, int) else 0
    for fault, (words, make) in FAULTS.items() if with_faults else ():
        files = make(good, replay)
        for with_current in (False, True):
            found = export.outcome(files, with_current)
            counts[f"{fault}: refused", with_current] += isinstance(found, str)
            counts[f"{fault}: named", with_current] += words in str(found)
            if words not in str(found):
                print(f"{patch.name}, {fault}, {with_current=}: {str(found)[:90]}", flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=36, help="cells recorded with no fault")
    parser.add_argument("--faulty", type=int, default=9, help="of those, how many get each fault")
    parser.add_argument("--seed", type=int, default=4)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    counts: Counter[tuple[str, bool]] = Counter()
    stranger = Export(0).columns[0]
    for index in range(options.cells):
        if index % CELLS_PER_EXPORT == 0:
            export = Export(1000 * options.seed + index)
        rng = np.random.default_rng([options.seed, index])
        patch = random_patch(KINDS[index % len(KINDS)], rng)
        counts.update(measure(export, stranger, patch, index < options.faulty))
    totals = {
        "good imports refused": options.cells,
        "good sweeps rejected": options.cells * export.plan.trial_count,
    }
    rows = []
    for title in dict.fromkeys(title for title, _ in counts):
        total = totals.get(title, min(options.faulty, options.cells))
        rows.append((title, *(f"{counts[title, key]}/{total}" for key in (False, True))))
    print_table(("", "Vm alone", "with the current"), rows)


if __name__ == "__main__":
    main()
