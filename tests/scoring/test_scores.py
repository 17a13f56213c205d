import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bioiface
from bioiface.report.verdict import verdict
from bioiface.scoring.sets import Collected, as_sets, is_right
from bioiface.store.records import Decision, Handover
from tests.support.made_runs import LATENCY_S, decoder, make_run, rejected

SMALL = {"network": {"nodes": 64}}


def scored(runs):
    return json.loads(json.dumps(bioiface.score(runs).to_json(), allow_nan=False))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "a"
    return make_run(path, decoder(6, 10), scales_pa=[4, 6, 10, 20], repeats=3)


def test_scores_by_scale_and_item(run):
    found = scored(run)
    keys = ("scale_pa", "sets", "accuracy", "winner_accuracy", "hit_rate", "false_alarm_rate")
    assert [[row[key] for key in keys] for row in found["scales"]] == [
        [4, 12, 0, 0, 0, 0],
        [6, 12, 1, 1, 1, 0],
        [10, 12, 1, 1, 1, 0],
        [20, 12, 0, 1, 1, 1],
    ]
    assert [row["latency_s"] for row in found["scales"]] == [None, *[LATENCY_S] * 3]
    assert [row["information_bits"] for row in found["scales"]] == [0, 2, 2, 2]
    assert {(r["item"], r["sets"]) for r in found["items"]} == {(1, 3), (2, 3), (3, 3), (4, 3)}
    assert (found["window"]["low_pa"], found["window"]["high_pa"]) == (6, 10)
    assert found["chance"]["accuracy"] == pytest.approx(0.25)
    assert found["chance"]["p_value"] < 0.001
    assert found == bioiface.score(bioiface.load_run(run)).to_json()


