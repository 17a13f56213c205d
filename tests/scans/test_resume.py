import json
import subprocess
import sys

import pytest

import bioiface
from bioiface.scans import work
from bioiface.scans.folder import writing_scan
from tests.support.scans import command, everything, small_rig, small_scan

# Stops for good in the middle of writing the third part, and says so.
STALLS = """
import sys, time
from pathlib import Path
from bioiface.cli.app import main
real, parts = Path.replace, []
def replace(partial, path):
    parts.extend([path] * (path.parent.name == "parts"))
    if len(parts) == 3:
        partial.write_bytes(partial.read_bytes()[:100])
        print("stalled", "dask" in sys.modules or "distributed" in sys.modules, flush=True)
        time.sleep(600)
    return real(partial, path)
Path.replace = replace
main()
"""


def test_a_killed_scan_resumes_to_the_same_result_and_never_imports_dask(tmp_path):
    out, options = tmp_path / "killed", {"cells": 3, "seeds": 2}
    arguments = [*command(tmp_path), "--cells", "3", "--seeds", "2", "--out", str(out)]
    with subprocess.Popen([sys.executable, "-c", STALLS, *arguments], stdout=-1) as process:
        line = process.stdout.readline()
        process.kill()
    assert line.split() == [b"stalled", b"False"]
    with pytest.raises(bioiface.InputError, match=r"not finished.*--resume"):
        bioiface.load_scan(out)
    steps = []
    resumed = small_scan(out, resume=True, progress=lambda *step: steps.append(step), **options)
    assert steps == [(done, 8) for done in range(2, 9)]
    whole = everything(small_scan(tmp_path / "whole", **options))
    assert everything(resumed) == everything(bioiface.load_scan(out)) == whole


def test_scoring_a_scan_folder_points_to_its_own_scores(tmp_path):
    with pytest.raises(bioiface.InputError, match=r"is a scan folder.*report\.html.*--resume"):
        bioiface.score(small_scan(tmp_path).path)


def test_an_interrupted_scan_says_how_to_go_on(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="--resume"):
        small_scan(tmp_path, progress=interrupt)
    assert small_scan(tmp_path, resume=True).trial_count == 48


def test_a_damaged_part_is_named_and_played_again(tmp_path, caplog):
    before = everything(small_scan(tmp_path))
    part = next((tmp_path / "parts").iterdir())
    part.write_bytes(part.read_bytes()[:-40])
    with pytest.raises(bioiface.InputError, match=f"{part.name}: the file is damaged"):
        bioiface.load_scan(tmp_path)
    assert everything(small_scan(tmp_path, resume=True)) == before
    assert "played again" in caplog.text


def test_a_folder_is_never_overwritten_or_mixed(tmp_path):
    small_scan(tmp_path)
    with pytest.raises(bioiface.InputError, match="never overwritten"):
        small_scan(tmp_path)
    with pytest.raises(bioiface.InputError, match="is not empty"):
        small_scan(tmp_path / "parts", resume=True)
    for options, change in [
        ({"cells": 1}, "--cells was None"),
        ({"seed": 2}, "seed was 1"),
        ({"seeds": 2}, "--seeds was 1"),
        ({"vary": {"cell.tau_ms": [20]}}, "--vary was"),
        ({"rig": small_rig(tau_ms=9)}, "cell.tau_ms was 20"),
    ]:
        with pytest.raises(bioiface.InputError, match=change):
            small_scan(tmp_path, resume=True, **options)
    with (
        writing_scan(tmp_path, None, {}, None),
        pytest.raises(bioiface.InputError, match="is writing"),
    ):
        small_scan(tmp_path, resume=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"rows_per_part": 0}, "damaged"),
        ({"vary": 3}, "damaged"),
    ],
)
def test_a_newer_or_damaged_header_is_refused(change, words, tmp_path):
    header = small_scan(tmp_path).path / "sweep.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | change))
    with pytest.raises(bioiface.InputError, match=f"sweep.json: .*{words}"):
        bioiface.load_scan(tmp_path)


def test_the_digest_of_the_code_skips_no_folder(monkeypatch):
    monkeypatch.setattr(work, "_DECIDING_CODE", (*work._DECIDING_CODE, "renamed"))
    with pytest.raises(bioiface.RunError, match="renamed holds no code"):
        work.code_digest.__wrapped__()
