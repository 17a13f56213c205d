import json
import re

import pytest

import bioiface
from bioiface.cli.scan import parse_scales, parse_vary
from tests.support.scans import MEMORY, TIMING, command, small_scan


def test_json_has_the_shape_of_score_and_the_folder_reopens(cli, tmp_path):
    done = cli(*command(tmp_path), "--json", cwd=tmp_path)
    document = json.loads(done.stdout)
    fixed = {"scale_pa", "sets", "accuracy", "interval", "winner_accuracy", "hit_rate"}
    assert fixed | {"false_alarm_rate"} <= set(document["scales"][0])
    assert {"item", "scale_pa", "sets", "accuracy"} <= set(document["items"][0])
    assert [row["scale_pa"] for row in document["scales"]] == [4, 14, 24]
    assert document["sets_left_out"] == 0
    (folder,) = tmp_path.glob("scans/protocol-*")
    assert bioiface.load_scan(folder).to_json() == document
    assert folder.name in done.stderr and (folder / "report.html").exists()


def test_a_grid_is_mapped_on_the_console_and_in_one_page(cli, tmp_path):
    protocol = MEMORY | {"notes": "<b>mine</b>", "memory": MEMORY["memory"] | {"delay_s": 1.5}}
    out = tmp_path / "café & co"
    options = ["--cells", 6, "--scales", "2:32:5", "--out", out]
    options += ["--vary", "network.phi=0.1,1.55", "--vary", "floor_pa=none,-20"]
    shown = cli(*command(tmp_path, protocol), *options).stdout
    assert re.search(r"network.phi +floor_pa +2 +4 +8 +16 +32\n", shown)
    assert re.search(r"\n +1.55 +none .*%!\n +1.55 +-20 [^!\n]*\n", shown)
    assert re.search(r"0.1 +none +not played", shown) and "cannot be reached" in shown
    assert shown.replace(str(out), "").isascii()
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:') == page.count("src=") == 5
    assert "cannot be reached" in page and "<b>mine" not in page


@pytest.mark.parametrize(
    ("protocol", "options"),
    [
        ({"task": "xor", "timing": TIMING, "gate": {"delay_s": 0.3}}, {"cells": 1}),
        (MEMORY, {"cells": 2, "scales_pa": [0.01], "vary": {"frozen": [True]}}),
    ],
)
def test_the_smallest_scans_have_a_report(protocol, options, tmp_path):
    small_scan(tmp_path, protocol, **options)
    assert "model cell" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_input_has_status_2(cli, tmp_path):
    assert "closed loop" in cli("scan", "relay", status=2, cwd=tmp_path).stderr
    assert not any(tmp_path.iterdir())


def test_lists_and_ranges():
    assert parse_scales("4, 6.5 8") == [4, 6.5, 8]
    assert parse_scales("1:100:5") == [1, 3.162, 10, 31.62, 100]
    options = ["a=1,2.5", "b = quiet,'random'", "c=true,none", "d=[2,6],[1]"]
    expected = {"a": [1, 2.5], "b": ["quiet", "random"], "c": [True, None], "d": [[2, 6], [1]]}
    assert parse_vary(options) == expected


@pytest.mark.parametrize("text", ["4;6", "4pA", "0:8:3", "8:4:3", "4:8", "4:8:1", "1:2:999999999"])
def test_bad_scales_are_refused(text):
    with pytest.raises(bioiface.InputError, match="LOW:HIGH:COUNT"):
        parse_scales(text)


@pytest.mark.parametrize("options", [["a"], ["=1"], ["a=1,5;1,6"], ["a=[1"], ["a=1", "a=2"]])
def test_bad_values_are_refused(options):
    with pytest.raises(bioiface.InputError, match="--vary"):
        parse_vary(options)


def test_sweep_is_another_name_with_a_folder_of_its_own(cli, tmp_path):
    done = cli("sweep", *command(tmp_path)[1:], "--json", cwd=tmp_path)
    (folder,) = tmp_path.glob("sweeps/protocol-*")
    assert bioiface.load_sweep(folder).to_json() == json.loads(done.stdout)