def test_scoring_needs_no_traces_and_no_heavy_library(run, tmp_path):
    shutil.copytree(run, tmp_path / "bare", ignore=shutil.ignore_patterns("*.npz"))
    script = (
        "import sys, bioiface; print(bioiface.score(sys.argv[1]).summary.overall.sets, "
        "{'elephant', 'neo', 'matplotlib', 'numba', 'brian2', 'scipy.stats'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, tmp_path / "bare"]
    assert subprocess.check_output(command, text=True).strip() == "48 set()"


@pytest.mark.parametrize("task", ["memory", "update", "xor"])
def test_a_set_is_right_when_all_its_trials_are(tmp_path, task):
    rng = np.random.default_rng(1)

    def counts(trial):
        return [w.should_fire ^ (rng.random() < 0.05) for w in trial.slot.windows]

    path = make_run(
        tmp_path / "a", counts, task=task, repeats=2 if task == "memory" else 12, **SMALL
    )
    collected = Collected(bioiface.load_run(path))
    expected = [is_right(*records) for records in collected.whole]
    assert as_sets([collected]).right.tolist() == expected
    assert 0 < scored(path)["overall"]["accuracy"] == pytest.approx(np.mean(expected)) != 1


def test_spikes_outside_the_window_do_not_count(tmp_path):
    def edit(record):
        timeline = record.trial.timeline
        spikes_s = (timeline.inputs_s[0] - 0.001, *record.spike_times_s, timeline.stop_s)
        return [replace(record, spike_times_s=spikes_s)]

    assert scored(make_run(tmp_path / "a", edit=edit))["overall"]["accuracy"] == 1


def test_sets_left_out_and_sets_not_played(tmp_path):
    def edit(record):
        attempts = {1: [rejected(record)], 5: [rejected(record), record], 9: []}
        attempts[13] = [replace(record, trial=replace(record.trial, scale_pa=9.0))]
        return attempts.get(record.trial.number, [record])

    found = scored(make_run(tmp_path / "a", played=22, edit=edit))
    assert (found["overall"]["sets"], found["sets_left_out"], found["sets_not_played"]) == (2, 4, 2)


@pytest.mark.parametrize(
    ("options", "tone", "title"),
    [
        ({"played": 0}, "unknown", "No whole set"),
        ({"played": 3}, "unknown", "No whole set"),
        ({"played": 4}, "unknown", "cannot rule out chance"),
        ({"repeats": 1}, "fair", "too little evidence"),
        ({"repeats": 4}, "good", "decoded the task"),
        ({"repeats": 4, "frozen": True}, "fair", "too little evidence"),
        ({"counts": decoder(0, 1)}, "fair", "picked the winner better than chance"),
        ({"counts": decoder(99)}, "poor", "never fired"),
        ({"counts": lambda trial: [trial.patch == 2]}, "poor", "did not decode"),
        ({"counts": lambda t: [t.patch == t.item and t.set > 1]}, "fair", "under 95%"),
    ],
)
def test_the_verdict_claims_no_more_than_the_sets_show(tmp_path, options, tone, title):
    path = make_run(tmp_path / "a", **options)
    found = verdict(bioiface.score(path))
    assert (found.tone, title in found.title) == (tone, True)
    assert (
        scored(path)["cells"][0]["sets"]
        == options.get("played", 16 * options.get("repeats", 2)) // 4
    )


def test_update_is_scored_in_each_epoch(tmp_path):
    def counts(trial):
        return [2 * (trial.patch == 2), 2 * (trial.patch == 6), trial.patch == 6]

    found = scored(make_run(tmp_path / "a", counts, task="update", repeats=2, **SMALL))
    assert [(r["item"], r["accuracy"]) for r in found["epochs"]] == [(2, 1), (6, 1), (0, 0)]
    assert (found["overall"]["accuracy"], found["overall"]["winner_accuracy"]) == (0, 1)


def test_relay_controls_are_scored_apart(tmp_path):
    def counts(trial):
        return [1, 0, 0, 0] if trial.control else [1, 1, 1, 0]

    def edit(record):
        return [replace(record, handovers=(Handover(1.0, 1.002),) * (not record.trial.control))]

    found = scored(make_run(tmp_path / "a", counts, edit=edit, task="relay", repeats=5, **SMALL))
    assert [(row["sets"], row["accuracy"]) for row in found["scales"]] == [(5, 1)]
    assert (found["control"]["sets"], found["control"]["accuracy"]) == (5, 0)
    assert found["chance"]["p_value"] == pytest.approx(1 / 252)
    assert found["handovers"]["median_s"] == pytest.approx(0.002)


def test_automatic_scales_lead_with_all_sets_and_follow_the_firing_scale(tmp_path):
    def edit(record):
        return [replace(record, trial=replace(record.trial, scale_pa=6.0 * record.trial.set))]

    notes = [Decision(24.0 * n, "set", "", {"firing_scale_pa": 4.0 * (n + 1)}) for n in range(8)]
    path = make_run(
        tmp_path / "a",
        lambda t: [t.patch == t.item and t.set > 2],
        edit=edit,
        entries=notes,
        scales_pa="auto",
    )
    found = scored(path)
    assert found["best_scale_pa"] is found["window"] is None
    assert found["cells"][0]["accuracy"] == found["overall"]["accuracy"] == 0.75
    assert [(row["sets"], row["low"] < 1.5 < row["high"]) for row in found["multiples"]] == [
        (8, True)
    ]


def test_a_run_with_no_right_answer_is_refused(tmp_path):
    path = make_run(tmp_path / "a", task="controller", repeats=1)
    with pytest.raises(bioiface.InputError, match="no right answer"):
        bioiface.score(path)


def test_score_command(cli, run):
    assert json.loads(cli("score", run, "--json").stdout) == scored(run)
    text = cli("score", run).stdout
    assert text.isascii()
    assert "from 6 to 10 pA" in text
    assert "no such run" in cli("score", run / "b", status=2).stderr


@pytest.mark.parametrize(("frozen", "targets"), [(False, 12), (True, 4)])
def test_the_target_is_the_unit(tmp_path, frozen, targets):
    found = scored(make_run(tmp_path / "a", scales_pa=[6, 8], repeats=3, frozen=frozen))
    expected = list(stats.binomtest(targets, targets).proportion_ci(method="wilson"))
    for row in (found["overall"], *found["scales"]):
        assert (row["targets"], row["interval"]) == (targets, pytest.approx(expected))


def test_bits_per_minute(tmp_path):
    # 8 right sets of 2 bits. Trials start 6 s apart, and last 5.25 s.
    found = scored(make_run(tmp_path / "a"))["overall"]["bits_per_minute"]
    assert found == pytest.approx(16 / ((31 * 6 + 5.25) / 60))
    assert scored(make_run(tmp_path / "dead", decoder(99)))["overall"]["bits_per_minute"] == 0


def test_scores_as_tables(run):
    scores = bioiface.score(run)
    frame = scores.to_dataframe()
    assert frame[["scale_pa", "accuracy"]].values.tolist() == [[4, 0], [6, 1], [10, 1], [20, 0]]
    assert frame.interval_low[1] == scores.summary.scales[6].interval[0]
    assert frame.latency_s.isna().tolist() == [True, False, False, False]
    assert scores.to_dataframe("cells").window_high_pa.tolist() == [10]
    assert scores.to_dataframe("control").empty
    assert "48 sets, accuracy 100.0%" in repr(scores)
    assert "<th>winner_accuracy</th>" in scores._repr_html_()
    with pytest.raises(bioiface.InputError, match="Choose one of scales"):
        scores.to_dataframe("scale")
