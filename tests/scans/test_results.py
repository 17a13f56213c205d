"""What a scan finds, against runs, the analytic cell and other ways of cutting the work."""

from collections import Counter

import numpy as np
import pytest

import bioiface
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.engines.scheme import columns_of
from bioiface.experiment.runner import Job, play
from bioiface.experiment.session import Observer
from bioiface.scans import checks, work
from bioiface.tasks import network_task
from tests.support.scans import MEMORY, TIMING, everything, small_rig, small_scan

SHARED = {"repeats": 2, "timing": TIMING}
PROTOCOLS = {
    "memory": MEMORY,
    "frozen with a floor": MEMORY | {"frozen": True, "floor_pa": -50.0},
    "quiet": MEMORY | {"targets": "quiet", "repeats": 1, "scales_pa": [14, 24, 50]},
    "update": SHARED
    | {
        "task": "update",
        "scales_pa": [10, 20],
        "network": {"nodes": 128},
        "update": {"items": 4, "sequence": [2, 3], "delay_s": 0.4, "clear_s": 0.3},
    },
    "gate": SHARED | {"task": "gate", "scales_pa": [2, 6], "gate": {"kind": "or", "delay_s": 0.5}},
}


@pytest.mark.parametrize(("name", "model"), [*((n, "lif") for n in PROTOCOLS), ("memory", "adex")])
def test_the_rigs_own_cell_gives_the_spikes_and_scores_of_a_run(name, model, tmp_path):
    protocol, rig = bioiface.load_protocol(PROTOCOLS[name], seed=5), small_rig(model=model)
    run = play(
        Job(bioiface.Plan(protocol), rig, tmp_path / "run", protocol),
        Observer(),
        lambda question: True,
    )
    result = small_scan(tmp_path / "scan", PROTOCOLS[name], rig, seed=5)

    swept = {(t.repeat, t.item, t.patch, t.scale_pa): t for t in result.trials()}
    assert len(swept) == len(run.trials)
    same = []
    for record in run.trials:
        trial = record.trial
        found = swept[trial.repeat, trial.item, trial.patch, trial.scale_pa]
        assert found.lowest_vm_mv == pytest.approx(record.min_vm_mv, abs=0.5)
        if len(record.spike_times_s) == len(found.spike_times_s):
            same += list(np.abs(found.spike_times_s - record.spike_times_s) < 0.5 / rig.rate_hz)
    # A run's DAC rounds the current to 1/8 pA, which moves a few spikes by a sample.
    spikes = sum(len(record.spike_times_s) for record in run.trials)
    assert spikes > 20 and sum(same) > 0.9 * spikes

    ours, theirs = result.to_json(), bioiface.score(run).to_json()
    assert ours["items"] == theirs["items"] and ours["epochs"] == theirs["epochs"]
    for key in ("scale_pa", "sets", "accuracy", "interval", "winner_accuracy", "false_alarm_rate"):
        assert [row[key] for row in ours["scales"]] == [row[key] for row in theirs["scales"]]
    latencies_s = [[row["latency_s"] or 0 for row in of["scales"]] for of in (ours, theirs)]
    assert latencies_s[0] == pytest.approx(latencies_s[1], abs=1e-3)


def test_every_spike_of_a_busy_cell_is_kept_at_the_analytic_interval():
    cell, scales_pa = small_rig(noise_pa=0).cell, np.array([100.0, 250.0, 2000.0])
    windows_s = np.array([[[1.0, 2.0]]])
    batch = work.Batch(columns_of([cell]), scales_pa, np.ones((1, 1, 3), int), windows_s, None, 1e4)
    played = batch.play(np.ones((1, 30_000)))
    silent, *trains = np.split(played.peak_samples / 1e4, np.cumsum(played.spikes)[:-1])
    assert not len(silent) and len(trains[1]) > 700
    for scale, train in enumerate(trains, start=1):
        drive_mv = scales_pa[scale] / 10
        rise_s = 0.02 * np.log(drive_mv / (drive_mv - 20))
        expected_s = np.arange(rise_s, 3.0, rise_s + 0.002)
        assert train == pytest.approx(expected_s + 0.00015, abs=0.001)
        within = train[(train >= 1) & (train < 2)]
        assert played.counts[0, 0, scale, 0] == len(within)
        assert played.latency_s[0, 0, scale, 0] == pytest.approx(within[0] - 1, abs=1e-6)


def test_threads_and_the_size_of_parts_change_nothing(tmp_path, monkeypatch):
    options = {"cells": 5, "seeds": 2, "vary": {"cell.threshold_jump_mv": [0, 4]}}
    one = everything(small_scan(tmp_path / "one", threads=1, **options))
    assert everything(small_scan(tmp_path / "two", threads=2, **options)) == one
    monkeypatch.setattr(checks, "_PART_TRIALS", 40)
    monkeypatch.setattr(work, "_SPIKES_EXPECTED", 2)
    cut = small_scan(tmp_path / "cut", threads=3, **options)
    assert cut.folder.header.rows_per_part == 3
    assert everything(cut) == one


