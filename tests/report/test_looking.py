import csv
import re
from datetime import datetime

import numpy as np
import pytest

import bioiface
from tests.support import small


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return small.played(tmp_path_factory.mktemp("looking") / "a")


def test_a_trial_is_drawn_sample_for_sample(run):
    current, vm = bioiface.plot_trial(run, 3).axes
    assert np.array_equal(vm.lines[0].get_ydata(), run.sweep(3).vm_mv)
    assert np.array_equal(current.lines[0].get_ydata(), run.sweep(3).current_pa)
    assert bioiface.plot_trial(run, 3, from_s=0.5, to_s=0.6).axes[1].get_xlim() == (0.5, 0.6)
    with pytest.raises(bioiface.InputError, match="Its trials go from 1 to 8"):
        bioiface.plot_trial(run, 9)


def test_plot_writes_a_new_file_of_a_known_kind(run, tmp_path):
    small.command("plot", run.path, "--trial", 3, "--out", tmp_path / "t.PDF")
    assert (tmp_path / "t.PDF").read_bytes().startswith(b"%PDF")
    for name in ("t.PDF", "t.docx"):
        with pytest.raises(bioiface.InputError):
            small.command("plot", run.path, "--trial", 3, "--out", tmp_path / name)


def test_the_report_holds_every_trial_with_its_extremes(run):
    page = bioiface.write_report(run).read_text(encoding="utf-8")
    paths = re.findall(r'class="vm" d="M0 ([^"]+)"', page)
    top, bottom = map(
        float, re.search(r">(-?\d+)</span><span>mV</span><span>(-?\d+)", page).groups()
    )
    assert len(paths) == page.count('type="radio"') == 8
    for record, path in zip(run.trials, paths, strict=True):
        heights = np.cumsum([int(move) for move in re.split("v|l1 ", path)])
        drawn_mv, vm_mv = top - heights * (top - bottom) / 400, run.sweep(record).vm_mv
        assert (drawn_mv.min(), drawn_mv.max()) == pytest.approx(
            (vm_mv.min(), vm_mv.max()), abs=0.5
        )


def test_several_runs_make_one_table_with_clock_times_and_properties(run, tmp_path):
    protocol = {"task": "steps", "steps": {"amplitudes_pa": [-50, 190, 210]}}
    steps = small.played(tmp_path / "b", protocol)
    small.command("export", run.path, steps.path, "--csv", tmp_path / "all.csv")
    trials = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert [(row["run"], row["task"]) for row in trials] == [("a", "memory")] * 8 + [
        ("b", "steps")
    ] * 3
    since = datetime.fromisoformat(trials[-1]["clock_time"]) - steps.header.started_at
    assert since.total_seconds() == pytest.approx(steps.trials[-1].start_s, abs=0.002)
    assert float(trials[-1]["cell_rheobase_pa"]) == 210
    cells = bioiface.to_dataframe([run, steps], "runs").set_index("run")
    assert cells.loc["b", "cell_input_resistance_mohm"] == pytest.approx(100, rel=0.05)
    assert cells["cell_rest_mv"].tolist() == pytest.approx([-70, -70], abs=0.5)
    with pytest.raises(bioiface.InputError):
        small.command("export", run.path, steps.path, "--nwb", tmp_path / "all.nwb")


def test_trials_sketched_during_a_run_are_drawn_as_they_are_from_its_files(tmp_path):
    def paths():
        page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
        return re.findall(r' d="(M0 [^"]+)"', page)

    played = bioiface.run(small.protocol_values(), "lif", tmp_path / "run")
    sketched = paths()
    bioiface.write_report(played)
    assert sketched == paths()
    assert len(sketched) == 2 * len(played.trials)
