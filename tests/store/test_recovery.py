import json
import shutil
from pathlib import Path

import pytest
from pynwb import NWBHDF5IO

import bioiface
from bioiface.base.errors import InputError, RunError
from bioiface.report.verdict import verdict
from tests.support import small
from tests.support.live_rig import SETS_OF_TWO, bench, recorded
from tests.support.made_runs import make_run

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("sound") / "run")


@pytest.fixture(params=[1, 2], ids=["version 1", "version 2"])
def either(request, sound, tmp_path):
    return shutil.copytree(DATA / "run-v1" if request.param == 1 else sound.path, tmp_path / "run")


def sweeps(folder):
    return {path: path.read_bytes() for path in folder.glob("*/*.npz")}


def swap(one, other):
    content = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(content)


def test_a_sound_run_needs_nothing(either):
    before = bioiface.load_run(either)
    assert (before.losses, bioiface.recover(either)) == ([], [])
    assert bioiface.load_run(either).entries == before.entries


def test_a_lost_journal_is_noticed_and_put_back(either):
    before, stored = bioiface.load_run(either), sweeps(either)
    (either / "journal.jsonl").unlink()
    assert "`bioiface recover`" in bioiface.load_run(either).losses[0]
    small.command("recover", either)
    after = bioiface.load_run(either)
    assert (after.losses, sweeps(either), len(after.probes)) == ([], stored, len(before.probes))
    for ours, theirs in zip(after.trials, before.trials, strict=True):
        assert (ours.trial, ours.spike_times_s) == (theirs.trial, theirs.spike_times_s)
    # Version 1 has no spare lines, and says what it had to estimate.
    added = [decision.action for decision in after.decisions if decision not in before.decisions]
    assert added == (["recover"] if after.header.format_version == 1 else [])


@pytest.mark.parametrize("rig", [bench, small.rig])
@pytest.mark.parametrize("lost", [["journal.jsonl"], ["journal.jsonl", "spare.jsonl"]])
def test_a_resume_takes_back_what_the_journal_lost(tmp_path, rig, lost):
    before = recorded(tmp_path, rig(), stop_after=2)
    stored = sweeps(tmp_path)
    for name in lost:
        (tmp_path / name).unlink()
    after = recorded(tmp_path, rig(), resume=True)
    assert stored.items() <= sweeps(tmp_path).items()
    assert [r.checksum for r in after.attempts[:2]] == [r.checksum for r in before.attempts]
    assert (len(after.attempts), after.losses) == (4, [])


def test_a_sweep_that_fits_no_trial_is_neither_overwritten_nor_scored(tmp_path, sound):
    recorded(tmp_path, small.rig(), stop_after=2)
    stranger = sound.path.joinpath(sound.probes[0].file).read_bytes()
    (tmp_path / "trials/000003.npz").write_bytes(stranger)
    run = recorded(tmp_path, small.rig(), resume=True)
    assert (run.trials[2].file, run.strays) == ("trials/000003-2.npz", ["trials/000003.npz"])
    assert "fits no trial" in bioiface.recover(run)[0]
    assert (tmp_path / "set-aside/1-trials-000003.npz").read_bytes() == stranger


def test_swapped_trials_are_noticed(either):
    swap(either / "trials/000001.npz", either / "trials/000002.npz")
    for number in (1, 2):
        with pytest.raises(InputError, match="not the sweep that was stored"):
            bioiface.load_run(either).sweep(number)


@pytest.mark.parametrize("change", [{"memory": {"items": 5}}, {"repeats": 7}, {"scales_pa": [1]}])
def test_a_changed_header_is_refused(either, change):
    header = json.loads((either / "run.json").read_text(encoding="utf-8"))
    header["protocol"] = small.merged(header["protocol"], change)
    (either / "run.json").write_text(json.dumps(header))
    with pytest.raises(InputError, match=r"run\.json: .*changed"):
        bioiface.score(either)


def test_a_header_saved_again_by_an_editor_still_opens(either):
    text = (either / "run.json").read_text(encoding="utf-8")
    (either / "run.json").write_text(text, encoding="utf-16", newline="\r\n")
    assert bioiface.load_run(either).trials


def test_a_truncated_probe_costs_the_export_that_sweep_alone(either, tmp_path, caplog):
    run, path = bioiface.load_run(either), either / "probes/000002.npz"
    path.write_bytes(path.read_bytes()[:100])
    bioiface.export_nwb(either, tmp_path / "a.nwb")
    assert "000002.npz: the file is damaged" in caplog.text
    with NWBHDF5IO(tmp_path / "a.nwb") as file:
        nwb = file.read()
        assert len(nwb.intracellular_recordings) == len(run.attempts) + len(run.probes) - 1
        assert "probes/000002.npz could not be read" in nwb.notes
    assert bioiface.recover(either) == ["probes/000002.npz is lost. Restore it from a copy."]


