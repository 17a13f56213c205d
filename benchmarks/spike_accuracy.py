"""Spike F1 within 1 ms on real recordings, as they are and altered, with eFEL's beside it.

python -m benchmarks.spike_accuracy FOLDER, where FOLDER holds the recordings and expected.json.
"""

import importlib.util
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from bioiface.base.arrays import Floats
from bioiface.cli.output import print_table
from bioiface.ephys.spikes import detect_spikes
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording

TOLERANCE_S = 1e-3
Detector = Callable[[Floats, float], Floats]
Alteration = Callable[[Floats, float], tuple[Floats, float]]


@dataclass(frozen=True)
class LabelledSweep:
    file: str
    vm_mv: Floats
    rate_hz: float
    spikes_s: list[float]
    doubtful_s: list[float]


def labelled_sweeps(folder: Path) -> Iterator[LabelledSweep]:
    for entry in json.loads((folder / "expected.json").read_text(encoding="utf-8")):
        if entry["kind"] == "current_clamp":
            options = ReadOptions(scale_to_mv=entry.get("scale_to_mv"))
            sweeps = read_recording(folder / entry["file"], options).sweeps
            doubtful = entry.get("doubtful_peak_times_s", [[]] * len(sweeps))
            for sweep, *labels in zip(sweeps, entry["spike_peak_times_s"], doubtful, strict=True):
                yield LabelledSweep(entry["file"], sweep.vm_mv, sweep.rate_hz, *labels)


def resampled(new_hz: float) -> Alteration:
    def alter(vm_mv: Floats, rate_hz: float) -> tuple[Floats, float]:
        places = np.arange(0, len(vm_mv) - 1, rate_hz / new_hz)
        return CubicSpline(np.arange(len(vm_mv)), vm_mv)(places), new_hz

    return alter


def noisier(noise_mv: float) -> Alteration:
    random = np.random.default_rng(0)
    return lambda vm_mv, rate_hz: (vm_mv + random.normal(0, noise_mv, len(vm_mv)), rate_hz)


def shifted(offset_mv: float) -> Alteration:
    return lambda vm_mv, rate_hz: (vm_mv + offset_mv, rate_hz)


def shrunk(share: float) -> Alteration:
    """Spikes that no longer overshoot, as through a poor access."""
    return lambda vm_mv, rate_hz: (-65 + share * (vm_mv + 65), rate_hz)


ALTERATIONS: dict[str, Alteration] = {
    "as recorded": shifted(0),
    **{f"at {khz} kHz": resampled(1e3 * khz) for khz in (4, 10, 100)},
    **{f"{mv} mV more noise": noisier(mv) for mv in (0.5, 2)},
    **{f"offset {mv:+} mV": shifted(mv) for mv in (-15, 15)},
    "60% of the height": shrunk(0.6),
}


def tally(sweep: LabelledSweep, found_s: Floats) -> np.ndarray:
    """Hits, false spikes and misses. Each label matches at most one spike."""
    left, hits = list(found_s), 0
    for number, label_s in enumerate([*sweep.spikes_s, *sweep.doubtful_s]):
        gaps_s = np.abs(np.array(left) - label_s)
        if left and gaps_s.min() <= TOLERANCE_S + 1e-9:
            del left[gaps_s.argmin()]
            hits += number < len(sweep.spikes_s)
    return np.array([hits, len(left), len(sweep.spikes_s) - hits])


def total(sweeps: list[LabelledSweep], detect: Detector, alter: Alteration) -> np.ndarray:
    return np.sum([tally(each, detect(*alter(each.vm_mv, each.rate_hz))) for each in sweeps], 0)


def f1(counts: np.ndarray) -> float:
    hits, false, missed = counts
    return float(2 * hits / (2 * hits + false + missed)) if counts.any() else 1.0


def efel_spikes(vm_mv: Floats, rate_hz: float) -> Floats:
    import efel

    times_ms = 1e3 * np.arange(len(vm_mv)) / rate_hz
    trace = {"T": times_ms, "V": vm_mv, "stim_start": [0.0], "stim_end": [times_ms[-1]]}
    with warnings.catch_warnings(action="ignore"):
        peaks_ms = efel.get_feature_values([trace], ["peak_time"])[0]["peak_time"]
    return np.empty(0) if peaks_ms is None else peaks_ms / 1e3


def main(folder: Path) -> None:
    detectors: dict[str, Detector] = {"bioiface": detect_spikes}
    if importlib.util.find_spec("efel"):
        detectors["eFEL"] = efel_spikes
    sweeps = list(labelled_sweeps(folder))
    cases = [
        (file, [sweep for sweep in sweeps if sweep.file == file], shifted(0))
        for file in dict.fromkeys(sweep.file for sweep in sweeps)
    ]
    cases += [(f"all, {name}", sweeps, alter) for name, alter in ALTERATIONS.items()]
    rows = []
    for name, chosen, alter in cases:
        row = [name, str(sum(len(sweep.spikes_s) for sweep in chosen))]
        for detect in detectors.values():
            counts = total(chosen, detect, alter)
            row += [f"{f1(counts):.4f}", str(counts[1]), str(counts[2])]
        rows.append(row)
    titles = [title for name in detectors for title in (f"{name} F1", "false", "missed")]
    print_table(["recordings", "spikes", *titles], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
