"""A lab's task with no network takes every route, and exports once its class is gone."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from pynwb import NWBHDF5IO

import bioiface
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.store.run import RUN_FOLDER
from tests.support import small
from tests.support.clampex import command, model_cell, read_columns, write_abf

AMPLITUDES_PA = (-80.0, 0.0, 100.0, 400.0)


class Pulses(bioiface.Task):
    task: str = "pulses"
    judged: bool = True
    frequency_hz: float = 0.0

    def timeline(self):
        return bioiface.Timeline(0.2, (), (), stop_s=0.6, duration_s=0.9)

    def slots(self, condition):
        windows = [bioiface.Window(0.2, 0.6, item, item == 4) for item in range(1, 5)]
        return [bioiface.Slot(w.item, windows=(w,) if self.judged else ()) for w in windows]

    def waveforms(self, design, condition, rate_hz):
        times_s = np.arange(round(0.9 * rate_hz)) / rate_hz
        shape = ((times_s >= 0.2) & (times_s < 0.6)) * np.cos(
            2 * np.pi * self.frequency_hz * times_s
        )
        return np.outer(AMPLITUDES_PA, shape)


@pytest.mark.parametrize("judged", [True, False])
def test_a_run_exports_where_its_task_is_not_installed(tmp_path, judged):
    played = small.play(
        small.Job(bioiface.Plan(Pulses(judged=judged)), small.rig(), tmp_path / "run", "pulses"),
        small.Observer(),
        None,
    )
    outline = replace(played.header.outline, origin="gone:Pulses")
    RUN_FOLDER.write_header(played.path, replace(played.header, outline=outline))
    run = bioiface.load_run(played.path)
    assert not isinstance(run.protocol, Pulses)
    peaks_pa = {
        s.annotations["item"]: float(s.analogsignals[1][3000, 0]) for s in run.to_neo().segments
    }
    assert peaks_pa == dict(enumerate(AMPLITUDES_PA, start=1))
    bioiface.export_csv(run, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert [row["correct"] for row in csv.DictReader(file)] == ["1" if judged else ""] * 8
    bioiface.export_nwb(run, tmp_path / "a.nwb")
    with NWBHDF5IO(tmp_path / "a.nwb") as file:
        nwb = file.read()
        assert len(nwb.trials) == 8
        assert "network" not in nwb.session_description


def test_a_scan_scores_it_or_says_why_not(tmp_path, monkeypatch):
    monkeypatch.setattr("bioiface.scans.report.write_scan_report", lambda result: None)
    result = bioiface.scan(Pulses(), out=tmp_path / "a", scales_pa=[0.25, 1, 2.4])
    assert [row["accuracy"] for row in result.to_json()["scales"]] == [0, 1, 0]
    with pytest.raises(bioiface.InputError, match="no right answer"):
        bioiface.scan(Pulses(judged=False), out=tmp_path / "b")
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize("frequency_hz", [0.0, 10.0, 250.0])
@pytest.mark.parametrize("units", [("mV", "pA"), ("mV",)])
def test_it_goes_through_clampex(tmp_path, frequency_hz, units):
    bioiface.export_clampex(Pulses(frequency_hz=frequency_hz), tmp_path / "stimuli")
    sent_pa = command(read_columns(tmp_path / "stimuli/stimulus-01.atf"))
    traces = {"mV": model_cell(LifCell(noise_pa=5.0), 10_000.0)(sent_pa), "pA": sent_pa}
    recording = write_abf(tmp_path / "a.abf", 10_000.0, {unit: traces[unit] for unit in units})
    run = bioiface.import_clampex(tmp_path / "stimuli", [recording], tmp_path / "run")
    assert [record.findings for record in run.trials if record.rejected] == []
    assert len(run.trials) == 8
    reversed_ = write_abf(
        tmp_path / "b.abf", 10_000.0, {u: np.roll(traces[u], 1, 0) for u in units}
    )
    with pytest.raises(bioiface.InputError):
        bioiface.import_clampex(tmp_path / "stimuli", [reversed_], tmp_path / "other")
