from pathlib import Path

import numpy as np
from pytest import approx

import bioiface

AMPLITUDES_PA = (-50, 150, 190, 210, 300)


class Family(bioiface.Task):
    task: str = "family"
    scales_pa: list[float] = [1.0]

    def timeline(self):
        return bioiface.Timeline(0.2, (), (), 0.7, duration_s=0.9)

    def slots(self, condition):
        return [bioiface.Slot(item) for item in range(1, len(AMPLITUDES_PA) + 1)]

    def waveforms(self, design, condition, rate_hz):
        times_s = self.timeline().times_s(rate_hz)
        return np.outer(AMPLITUDES_PA, (times_s >= 0.2) & (times_s < 0.7))


def test_a_run_of_steps_gives_the_properties_of_its_model_cell(tmp_path):
    cell = {
        "model": "lif",
        "resistance_mohm": 100,
        "tau_ms": 20,
        "rest_mv": -70,
        "threshold_mv": -50,
    }
    run = bioiface.run(Family(repeats=1), {"kind": "simulated", "cell": cell}, tmp_path / "run")
    found = bioiface.summarise_recording(run.path).to_json()["cell"]
    expected = {"rest_mv": -70, "input_resistance_mohm": 100, "tau_ms": 20, "rheobase_pa": 210}
    assert found == approx(expected, rel=0.02)


def test_a_run_of_the_first_release_is_a_recording():
    cued, _ = bioiface.summarise_recording(Path(__file__).parents[1] / "data/run-v1").sweeps
    assert cued.spike_times_s.tolist() == [0.43775, 0.45375, 0.47275]
