import csv
import shutil

import numpy as np
import pytest
from pynwb import NWBHDF5IO, validate

import bioiface
from bioiface import InputError, RigError
from bioiface.experiment.session import Observer
from bioiface.report.tables import response_tables
from tests.support import small

MODES = pytest.mark.parametrize("decoders", ["each", "shared"])
LOST = {"drift": {"lost_after_s": 40.0}}


def protocol(decoders, **changes):
    values = {"scales_pa": "auto", "repeats": 3, "floor_pa": 0, "decoders": decoders}
    return small.protocol_values(**values | changes)


def pair(name="lif-8", first=None, second=None):
    tables = small.rig_values(name)["electrodes"][:2]
    return small.rig(name, electrodes=list(map(small.merged, tables, (first or {}, second or {}))))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pairs")
    return {d: bioiface.run(protocol(d), pair(), folder / d) for d in ("each", "shared")}


def test_each_cell_hears_every_trial_at_once_and_is_scored_by_itself(runs):
    run = runs["each"]
    first, second = (run.of_electrode(number).trials for number in (1, 2))
    assert [(r.trial.number, r.start_s) for r in first] == [
        (r.trial.number, r.start_s) for r in second
    ]
    assert len(first) == run.header.planned_trials == 12
    # The second cell's rheobase is 80 pA, against 200.
    assert 0.3 < second[0].trial.scale_pa / first[0].trial.scale_pa < 0.7
    cells = bioiface.score(run).to_json()["cells"]
    assert [(c["name"], c["sets"], c["accuracy"]) for c in cells] == [
        ("each, cell 1", 3, 1),
        ("each, cell 2", 3, 1),
    ]
    pages = sorted(page.name for page in run.path.glob("*.html"))
    assert pages == ["report-cell-1.html", "report-cell-2.html", "report.html"]
    with pytest.raises(InputError, match="each of its 2 cells has a trial 1"):
        run.sweep(1)


def test_shared_cells_keep_their_patches_and_halve_the_sweeps(runs):
    run = runs["shared"]
    assert {(r.trial.patch, r.electrode) for r in run.trials} == {(1, 1), (2, 2), (3, 1), (4, 2)}
    assert (len(run.trials), len({record.start_s for record in run.trials})) == (12, 6)
    overall = bioiface.score(run).to_json()["overall"]
    assert (overall["sets"], overall["accuracy"]) == (3, 1)
    assert "The group of 2 model cells" in (run.path / "report.html").read_text(encoding="utf-8")
    each_s, shared_s = (bioiface.check(protocol(d), pair()) for d in ("each", "shared"))
    assert shared_s.duration_s - shared_s.calibration_s == pytest.approx(
        (each_s.duration_s - each_s.calibration_s) / 2
    )


def test_a_study_counts_every_cell_of_a_run(runs, tmp_path):
    alone = small.played(tmp_path / "alone", protocol("each"))
    assert len(bioiface.score([runs["each"].path, alone.path]).cells) == 3
    with pytest.raises(InputError, match="given twice"):
        bioiface.score([runs["each"], runs["each"].of_electrode(2)])


@MODES
def test_each_cells_data_reads_back_under_its_own_electrode(runs, decoders, tmp_path):
    run, path = runs[decoders], tmp_path / "pair.nwb"
    details = {"cell": {"location": "PFC"}, "electrodes": [{"id": "a"}, {"id": "b"}]}
    bioiface.export_nwb(run, path, details=small.saved(tmp_path / "details.toml", details))
    assert not validate(path=path)
    with NWBHDF5IO(path) as file:
        nwb = file.read()
        table = nwb.intracellular_recordings
        for number, name in ((1, "a"), (2, "b")):
            cell, electrode = (
                run.of_electrode(number),
                nwb.icephys_electrodes[f"electrode_{number}"],
            )
            assert (electrode.cell_id, electrode.location) == (name, "PFC")
            rows = [
                row
                for row in range(len(table))
                if table["electrodes"]["electrode"][row] is electrode and table["trial"][row]
            ]
            for row, record in zip(rows, cell.attempts, strict=True):
                vm = table["responses"]["response"][row].timeseries
                current = table["stimuli"]["stimulus"][row].timeseries
                assert vm.electrode is current.electrode is electrode
                np.testing.assert_array_equal(vm.data[:], run.sweep(record).vm_mv)
                np.testing.assert_array_equal(current.data[:], run.sweep(record).current_pa)
            spikes = sum(len(record.spike_times_s) for record in cell.attempts)
            assert len(nwb.units["spike_times"][number - 1]) == spikes
    bioiface.export_csv(run, tmp_path / "pair.csv")
    with (tmp_path / "pair.csv").open() as file:
        rows = [(int(r["trial"]), int(r["electrode"]), r["scored"]) for r in csv.DictReader(file)]
    assert rows == [(record.trial.number, record.electrode, "1") for record in run.trials]
    electrodes = [segment.annotations["electrode"] for segment in run.to_neo(lazy=True).segments]
    assert electrodes == [record.electrode for record in run.trials]


