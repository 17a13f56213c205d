import json

import numpy as np
import pytest

from tests.support.recording_files import write_abf1
from tests.support.traces import cell_sweep, noise


@pytest.fixture
def recording(tmp_path):
    sweeps = np.array([cell_sweep((), -50), cell_sweep((0.12, 0.15), 150), cell_sweep((), 0)])
    sweeps[2, 0] += noise(3000, 3)
    return write_abf1(tmp_path / "célula 1.abf", sweeps[:, ::-1], ("pA", "mV"))


def test_json(cli, recording):
    found = json.loads(cli("spikes", recording, "--json").stdout)
    assert (found["rate_hz"], found["channel"], found["current_source"]) == (1e4, 1, "recorded")
    assert [sweep["spike_times_s"] for sweep in found["sweeps"]] == [[], [0.12, 0.15], []]
    assert [sweep["rejected"] for sweep in found["sweeps"]] == [False, False, True]
    assert found["sweeps"][2]["findings"][0]["check"] == "noise"
    assert found["cell"] == pytest.approx(
        {"rest_mv": -70, "input_resistance_mohm": 100, "tau_ms": 20, "rheobase_pa": 150}, rel=0.03
    )


def test_text(cli, recording):
    text = cli("spikes", recording).stdout
    assert text.isascii()
    assert "Rheobase: 150.0 pA" in text and "Sweep 2 is rejected. Baseline noise" in text


def test_a_refusal_names_the_file_and_prints_no_result(cli, recording):
    done = cli("spikes", recording, "--channel", 5, "--json", status=2)
    assert not done.stdout and "1.abf" in done.stderr and "no channel 5" in done.stderr