@pytest.mark.parametrize("frozen", [False, True])
def test_waveforms_are_computed_once_for_all_scales_and_cells(frozen, tmp_path, monkeypatch):
    calls, real = [], network_task.set_waveforms
    monkeypatch.setattr(network_task, "set_waveforms", lambda *a: calls.append(1) or real(*a))
    monkeypatch.setattr(checks, "_PART_TRIALS", 24)
    vary = {"cell.tau_ms": [10, 20], "network.phi": [1.54, 1.56]}
    result = small_scan(tmp_path, MEMORY | {"frozen": frozen}, cells=3, vary=vary, threads=2)
    assert result.trial_count == 4 * 3 * 48
    assert len(calls) == 2 * 2 * (1 if frozen else 2)


def test_each_point_and_seed_is_the_scan_of_those_settings(tmp_path):
    vary = {"cell.tau_ms": np.array([30.0, 10.0]), "memory.delay_s": (0.6, 0.4)}
    grid = small_scan(tmp_path / "grid", vary=vary, seeds=2)
    assert [list(point.values.values()) for point in grid.points] == [
        [30, 0.6],
        [30, 0.4],
        [10, 0.6],
        [10, 0.4],
    ]
    protocol = MEMORY | {"memory": MEMORY["memory"] | {"delay_s": 0.4}}
    alone = small_scan(tmp_path / "alone", protocol, small_rig(tau_ms=30), seeds=2)
    assert grid.points[1].summary == alone.best.summary != grid.points[3].summary
    second = small_scan(tmp_path / "second", protocol, small_rig(tau_ms=30), seed=2)
    found = [t for t in grid.trials() if t.values == grid.points[1].values and t.seed == 2]
    assert [t.spike_times_s.tolist() for t in found] == [
        t.spike_times_s.tolist() for t in second.trials()
    ]


def test_a_population_is_scored_with_the_cell_as_the_unit(tmp_path):
    result = small_scan(tmp_path, cells=12, scales_pa=[2, 6, 20], seeds=3)
    wrong, lowest_mv = set(), np.zeros((12, 3))
    for t in result.trials():
        fired = ((t.spike_times_s >= 0.15) & (t.spike_times_s < 0.85)).any()
        at = t.cell - 1, result.scales_pa.index(t.scale_pa)
        lowest_mv[at] = min(lowest_mv[at], t.lowest_vm_mv)
        if fired != (t.item == t.patch):
            wrong.add((at, t.seed, t.repeat, t.item))
    errors = Counter(at for at, *_ in wrong)
    accuracy = np.array([[1 - errors[cell, s] / 12 for s in range(3)] for cell in range(12)])
    document = result.to_json()
    assert np.array([cell["accuracies"] for cell in document["cells"]]) == pytest.approx(accuracy)
    harmed = [row["cells_over_hyperpolarised"] for row in document["scales"]]
    assert harmed == (lowest_mv < -120).sum(axis=0).tolist() and harmed[0] < harmed[2]
    middle = document["scales"][1]
    assert (middle["cells"], middle["sets"]) == (12, 144)
    assert middle["accuracy"] == pytest.approx(accuracy[:, 1].mean())
    across_cells = 2 * 1.96 * accuracy[:, 1].std(ddof=1) / np.sqrt(12)
    assert np.ptp(middle["interval"]) > 0.9 * across_cells > 0.2


def test_no_two_trials_of_a_population_share_their_noise(tmp_path, monkeypatch):
    seeds = []

    def spy(*arguments, **options):
        seeds.extend(options["seeds"].ravel().tolist())
        return simulate_batch(*arguments, **options)

    monkeypatch.setattr(work, "simulate_batch", spy)
    monkeypatch.setattr(work, "_SPIKES_EXPECTED", 500)
    result = small_scan(tmp_path, MEMORY | {"frozen": True}, cells=4, seeds=2)
    assert len(set(seeds)) == len(seeds) == result.trial_count


def test_a_varied_value_is_set_in_every_cell_of_a_population(tmp_path):
    points = small_scan(tmp_path, cells=4, vary={"cell.tau_ms": [7, 33]}).points
    first, second = (point.cells.parameters for point in points)
    assert set(first["tau_ms"]) == {7} and set(second["tau_ms"]) == {33}
    assert first["resistance_mohm"].tolist() == second["resistance_mohm"].tolist()
    assert len(set(first["resistance_mohm"])) == 4


def test_a_varied_preset_keeps_what_the_rig_file_changed(tmp_path):
    vary = {"cell.preset": ["naud-tonic", "brette-rs"]}
    points = small_scan(tmp_path, rig=small_rig(model="adex"), vary=vary).points
    assert [p.cells.parameters["adaptation_jump_pa"][0] for p in points] == [0, 80.5]
    assert [p.cells.parameters["noise_pa"][0] for p in points] == [30, 30]


def test_every_item_stays_cued_when_their_number_varies(tmp_path):
    protocol = MEMORY | {"repeats": 1, "memory": {"items": 3, "cues": [1, 2, 3], "delay_s": 0.3}}
    result = small_scan(tmp_path, protocol, vary={"memory.items": [2, 4]})
    assert [point.summary.headline.sets for point in result.points] == [2, 4]


def test_a_point_out_of_reach_is_reported_and_the_rest_are_scored(tmp_path):
    protocol = MEMORY | {"memory": MEMORY["memory"] | {"delay_s": 1.5}}
    document = small_scan(tmp_path, protocol, vary={"network.phi": [0.1, 1.55]}).to_json()
    lost, kept = document["points"]
    assert "cannot be reached" in lost["problem"] and lost["scales"] == []
    assert kept["problem"] is None and document["scales"] == kept["scales"] != []
    assert (document["trials"], document["sets_not_played"]) == (48, 12)
