"""Folders and results that the first release wrote. They are never written again."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import bioiface
from bioiface.cells.integrate_and_fire import LifCell
from tests.support.clampex import command, model_cell, read_columns, write_abf

DATA = Path(__file__).parent / "data"
EXPECTED = json.loads((DATA / "expected-v1.json").read_text(encoding="utf-8"))
BUNDLED = sorted(path.stem for path in (DATA / "bundled-v1").glob("*.json"))
# These took sets that share a target as independent, and resampled too few cells: too narrow.
CORRECTED = re.compile(r"\.(overall|multiples)\.(winner_)?interval$")
CORRECTED_ACROSS_CELLS = re.compile(r"\.(winner_)?interval$")


def assert_holds(now, released, at="", corrected=CORRECTED):
    """Every released value is still there. New keys may stand beside them."""
    if corrected.search(at):
        assert np.ptp(now) >= np.ptp(released) - 1e-9 or corrected is not CORRECTED, at
    elif isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value, f"{at}.{key}", corrected)
    elif isinstance(released, list):
        assert len(now) == len(released), at
        for ours, theirs in zip(now, released, strict=True):
            assert_holds(ours, theirs, at, corrected)
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=1e-9, abs=1e-12), at
    else:
        assert now == released, at


def assert_same_results(run, released):
    assert [list(record.spike_times_s) for record in run.trials] == released["spike_times_s"]
    assert_holds(bioiface.score(run).to_json(), released["score"])


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Copies a stored folder to the name that it was written under, which its JSON holds."""
    monkeypatch.chdir(tmp_path)
    return lambda stored, name=None: shutil.copytree(DATA / stored, Path(name or stored))


def settings_in(header):
    values = json.loads(header.read_text(encoding="utf-8"))
    return values["protocol"]


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_protocol_gives_the_released_spikes_and_scores(name, here):
    released = json.loads((DATA / f"bundled-v1/{name}.json").read_text(encoding="utf-8"))
    check = bioiface.check(name).to_json()
    # The first release left the calibration of automatic scales out of the duration.
    check["duration_s"] -= check["calibration_s"]
    assert_holds(check, released["check"])
    # Tuned targets differ from one processor to the next, so those runs resume from stored ones.
    is_tuned = (DATA / "bundled-v1" / name).is_dir()
    if is_tuned:
        here(f"bundled-v1/{name}", f"runs/{name}")
    assert_same_results(bioiface.run(name, "lif", f"runs/{name}", resume=is_tuned), released)


def test_an_unfinished_run_resumes_to_the_released_results(here):
    folder = here("unfinished-v1", "whole")
    stored = {path: path.read_bytes() for path in folder.glob("trials/*")}
    assert (len(bioiface.load_run(folder).trials), len(stored)) == (3, 3)
    run = bioiface.run(settings_in(folder / "run.json"), "lif", folder, resume=True)
    assert_same_results(run, EXPECTED["unfinished"])
    assert {path: path.read_bytes() for path in stored} == stored


def test_a_relay_run_scores_replays_and_exports(here):
    run = bioiface.load_run(here("relay-v1"))
    assert_same_results(run, EXPECTED["relay"])
    (chain,) = (record for record in run.trials if record.handovers)
    replayed_pa = bioiface.replay(run, chain.trial.number)
    assert replayed_pa == pytest.approx(run.sweep(chain).current_pa, abs=0.07)
    assert bioiface.write_report(run).exists()
    bioiface.export_nwb(run, "relay.nwb")


def test_a_sweep_folder_opens_and_resumes(here):
    folder = here("sweep-v1")
    assert_holds(
        bioiface.load_sweep(folder).to_json(), EXPECTED["sweep"], corrected=CORRECTED_ACROSS_CELLS
    )
    min(folder.glob("parts/*")).unlink()
    options = {"cells": 3, "vary": {"network.phi": [1.55, 1.56]}, "resume": True}
    resumed = bioiface.sweep(settings_in(folder / "sweep.json"), "lif", folder, **options)
    assert_holds(resumed.to_json(), EXPECTED["sweep"], corrected=CORRECTED_ACROSS_CELLS)


def test_a_clampex_export_imports_and_is_written_the_same(here):
    folder = here("clampex-v1")
    columns = read_columns(folder / "stimulus-01.atf")
    sent_pa = command(columns)
    channels = {"mV": model_cell(LifCell(noise_pa=5.0), 10_000.0)(sent_pa), "pA": sent_pa}
    run = bioiface.import_clampex(folder, [write_abf(Path("a.abf"), 10_000.0, channels)], "run")
    assert [record.rejected for record in run.trials] == [False] * 4
    assert [row["accuracy"] for row in bioiface.score(run).to_json()["scales"]] == [0, 1]
    bioiface.export_clampex(settings_in(folder / "manifest.json"), "again")
    np.testing.assert_array_equal(read_columns(Path("again/stimulus-01.atf")), columns)