def test_lost_targets_of_a_relay_are_drawn_again(tmp_path):
    folder = shutil.copytree(DATA / "relay-v1", tmp_path / "run")
    (folder / "designs.npz").unlink()
    with pytest.raises(InputError, match=r"designs\.npz"):
        bioiface.replay(folder, 1)
    assert "Made designs.npz again" in bioiface.recover(folder)[0]
    assert bioiface.replay(folder, 1) == pytest.approx(bioiface.replay(DATA / "relay-v1", 1))


def test_targets_that_would_give_other_currents_are_not_put_back(tmp_path):
    folder = shutil.copytree(DATA / "run-v1", tmp_path / "run")
    (folder / "designs.npz").unlink()
    header = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    header["protocol"]["seed"] += 1
    (folder / "run.json").write_text(json.dumps(header))
    assert "designs.npz is lost" in bioiface.recover(folder)[0]


def renamed(folder):
    try:
        folder.rename(folder.with_name("cell 3"))
    except PermissionError:
        pytest.skip("Windows does not rename a folder that is in use")


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_run_stops_when_its_folder_is_renamed(tmp_path, is_replaced):
    class Renaming(small.Observer):
        def recorded(self, entry, sweep):
            renamed(tmp_path / "a")
            if is_replaced:
                (tmp_path / "a").mkdir()

    with pytest.raises(RunError, match=r"renamed.*trial is in .*cell 3"):
        small.played(tmp_path / "a", SETS_OF_TWO, observer=Renaming())
    assert not list(tmp_path.glob("a/*"))
    assert len(small.played(tmp_path / "cell 3", SETS_OF_TWO, resume=True).attempts) == 4


def test_a_scan_stops_when_its_folder_is_renamed(tmp_path):
    with pytest.raises(RunError, match=r"renamed.*cell 3"):
        bioiface.scan(SETS_OF_TWO, out=tmp_path / "a", progress=lambda *_: renamed(tmp_path / "a"))
    assert [path.name for path in tmp_path.iterdir()] == ["cell 3"]


def test_swapped_parts_of_a_scan_are_noticed_and_played_again(tmp_path, monkeypatch):
    monkeypatch.setattr("bioiface.scans.report.write_scan_report", lambda result: None)
    whole = bioiface.scan(SETS_OF_TWO, out=tmp_path).to_json()
    swap(*tmp_path.glob("parts/*"))
    with pytest.raises(InputError, match="damaged"):
        bioiface.load_scan(tmp_path)
    assert bioiface.scan(SETS_OF_TWO, out=tmp_path, resume=True).to_json() == whole


def test_a_run_takes_a_path_as_text_and_a_trial_by_its_number(sound):
    run = bioiface.Run(str(sound.path))
    assert (run.sweep(2).vm_mv == sound.sweep(sound.trials[1]).vm_mv).all()
    for wrong in (0, 5, "1", 1.5, None):
        with pytest.raises(InputError, match=r"holds no trial|cannot be used"):
            run.sweep(wrong)


@pytest.mark.parametrize("number", [1, 2])
def test_spikes_of_a_run_go_without_a_lost_trial(either, number):
    (either / f"trials/{number:06d}.npz").unlink()
    found = bioiface.summarise_recording(either).sweeps
    assert [place for place, sweep in enumerate(found, start=1) if sweep.rejected] == [number]


@pytest.mark.parametrize("kept", [None, slice(0, 1), slice(1, 3)])
def test_lost_rejections_still_count_and_are_put_back(tmp_path, kept):
    make_run(tmp_path)
    bioiface.reject(tmp_path, [1, 2], "a knock")
    bioiface.reject(tmp_path, 1, undo=True)
    notes = tmp_path / "notes.jsonl"
    lines = notes.read_bytes().splitlines(keepends=True)
    notes.unlink()
    if kept:
        notes.write_bytes(b"".join(lines[kept]))
    bioiface.note(tmp_path, "drug on")
    run = bioiface.load_run(tmp_path)
    assert [record.trial.number for record in run.trials if record.rejected] == [2]
    assert "notes.jsonl has lost" in run.losses[0]
    assert any(line.endswith("back in notes.jsonl.") for line in bioiface.recover(tmp_path))
    mended = bioiface.load_run(tmp_path)
    assert (mended.remarks, mended.losses) == (run.remarks, [])
    assert notes.read_bytes().splitlines(keepends=True)[:3] == lines


def test_the_verdict_says_that_a_sweep_rejected_by_hand_was_played_again(sound, tmp_path):
    folder = shutil.copytree(sound.path, tmp_path / "run")
    bioiface.reject(folder, 1, "it was wrong")
    assert "Played again" not in str(verdict(bioiface.score(folder)))
    recorded(folder, resume=True)
    assert "the new attempt either way: 1." in str(verdict(bioiface.score(folder)))