def test_one_cells_part_of_a_run_stands_for_that_cell_alone(runs, tmp_path):
    run = bioiface.load_run(shutil.copytree(runs["each"].path, tmp_path / "run"))
    second, together = run.of_electrode(2), (run.path / "report.html").read_bytes()
    bioiface.reject(second, 3, "a knock")
    rejected = [r for r in bioiface.load_run(run.path).trials if r.rejected]
    assert [(record.trial.number, record.electrode) for record in rejected] == [(3, 2)]
    rests_mv = bioiface.plot_health(second).axes[0].lines[0].get_ydata()
    assert list(rests_mv) == [record.rest_mv for record in second.attempts]
    assert bioiface.write_report(second).name == "report-cell-2.html"
    assert (run.path / "report.html").read_bytes() == together
    bioiface.note(run, "perfusion stopped")
    page = bioiface.write_report(run.path).read_text(encoding="utf-8")
    assert "perfusion stopped" in page and "trial 3 of cell 2 rejected" in page


def test_losing_one_of_two_sharing_cells_is_no_change_after_a_note(tmp_path):
    rig = pair(first=LOST, second={"cell": {"rest_mv": -75.0}})
    run = small.played(tmp_path / "run", protocol("shared", repeats=12), rig)
    rests_mv = [cell.trials[0].rest_mv for cell in run.cells]
    assert abs(rests_mv[0] - rests_mv[1]) > 4
    bioiface.note(run, "drug on", at_s=40)
    changes = {c.measure: c for c in bioiface.before_and_after(run.path, "drug on").changes}
    assert changes["rest_mv"].difference == pytest.approx(0, abs=0.5)
    assert changes["input_resistance_mohm"].after == pytest.approx(
        changes["input_resistance_mohm"].before, rel=0.05
    )


def test_groups_with_no_right_answer_each_get_their_own_firing(tmp_path):
    steps = {"task": "steps", "steps": {"amplitudes_pa": [150]}}
    run = small.played(tmp_path / "run", steps, pair())
    silent, firing = (len(cell.trials[0].spike_times_s) for cell in run.cells)
    assert firing > silent == 0
    scores = bioiface.score(dict(zip("ab", run.cells, strict=True)))
    assert [float(table.rows[0][3]) for table in response_tables(scores)] == [0, firing]
    frame = scores.to_dataframe("responses")
    assert frame[["group", "spikes"]].to_numpy().tolist() == [["a", 0], ["b", firing]]
    often = small.played(tmp_path / "often", steps | {"repeats": 3})
    (response,) = bioiface.score([run.cells[1], often]).responses
    (alone,) = bioiface.score(often).responses
    assert (response.trials, response.spikes) == (4, (firing + alone.spikes) / 2)


def test_one_cells_details_are_not_given_to_two(runs, tmp_path):
    details = small.saved(tmp_path / "details.toml", {"cell": {"id": "a"}})
    with pytest.raises(InputError, match=r"cell\.id is of one cell, and the run has 2"):
        bioiface.export_nwb(runs["each"], tmp_path / "pair.nwb", details=details)


@MODES
def test_a_lost_cell_is_dropped_and_the_other_goes_on(decoders, tmp_path):
    run = small.played(tmp_path / "run", protocol(decoders, repeats=12), pair(first=LOST))
    lost, kept = run.cells
    assert (run.ending.status, lost.ending.status) == ("complete", "failed")
    assert max(record.start_s for record in kept.trials) > lost.decisions[-1].at_s > 40
    assert all(record.rejected for record in lost.trials if record.start_s >= 40)
    assert {record.trial.patch for record in kept.trials if record.trial.set == 12} == {1, 2, 3, 4}
    cells = bioiface.score(run).cells
    assert {cell.accuracy for cell in cells} == {1}
    assert cells[-1].sets == 12 if decoders == "each" else 10 <= cells[0].sets < 12


def test_the_run_fails_once_every_cell_is_lost(tmp_path):
    with pytest.raises(RigError, match="failed its check"):
        small.played(tmp_path / "run", protocol("each", repeats=12), pair(first=LOST, second=LOST))
    assert [cell.ending.status for cell in bioiface.load_run(tmp_path / "run").cells] == [
        "failed"
    ] * 2


