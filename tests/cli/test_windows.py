"""The command line where Windows differs. Some of these can only fail there."""

import json
import shutil
import sys
import threading
from pathlib import Path

import pytest

import bioiface
from tests.support import small

RUN = Path(__file__).parents[1] / "data/run-v1"
windows_only = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows' file system")


def test_the_run_that_is_named_is_the_one_that_is_scored(cli, tmp_path):
    shutil.copytree(RUN, tmp_path / "cells/cell[1]")
    shutil.copytree(RUN.with_name("unfinished-v1"), tmp_path / "cells/cell1")
    for given in ("cell[1]", "cell[*"):
        scores = json.loads(cli("score", Path("cells", given), "--json", cwd=tmp_path).stdout)
        assert scores["overall"] == bioiface.score(RUN).to_json()["overall"]
        assert "cell[1]" in json.dumps(scores)


@pytest.mark.parametrize(
    "arguments",
    [
        ["copy", "lif", "--out", "a" * 300],
        ["run", "memory", "--out", "a" * 300],
        ["export", RUN, "--nwb", "a" * 300],
        ["score", "a" * 300],
        pytest.param(["copy", "lif", "--out", "what?.toml"], marks=windows_only),
        pytest.param(["copy", "lif", "--out", "con.toml"], marks=windows_only),
        pytest.param(["run", "memory", "--out", "runs\\cell 2 "], marks=windows_only),
        pytest.param(["check", "con"], marks=windows_only),
    ],
)
def test_a_bad_name_is_blamed(cli, tmp_path, arguments):
    assert "the name" in cli(*arguments, status=2, cwd=tmp_path).stderr
    assert list(tmp_path.iterdir()) == []


@windows_only
def test_a_stimulus_file_that_a_virus_scanner_holds_is_waited_for(tmp_path):
    def scan_for_viruses(done, total):
        (staged,) = tmp_path.glob(".*/stimulus-01.atf")
        threading.Timer(0.5, staged.open("rb").close).start()

    bioiface.export_clampex(small.protocol_values(), tmp_path / "out", progress=scan_for_viruses)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(list(tmp_path.glob("out/*"))) == 4


@windows_only
def test_the_main_job_in_a_folder_with_spaces_and_accents(cli, tmp_path):
    protocol, out = small.saved(tmp_path / "pilot é.toml", small.protocol_values()), "Zoë 1\\a"
    cli("check", protocol)
    assert "Report:" in cli("run", protocol, "--out", out, cwd=tmp_path).stdout
    scores = json.loads(cli("score", out, "--json", cwd=tmp_path).stdout)
    assert [row["accuracy"] for row in scores["scales"]] == [0, 1]
    cli("export", out, "--nwb", "a.nwb", "--csv", "a.csv", cwd=tmp_path)
    assert (tmp_path / "a.nwb").stat().st_size > 100_000
