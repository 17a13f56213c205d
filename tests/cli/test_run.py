import json
import os
import subprocess
import sys

import pytest

from bioiface.base.bundled import bundled_names
from bioiface.rig.settings import load_rig
from bioiface.tasks.loading import load_protocol
from tests.support import small


def modules_loaded_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "bioiface", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.split("|")[-1].strip() for line in lines}


def test_help_and_check_stay_light():
    assert not modules_loaded_by("--help") & {"numpy", "pydantic", "rich.console"}
    loaded = modules_loaded_by("check", "memory")
    assert "numpy" in loaded
    assert not loaded & {"brian2", "numba", "elephant", "neo", "matplotlib"}


def test_check_describes_the_papers_experiment(cli):
    summary = json.loads(cli("check", "memory", "--json").stdout)
    assert (summary["trials"], summary["sets"], summary["peak_current_pa"]) == (768, 96, 800)
    assert summary["duration_s"] == 768 * (5.25 + 0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('task = "memory"\nrepeets = 2', "Did you mean 'repeats'"),
        ('task = "memory"\nrepeats = 0', "repeats = 0"),
        ('task = "memory"\nscales_pa = [30]', "limit of 1,000 pA"),
        ('task = "memory"\nrepeats = 9000', "past the limit of 200,000"),
        ('task = "controller"', "run_controller"),
        (None, "no such protocol file"),
    ],
)
def test_bad_input_is_one_message_and_status_2(cli, tmp_path, text, cause):
    if text is not None:
        (tmp_path / "mine.toml").write_text(text)
    done = cli("run", "mine.toml", status=2, cwd=tmp_path)
    assert "mine.toml" in done.stderr and cause in done.stderr
    assert (done.stdout, len(done.stderr.splitlines())) == ("", 1)
    assert not (tmp_path / "runs").exists()


def test_a_run_on_a_legacy_console_in_a_folder_with_spaces_and_accents(cli, tmp_path):
    folder = tmp_path / "Zoë's cells Ω"
    folder.mkdir()
    protocol = small.saved(folder / "mémoire.toml", small.protocol_values(notes="32 °C, 5 MΩ"))
    rig = small.saved(folder / "my rig.toml", small.rig_values())
    legacy = os.environ | {"PYTHONIOENCODING": "cp437"}
    done = cli(
        "run", protocol, "--rig", rig, "--out", folder / "ćell 1", env=legacy, encoding="cp437"
    )
    assert "100" in done.stdout and "report.html" in done.stdout
    assert "32 °C, 5 MΩ" in (folder / "ćell 1/report.html").read_text(encoding="utf-8")


def test_every_bundled_file_loads_and_can_be_copied_once(cli, tmp_path):
    assert all(load_protocol(name) for name in bundled_names("protocol"))
    # These two hold blanks on purpose: a guessed scaling could be tenfold wrong.
    assert all(
        map(load_rig, set(bundled_names("rig")) - {"generic-amplifier", "teensy", "itsybitsy-m4"})
    )
    assert (
        "command_pa_per_v" in cli("check", "memory", "--rig", "generic-amplifier", status=2).stderr
    )
    cli("copy", "lif", cwd=tmp_path)
    assert load_rig(tmp_path / "my-lif.toml") == load_rig("lif")
    assert "never overwritten" in cli("copy", "lif", status=2, cwd=tmp_path).stderr