@MODES
def test_a_stop_keeps_both_sweeps_and_a_resume_gives_the_same_run(runs, decoders, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "run", protocol(decoders), pair(), observer=small.StopAfter(3))
    assert len(bioiface.load_run(tmp_path / "run").trials) == 4
    resumed = small.played(tmp_path / "run", protocol(decoders), pair(), resume=True)
    small.assert_same_data(resumed, runs[decoders])


def test_an_error_after_one_cells_sweep_keeps_the_others(tmp_path):
    class Failing(Observer):
        def recorded(self, entry, sweep):
            if (entry.entry, entry.electrode) == ("trial", 1):
                raise OSError("the terminal has gone")

    with pytest.raises(Exception, match="the terminal has gone"):
        small.played(tmp_path / "run", settings=pair(), observer=Failing())
    assert [record.electrode for record in bioiface.load_run(tmp_path / "run").trials] == [1, 2]


def test_what_several_cells_cannot_play_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"lif-8: a scan.* is for one cell"):
        bioiface.scan("memory", "lif-8", tmp_path / "scan")
    with pytest.raises(InputError, match="a relay is for one cell, and this rig has 8"):
        bioiface.check("relay", "lif-8")
    with pytest.raises(InputError, match="steps has no answer for cells to share"):
        bioiface.check({"task": "steps", "decoders": "shared"}, pair())
    with pytest.raises(InputError, match="for cell 2 at a scale of 9 pA"):
        bioiface.check(small.protocol_values(), pair(second={"limits": {"max_current_pa": 200}}))


def test_rig_test_names_the_cell_at_fault():
    result = bioiface.check_rig(pair(second={"cell_check": {"max_resistance_mohm": 150}}))
    resistances = [own.response.input_resistance_mohm for own in result.electrodes]
    assert resistances == pytest.approx([100, 200], rel=0.2)
    assert [problem[:7] for problem in result.problems] == ["cell 2:"]


@small.needs_ni
@pytest.mark.parametrize(
    ("fault", "faulty"), [("lost-seal", 1), ("voltage-clamp", 2), ("command-times-five", 2)]
)
def test_a_fault_at_one_electrode_zeroes_it_for_good(fault, faulty, tmp_path):
    logs = [tmp_path / f"{number}.log" for number in (1, 2)]
    tables = [{"emulator": {"output_log": str(log)}} for log in logs]
    tables[faulty - 1]["emulator"] |= {"fault": fault, "fault_after_s": 3.5}
    values = small.protocol_values(scales_pa=[7], floor_pa=0)
    run = small.played(tmp_path / "run", values, pair("ni-emulated-pair", *tables))
    lost, kept = run.of_electrode(faulty), run.of_electrode(3 - faulty)
    assert (lost.ending.status, kept.ending.status) == ("failed", "complete")
    assert [record.rejected for record in kept.trials] == [False] * 4
    assert bioiface.score(lost).cells[0].sets == 0
    ends = [log.read_text().splitlines()[-1].split() for log in logs]
    assert [float(pa) for _, pa in ends] == [0, 0]
    assert float(ends[faulty - 1][0]) < run.header.started_at.timestamp() + kept.trials[-1].start_s

    mended = small.played(tmp_path / "run", values, pair("ni-emulated-pair"), resume=True)
    assert [cell.sets for cell in bioiface.score(mended).cells] == [1, 1]
    assert mended.of_electrode(3 - faulty).attempts == kept.attempts


@small.needs_ni
def test_a_dead_telegraph_stops_only_its_own_cell():
    first = {"board": {"gain_telegraph_channel": "ai4"}}
    # No Axopatch has this gain, so the emulated telegraph gives 0 V.
    second = {
        "board": {"command_channel": "ao1", "vm_channel": "ai1", "gain_telegraph_channel": "ai5"},
        "amplifier": {"vm_output_mv_per_mv": 7},
    }
    values = small.rig_values("ni-emulated") | {"board": {}, "electrodes": [first, second]}
    pulse = bioiface.Stimulus(np.repeat([-20.0, 0.0], 100))
    with bioiface.open_rig(values) as rig:
        with pytest.raises(RigError, match=r"not played.* gain telegraph on ai5") as refusal:
            rig.play_together([pulse, pulse])
        assert refusal.value.electrode == 2
        played, idle = rig.play_together([pulse, None])
    assert (len(played.sweep.vm_mv), idle) == (200, None)
