import json
import re

import numpy as np
import pytest

import bioiface
from tests.support import small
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


def test_what_is_withheld_says_why(cli, tmp_path):
    path = write_abf1(tmp_path / "a.abf", np.array([cell_sweep()])[:, :1])
    text = cli("spikes", path).stdout
    assert "Current: unknown (the file holds none)" in text
    assert "Rheobase: not measurable, since the current is unknown" in text


def test_the_plot_marks_each_spike_that_was_counted(cli, recording, tmp_path):
    assert ".png" in cli("spikes", recording, "--plot", tmp_path / "a.jpg", status=2).stderr
    cli("spikes", recording, "--plot", tmp_path / "a.svg")
    drawing = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert len(re.findall(r"<use [^>]*fill: #d55e00", drawing)) == 2
    assert "Sweep 2, rejected" in drawing and "1.abf: 2 spikes" in drawing


def test_limits_of_ones_own(cli, recording):
    found = json.loads(cli("spikes", recording, "--min-peak-mv", 35, "--json").stdout)
    assert not any(sweep["spike_times_s"] for sweep in found["sweeps"])
    assert "1 to 150" in cli("spikes", recording, "--min-height-mv", "nan", status=2).stderr


def test_a_file_cannot_command_the_terminal(cli, tmp_path):
    rows = [f"{n / 1e4},{-65 + n % 2 / 10},{-60 - n % 2 / 10}" for n in range(200)]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(["t (s),\x1b]0;hi\x07\x9b2JA (mV),B (mV)", *rows, ""]), "utf-8")
    told = cli("spikes", path, status=2).stderr
    assert r"\x1b]0;hi\x07\x9b2JA" in told and told.rstrip().isprintable()


def test_a_run_folder_is_a_recording(cli, tmp_path):
    run = bioiface.run(small.protocol_values(scales_pa=[9]), "lif", tmp_path / "run")
    found = json.loads(cli("spikes", run.path, "--json").stdout)
    stored = [list(record.spike_times_s) for record in run.trials]
    assert any(stored) and [sweep["spike_times_s"] for sweep in found["sweeps"]] == stored
    assert not any(sweep["findings"] for sweep in found["sweeps"])
    assert found["cell"]["rheobase_pa"] is None and "no square step" in found["withheld"]["tau_ms"]
