"""How well `fit` predicts spikes that it never saw. Needs BIOIFACE_TEST_DATA.

Name parts to run only those: noise, steps, models. The first noise file is fitted with nothing
compiled beforehand.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bioiface.cells.electrode import SteppedCell
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.cells.model import Cell
from bioiface.ephys.sweep import Sweep
from bioiface.fitting.data import RATE_HZ, Evoked, prepare
from bioiface.fitting.fit import predict_with
from bioiface.fitting.optimiser import fit_cell
from bioiface.readers.reader import read_recording

PARTS = ("noise", "steps", "models")
REQUIRED_RATIO, MOST_S = 0.72, 60
NOISE_FILES = (
    "recordings/DRN158_gaba",
    *(f"hard-recordings/noise/DRN{number}_5ht" for number in (156, 159, 165)),
)
STEP_FILES = ("171116sh_0018.abf", "2019_07_24_0055_fsi.abf", "18711001.nwb")
MODELS: dict[str, Cell] = {
    "lif": LifCell(),
    "naud-rs": AdexCell(preset="naud-rs"),
    "naud-cna": AdexCell(preset="naud-cna"),
    "brette-rs": AdexCell(preset="brette-rs"),
}


def real_noise(stem: Path, folder: str) -> tuple[float, float]:
    """The ratio, and the processor time of the whole command."""
    files = [f"{stem}_training.abf", "--test", f"{stem}_test.abf"]
    out = f"{folder}/{stem.name}.toml"
    start_s, start_cpu_s = time.perf_counter(), sum(os.times()[2:4])
    output = subprocess.check_output(
        [sys.executable, "-m", "bioiface", "fit", *files, "--out", out, "--json"],
        env={**os.environ, "NUMBA_CACHE_DIR": folder},
    )
    spent_s, cpu_s = time.perf_counter() - start_s, sum(os.times()[2:4]) - start_cpu_s
    result = json.loads(output)
    test, trust = result["test"], result["trust"]
    print(
        f"{stem.name}: held-out match {result['held_out']['match']:.3f}; test match "
        f"{test['match']:.3f}, own repeats {test['repeat_match']:.3f}, ratio {test['ratio']:.3f}; "
        f"{trust['predicted_spikes']} spikes for {trust['recorded_spikes']}; "
        f"{spent_s:.0f} s ({cpu_s:.0f} s of processor time)",
        flush=True,
    )
    return test["ratio"], cpu_s or spent_s


def real_steps(path: Path) -> None:
    sweeps = read_recording(path).sweeps
    cell, _ = fit_cell(prepare(sweeps[::2]))
    result = predict_with(cell, map(Evoked.of, sweeps[1::2]))
    print(f"{path.name}, every other sweep held out: match {result.match:.2f}")
    print("  cell ", [len(train) for train in result.recorded_spike_times_s])
    print("  model", [len(train) for train in result.predicted_spike_times_s])


def model_noise(name: str, truth: Cell) -> bool:
    """20 s of fluctuating current to fit, and five repeats of another 10 s to predict."""
    level_pa = truth.rheobase_pa()
    truth = truth.model_copy(update={"noise_pa": 0.1 * level_pa})

    def record(current_seed: int, duration_s: int, seed: int) -> Sweep:
        knots = np.random.default_rng(current_seed).standard_normal(100 * duration_s)
        places = np.arange(duration_s * RATE_HZ) * 100 / RATE_HZ
        current_pa = level_pa * (0.6 + np.interp(places, np.arange(len(knots)), knots))
        current_pa[: RATE_HZ // 10] = 0
        return Sweep(SteppedCell(truth, RATE_HZ, seed).step(current_pa), RATE_HZ, current_pa)

    cell, _ = fit_cell(prepare([record(0, 20, 0)]))
    result = predict_with(cell, (Evoked.of(record(1, 10, seed)) for seed in range(1, 6)))
    print(
        f"{name} with noise: ratio {result.ratio:.2f}; input resistance "
        f"{cell.input_resistance_mohm():.0f} for {truth.input_resistance_mohm():.0f} MOhm, "
        f"rheobase {cell.rheobase_pa():.0f} for {level_pa:.0f} pA"
    )
    return (result.ratio or 0) >= REQUIRED_RATIO


def main() -> int:
    data, parts = Path(os.environ["BIOIFACE_TEST_DATA"]), sys.argv[1:] or PARTS
    passed = []
    if "noise" in parts:
        with tempfile.TemporaryDirectory() as folder:
            ratios, spent_s = np.transpose([real_noise(data / n, folder) for n in NOISE_FILES])
        print(f"Mean ratio {ratios.mean():.3f}")
        passed += [ratios.mean() >= REQUIRED_RATIO, spent_s.max() <= MOST_S]
    if "steps" in parts:
        for name in STEP_FILES:
            real_steps(data / "recordings" / name)
    if "models" in parts:
        passed += [model_noise(name, truth) for name, truth in MODELS.items()]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
