import csv
import json
import re
import time

import numpy as np
import pytest
from scipy import stats

import bioiface
from bioiface.experiment.session import Observer
from bioiface.report.remarks import note_blocks
from bioiface.report.verdict import verdict
from bioiface.scoring.paired import sign_flip_p
from tests.support import live_rig, small
from tests.support.made_runs import decoder, make_run


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_notes_and_rejections_reach_every_output_and_rewrite_nothing(tmp_path):
    from pynwb import NWBHDF5IO, validate

    run = small.played(tmp_path / "run")
    before = {path: path.read_bytes() for path in run.path.rglob("*") if path.is_file()}
    small.command("note", run.path, "=5 µM <b>TTX</b>", "--trial", 5)
    small.command("reject", run.path, "2-3", "--reason", "a <knock>")
    small.command("reject", run.path, 3, "--undo")
    assert all(path.read_bytes() == content for path, content in before.items())

    page = bioiface.write_report(run.path).read_text(encoding="utf-8")
    assert "=5 µM &lt;b&gt;TTX" in page and "a &lt;knock&gt;" in page and "trial 3 restored" in page
    assert "Rejected by hand: 1 sweep." in page
    bioiface.export_csv(run.path, tmp_path / "trials.csv")
    trials = rows(tmp_path / "trials.csv")
    assert [row["rejected_by_hand"] for row in trials] == list("01000000")
    assert [row["notes_before"] for row in trials] == [""] * 4 + ["'=5 µM <b>TTX</b>"] * 4
    bioiface.export_csv(run.path, tmp_path / "notes.csv", table="notes")
    kinds = [row["kind"] for row in rows(tmp_path / "notes.csv")]
    assert kinds == ["note", "rejected", "rejected", "restored"]
    bioiface.export_nwb(run.path, tmp_path / "run.nwb")
    assert not validate(path=tmp_path / "run.nwb")
    with NWBHDF5IO(tmp_path / "run.nwb") as file:
        nwb = file.read()
        assert "=5 µM <b>TTX</b>" in nwb.notes
        assert list(nwb.invalid_times["findings"][:]) == ["Rejected by hand: a <knock>"]
        assert nwb.trials["rejected_by_hand"][:].sum() == 1


def test_the_verdict_gives_the_score_without_the_rejections(tmp_path):
    right, silent = decoder(), decoder(low_pa=100)
    make_run(tmp_path, lambda trial: (silent if trial.set == 1 else right)(trial), repeats=2)
    honest = bioiface.score(tmp_path).cells[0]
    bioiface.reject(tmp_path, 1, "it was wrong")
    scores = bioiface.score(tmp_path)
    assert scores.cells[0].accuracy == 1 > honest.accuracy
    found = re.search(r"Without that, accuracy is ([\d.]+)%, over (\d+) sets", str(verdict(scores)))
    assert (float(found[1]), int(found[2])) == (
        pytest.approx(100 * honest.accuracy, abs=0.5),
        honest.sets,
    )


def test_a_run_takes_notes_and_rejections_while_it_plays(tmp_path):
    class Patcher(Observer):
        def recorded(self, entry, sweep):
            if entry.entry == "trial" and entry.trial.number == 2:
                bioiface.note(tmp_path, "drug on")
                bioiface.reject(tmp_path, 1, "a knock")

    began = time.time()
    with live_rig.without_waiting():
        run = small.played(tmp_path, live_rig.SETS_OF_TWO, live_rig.bench(), observer=Patcher())
    assert run.ending.status == "complete"
    assert [record.trial.number for record in run.trials if record.rejected] == [1]
    assert began <= run.header.started_at.timestamp() + run.notes[0].at_s <= time.time()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda run: bioiface.reject(run, [1, 999], "x"), "holds no trial 999"),
        (lambda run: bioiface.reject(run, 1), "give the reason"),
        (lambda run: bioiface.reject(run, 1, undo=True), "none of these was rejected by hand"),
        (lambda run: bioiface.note(run, " "), "give the note"),
        (lambda run: bioiface.note(run, "x", at_s=1, trial=1), "not both"),
        (lambda run: bioiface.before_and_after(run, "drug"), "it has no such note"),
    ],
)
def test_a_refusal_changes_nothing(tmp_path, call, cause):
    make_run(tmp_path)
    with pytest.raises(bioiface.InputError, match=cause):
        call(tmp_path)
    assert not bioiface.load_run(tmp_path).remarks


def test_a_note_splits_each_cell_for_a_paired_comparison(tmp_path):
    right, silent, after = decoder(), decoder(low_pa=100), []
    for cell in range(6):
        lost = range(9, 10 + cell % 3)

        def counts(trial, lost=lost):
            return (silent if trial.set in lost else right)(trial)

        make_run(tmp_path / f"c{cell}", counts, repeats=4, seed=cell, memory={"cues": [1, 2, 3, 4]})
        run = bioiface.load_run(tmp_path / f"c{cell}")
        first = next(record.trial.number for record in run.trials if record.trial.set == 9)
        bioiface.note(run, "Drug on, 5 µM", trial=first)
        after.append(1 - len(lost) / 8)
    found = json.loads(small.command("score", tmp_path, "--split", "drug on", "--json"))
    change = found["changes"][0]
    assert (change["measure"], change["cells"], change["before"]) == ("accuracy", 6, 1)
    assert change["after"] == pytest.approx(np.mean(after))
    assert change["interval"] == pytest.approx(
        stats.ttest_rel(after, [1] * 6).confidence_interval()
    )
    assert change["p_value"] == 2 / 2**6
    *_, changes, cells, _, _ = note_blocks(bioiface.score(tmp_path))
    assert (
        "Drug on, 5 µM" in changes.caption and changes.rows[0][4] == f"{100 * np.mean(after):.1f}"
    )
    _, own, _ = note_blocks(bioiface.score(tmp_path / "c0"))
    assert own.rows[0] == cells.rows[0] == ["c0", "accuracy (%)", "100.0", "87.5", "8 and 8"]


def test_the_sign_flip_test_is_scipys():
    differences = np.random.default_rng(0).normal(0.5, 1, 9)
    expected = stats.permutation_test((differences,), np.mean, permutation_type="samples").pvalue
    assert sign_flip_p(differences) == pytest.approx(expected)
