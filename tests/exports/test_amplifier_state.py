"""An export says what was done to each sweep, and no more than the run knows."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from nwbinspector import Importance, inspect_nwbfile, load_config
from pynwb import NWBHDF5IO

import bioiface
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.store.records import Decision, Ending, append_line
from bioiface.store.run import ENTRY
from tests.support import small
from tests.support.clampex import command, model_cell, read_columns, write_abf
from tests.support.live_rig import SETS_OF_TWO, bench, recorded


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("state") / "run"
    recorded(path, bench(-20, 14), stop_after=2)
    return recorded(
        path, bench(-30, 14, reported={"holding_pa": -40, "bridge_mohm": 12}), resume=True
    )


def exported(run, folder, **details):
    """The electrode's description, and each trial's holding current in pA and bridge in MOhm."""
    bioiface.export_nwb(run, folder / "a.nwb", details=small.saved(folder / "d.toml", details))
    with NWBHDF5IO(folder / "a.nwb") as file:
        nwb = file.read()
        sweeps = [nwb.acquisition[f"vm_{number:06d}"] for number in nwb.trials["sweep_number"][:]]
        return (
            nwb.icephys_electrodes["electrode"].description,
            [s.bias_current and round(s.bias_current * 1e12) for s in sweeps],
            [s.bridge_balance and round(s.bridge_balance / 1e6) for s in sweeps],
        )


def test_each_sweep_has_the_state_that_it_was_recorded_under(run, tmp_path):
    description, holding_pa, bridge_mohm = exported(run, tmp_path, cell={"junction_mv": -14})
    assert "is corrected for the liquid junction potential: 14 mV was subtracted" in description
    assert (holding_pa, bridge_mohm) == ([-20, -20, -40, -40], [None, None, 12, 12])
    bioiface.export_csv(run, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        rows = [(row["holding_pa"], row["junction_potential_mv"]) for row in csv.DictReader(file)]
    assert rows == [("-20", "14"), ("-20", "14"), ("-40", "14"), ("-40", "14")]
    assert [s.annotations["amplifier"]["holding_pa"] for s in run.to_neo().segments] == holding_pa


@pytest.mark.parametrize("cell", [{"junction_mv": -9}, {"junction_mv": 0}, {"bridge_mohm": 20}])
def test_details_that_contradict_the_run_are_refused(run, tmp_path, cell):
    with pytest.raises(bioiface.InputError, match=r"d\.toml: cell\..* contradicts the run"):
        exported(run, tmp_path, cell=cell)
    assert not (tmp_path / "a.nwb").exists()


def test_a_run_of_version_1_takes_a_change_from_its_resume(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data/run-v1", tmp_path / "run")
    old = bioiface.load_run(folder)
    words = "The rig file changed: amplifier.holding_pa was 0.0 and is now -40.0; rate_hz was 1."
    for entry in (
        Decision(9.0, "resume", words),
        replace(old.probes[0], file="probes/000007.npz"),
        Ending("interrupted"),
        replace(old.probes[0], file="probes/000008.npz"),
    ):
        append_line(folder / "journal.jsonl", ENTRY.dump_json(entry))
    run = bioiface.load_run(folder)
    assert [run.amplifier(probe)["holding_pa"] for probe in run.probes[-3:]] == [0, -40, 0]


@pytest.mark.parametrize("given_at", ["export", "import"])
def test_a_clampex_import_corrects_for_the_rigs_junction_potential(tmp_path, given_at):
    amplifier = {"junction_potential_mv": 14, "holding_pa": -25}
    rig = small.saved(tmp_path / "rig.toml", small.rig_values("ni-emulated", amplifier=amplifier))
    rigs = {"export": None, "import": None, given_at: rig}
    folder = tmp_path / "stimuli"
    rate_hz = bioiface.export_clampex(SETS_OF_TWO, folder, rig=rigs["export"]).layout.rate_hz
    sent_pa = command(read_columns(folder / "stimulus-01.atf"))
    channels = {"mV": model_cell(LifCell(noise_pa=5.0), rate_hz)(sent_pa), "pA": sent_pa}
    recording = write_abf(tmp_path / "a.abf", rate_hz, channels)
    run = bioiface.import_clampex(folder, recording, tmp_path / "run", rig=rigs["import"])
    assert run.trials[0].rest_mv == pytest.approx(-84, abs=0.5)
    assert run.sweep(1).vm_mv[:100].mean() == pytest.approx(-84, abs=0.5)
    description, holding_pa, _ = exported(run, tmp_path)
    assert ("14 mV was subtracted" in description, holding_pa) == (True, [-25] * 4)


def test_a_changed_manifest_is_refused(tmp_path):
    bioiface.export_clampex(SETS_OF_TWO, tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text(encoding="utf-8"))
    manifest["layout"]["lead_samples"] += 1
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(bioiface.InputError, match="changed since"):
        bioiface.import_clampex(tmp_path, "a.abf", tmp_path / "run")


@pytest.mark.parametrize("is_right", [False, True])
def test_what_dandi_would_refuse_is_warned_of(run, tmp_path, caplog, is_right):
    name, species = ("m17-2", "Mus musculus") if is_right else ("m17/2", "mouse")
    subject = {"id": name, "species": species, "sex": "f", "age_days": 30}
    exported(run, tmp_path, session_id=name, subject=subject)
    critical = inspect_nwbfile(
        tmp_path / "a.nwb",
        config=load_config("dandi"),
        importance_threshold=Importance.CRITICAL,
        skip_validate=True,
    )
    warned = [message for message in caplog.messages if "DANDI" in message]
    assert len(warned) == len(list(critical)) == (0 if is_right else 3)
    assert is_right or ('"Mus musculus"' in warned[0] and '"m17-2"' in warned[1])
