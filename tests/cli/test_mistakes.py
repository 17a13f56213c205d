"""The wrong file for a command is named for what it is."""

import importlib.metadata
import shutil
from pathlib import Path

import pytest

import bioiface
from bioiface.base.bundled import locate
from tests.support import small

RUN = Path(__file__).parents[1] / "data" / "run-v1"
PROTOCOL, RIG = locate("protocol", "memory"), locate("rig", "lif")


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RUN, "cells/a")
    for name in ("sweep/sweep.json", "stimuli/manifest.json", "other/cell.abf"):
        Path(name).parent.mkdir()
        Path(name).touch()


@pytest.mark.parametrize(
    ("protocol", "rig", "words"),
    [
        (RIG, "lif", "looks like a rig file"),
        ("memory", PROTOCOL, "looks like a protocol"),
        ("lif", "lif", "this is a rig, not a protocol"),
        ("memory", "xor", "this is a protocol, not a rig"),
        ("cells", "lif", "this is a folder"),
        ({"task": "xor", "kind": "and"}, "lif", r"belongs under \[gate\]"),
    ],
)
def test_protocols_and_rigs_mixed_up(lab, protocol, rig, words):
    with pytest.raises(bioiface.InputError, match=words):
        bioiface.check(protocol, rig)


def test_a_rig_given_as_details_or_a_protocol_as_a_clampex_rig(lab):
    with pytest.raises(bioiface.InputError, match="looks like a rig file"):
        bioiface.export_nwb("cells/a", "a.nwb", details=RIG)
    with pytest.raises(bioiface.InputError, match="looks like a protocol"):
        bioiface.export_clampex("memory", "out", rig=PROTOCOL)


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("sweep", "this is a scan"),
        ("stimuli", "these are stimulus files"),
        ("other/cell.abf", "this is a file"),
        ("other", "holds no run.json"),
        ("cells", r"folder of runs.*cells.a$"),
        ("cells/a/run.json", r"part of a run.*cells.a$"),
        ("cells/a/trials/000001.npz", r"part of a run.*cells.a$"),
        ("cells/b", "no such run"),
    ],
)
def test_what_is_not_a_run(lab, path, words):
    with pytest.raises(bioiface.InputError, match=words):
        bioiface.load_run(path)


def test_csv_is_not_written_under_a_name_that_excel_would_refuse(lab):
    with pytest.raises(bioiface.InputError, match=r"End the name in \.csv"):
        bioiface.export_csv("cells/a", "trials.XLSX")
    assert not Path("trials.XLSX").exists()


def test_an_automatic_run_does_not_claim_the_limit_as_its_peak():
    assert "chosen during the run; the rig's limit" in str(bioiface.check("memory-auto"))


@small.needs_ni
def test_a_rig_left_emulated_says_so(caplog):
    assert not bioiface.check_rig(small.rig("ni-emulated")).problems
    assert "This rig is emulated" in caplog.text


def test_a_starting_file_is_to_be_copied_and_not_edited_in_place(cli):
    assert "bioiface copy teensy" in cli("rig", "test", "teensy", status=2).stderr


def test_version_and_short_help(cli):
    assert cli("--version").stdout.split() == ["bioiface", importlib.metadata.version("bioiface")]
    assert "--resume" in cli("run", "-h").stdout


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["my", "lab", "data/run"], "Put a path with spaces in quotes"),
        (['my lab data" --csv a.csv'], "Leave out the backslash before the closing quote"),
    ],
)
def test_a_path_that_the_shell_spoilt(cli, tmp_path, arguments, hint):
    (tmp_path / "my lab data").mkdir()
    done = cli("export", *arguments, status=2, cwd=tmp_path)
    assert done.stderr.endswith(f'{hint}: "my lab data"\n')
