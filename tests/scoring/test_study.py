import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bioiface
from bioiface.cli.results import _grouped
from bioiface.report.verdict import verdict
from tests.support.made_runs import decoder, make_run

SCALES_PA = [2, 4, 8, 16, 32]


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """Four model cells that fire from 4 pA, and four living ones that fire from 16."""
    folder = tmp_path_factory.mktemp("study")
    for kind, low_pa in (("model", 4), ("living", 16)):
        for seed in range(4):
            path, counts = folder / kind / f"cell{seed}", decoder(low_pa, low_pa)
            make_run(path, counts, cell=kind, seed=seed, scales_pa=SCALES_PA, repeats=1)
    return folder


def test_the_cell_is_the_unit(tmp_path):
    good = make_run(tmp_path / "good", repeats=9)
    dead = make_run(tmp_path / "dead", decoder(99), repeats=1, seed=2, scales_pa=[8, 9])
    row = bioiface.score([good, dead]).summary.scales[8]
    assert (row.cells, row.sets, row.accuracy) == (2, 40, 0.5)
    assert row.interval[0] < 0.1 and row.interval[1] > 0.9


def test_multiples_of_the_firing_scale_line_cells_up(cells):
    scores = bioiface.score([cells / "model", cells / "living"])
    assert scores.summary.headline.accuracy == 0.5
    firing_pa = [cell.firing_scale_pa for cell in scores.cells]
    assert firing_pa == pytest.approx(np.repeat([8**0.5, 128**0.5], 4))
    (best,) = [row for row in scores.pooled.multiples if row.accuracy]
    assert (best.cells, best.accuracy, best.low) == (8, 1, pytest.approx(2**0.5))
    assert scores.cells[0].name == "model/cell0"


def test_living_and_model_cells_are_compared_unasked(cells):
    found = bioiface.score([cells / "model", cells / "living"]).to_json()
    assert [group["name"] for group in found["groups"]] == ["model", "living"]
    by_measure = {row["measure"]: row for row in found["comparisons"]}
    assert (by_measure["accuracy"]["difference"], by_measure["accuracy"]["p_value"]) == (0, 1)
    means = found["groups"][0]["means"]
    assert means["firing_scale_pa"] == {"cells": 4, "mean": pytest.approx(8**0.5), "interval": None}
    firing = by_measure["firing_scale_pa"]
    assert firing["difference"] == pytest.approx(128**0.5 - 8**0.5)
    assert (firing["p_value"], firing["p_adjusted"]) == pytest.approx((2 / 70, 6 / 70))


def test_groups_on_the_command_line(cli, cells):
    groups = ["--group", f"wt={cells / 'model'}", "--group", f"ko={cells / 'living/cell0'}"]
    found = json.loads(cli("score", *groups, "--json").stdout)
    assert [cell["group"] for cell in found["cells"]] == ["wt"] * 4 + ["ko"]
    assert "ko vs wt" in cli("score", *groups).stdout
    assert "in no group" in cli("score", *groups, cells / "living/cell1", status=2).stderr
    assert "control=runs/a" in cli("score", "--group", "wt", status=2).stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"task": "xor"}, "task is xor"),
        ({"network": {"nodes": 65}}, "network.nodes is 65"),
        ({"timing": {"tail_s": 0.5}}, "timing.tail_s"),
        ({"memory": {"items": 4, "delay_s": 2.0}}, "memory.delay_s"),
        ({"memory": {"items": 4, "apply_cue": False}}, "apply_cue.*--group"),
        ({"floor_pa": -100.0}, "floor_pa is -100.0 in one and not set"),
    ],
)
def test_other_experiments_are_refused_by_name(cells, tmp_path, changes, cause):
    odd = make_run(tmp_path / "odd", repeats=1, **changes)
    with pytest.raises(bioiface.InputError, match=f"odd: cannot be pooled with .*cell0.*{cause}"):
        bioiface.score([cells / "model", odd])


def test_a_control_may_be_a_group_of_its_own(cells, tmp_path):
    control = make_run(tmp_path / "a", decoder(99), memory={"items": 4, "apply_cue": False})
    scores = bioiface.score({"cued": cells / "model", "uncued": control})
    assert scores.comparisons[0].difference == -1
    assert any("apply_cue" in caution for caution in verdict(scores).cautions)


def test_other_cues_and_unfinished_runs_pool(cells, tmp_path):
    some = make_run(tmp_path / "some", memory={"items": 4, "cues": [2]}, frozen=True)
    empty = make_run(tmp_path / "empty", played=2)
    scores = bioiface.score([cells / "model", some, empty])
    assert (scores.pooled.means["accuracy"].cells, scores.sets_left_out) == (5, 1)
    json.dumps(scores.to_json(), allow_nan=False)


def test_a_cell_cannot_count_twice(cells, tmp_path):
    original = cells / "model/cell1"
    with pytest.raises(bioiface.InputError, match="cell1: is given twice"):
        bioiface.score({"a": cells / "model", "b": original / ".." / "cell1"})
    journal = shutil.copytree(original, tmp_path / "backup") / "journal.jsonl"
    for lines in (None, 7):
        journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:lines]))
        with pytest.raises(bioiface.InputError, match=r"backup: .*cell1, so one is a copy"):
            bioiface.score([cells / "model", tmp_path / "backup"])


@pytest.mark.parametrize("runs", [[], {}, {"wt": []}])
def test_no_runs(runs):
    with pytest.raises(bioiface.InputError, match="Give"):
        bioiface.score(runs)


def test_runs_are_found_at_any_depth(tmp_path):
    for seed, place in enumerate(["c2", "day/slice/c1", "day/slice/deeper/c3"]):
        make_run(tmp_path / place, seed=seed, repeats=1)
    (tmp_path / "day/figures").mkdir()
    assert [cell.name for cell in bioiface.score(tmp_path).cells] == ["c2", "c1", "c3"]
    (tmp_path / "day/slice/c1/run.json").unlink()
    with pytest.raises(bioiface.InputError, match="c1"):
        bioiface.score(tmp_path)


def test_a_groups_name_and_its_folder_may_hold_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("cells/b", "Ca=2/c", "0=d", "d"):
        (tmp_path / folder).mkdir(parents=True)
    found = _grouped(None, ["Mg=0=cells/b", "high=Ca=2/c"])
    assert found == {"Mg=0": [Path("cells/b")], "high": [Path("Ca=2/c")]}
    with pytest.raises(bioiface.InputError, match="more than one way"):
        _grouped(None, ["Mg=0=d"])
