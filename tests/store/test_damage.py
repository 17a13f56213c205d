"""Whatever befalls one file of a run, nothing comes out wrong and no recorded byte is lost."""

import contextlib
import csv
import os
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pynwb import NWBHDF5IO

import bioiface
from bioiface.base.errors import InputError
from bioiface.ephys.quality import Finding
from bioiface.store.records import Note
from bioiface.store.writer import add_remark, writing_run
from tests.support.live_rig import bench, recorded

# BIOIFACE_DAMAGE_SEEDS=5 does each harm to each kind of file five times, with every command.
SEEDS = int(os.environ.get("BIOIFACE_DAMAGE_SEEDS", "0"))
FILES = [
    "run.json",
    "journal.jsonl",
    "spare.jsonl",
    "notes.jsonl",
    "spare-notes.jsonl",
    "designs.npz",
    "trials",
    "probes",
]
HARMS = ["damage", "delete", "swap", "truncate"]
# NWB and the report are slow, so by default they meet only these.
WITH_EVERY_COMMAND = {("trials", "truncate"), ("journal.jsonl", "damage"), ("designs.npz", "swap")}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Two sittings with different holding currents, a late rejection, a note, and a set to go."""
    path = tmp_path_factory.mktemp("sound") / "run"
    recorded(path, bench(-20), stop_after=1)
    run = recorded(path, bench(-40), stop_after=3, resume=True)
    with contextlib.suppress(KeyboardInterrupt), writing_run(path, run.plan, None) as writer:
        writer.note(replace(run.trials[-1], findings=(Finding("health", "Lost.", rejects=True),)))
        raise KeyboardInterrupt
    add_remark(path, Note(1.0, "Drug on."))
    return bioiface.load_run(path)


def do_harm(folder, kind, harm, rng):
    files = sorted(path for path in folder.rglob("[!.]*") if path.is_file())
    path = rng.choice([path for path in files if kind in path.relative_to(folder).parts])
    content = bytearray(path.read_bytes())
    if harm == "delete":
        path.unlink()
    elif harm == "truncate":
        path.write_bytes(content[: rng.randrange(len(content))])
    elif harm == "swap":
        other = rng.choice([other for other in files if other != path])
        path.write_bytes(other.read_bytes())
        other.write_bytes(content)
    else:
        # Another digit leaves text well formed, which is the hardest damage to notice.
        at = rng.choice([at for at, byte in enumerate(content) if chr(byte).isdigit()])
        content[at] = rng.choice([digit for digit in b"0123456789" if digit != content[at]])
        path.write_bytes(content)


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def check_records(run, sound):
    assert run.header == sound.header
    assert all(entry in sound.entries for entry in run.entries)
    assert run.remarks == sound.remarks
    gone = {r.file for r in (*sound.attempts, *sound.probes)}
    gone -= {r.file for r in (*run.attempts, *run.probes)}
    assert not gone or run.losses


def check_score(run, sound, scratch):
    sets = {}
    for record in run.trials:
        sets.setdefault(record.trial.set, []).append(record)
    whole = [
        all(bool(r.spike_times_s) == (r.trial.patch == r.trial.item) for r in records)
        for records in sets.values()
        if [r.sitting for r in records if not r.rejected] == [2, 2]
    ]
    overall = bioiface.score(run).to_json()["overall"]
    assert (overall["sets"], overall["accuracy"]) == (len(whole), 1) if whole else not overall


def check_csv(run, sound, scratch):
    bioiface.export_csv(run, scratch / "a.csv")
    with (scratch / "a.csv").open() as file:
        rows = [(int(r["all_spikes"]), float(r["holding_pa"])) for r in csv.DictReader(file)]
    assert rows == [(len(r.spike_times_s), -20 * r.sitting) for r in run.trials]


def check_neo(run, sound, scratch):
    for segment, record in zip(run.to_neo().segments, run.trials, strict=True):
        if "lost" not in segment.annotations:
            vm_mv = segment.analogsignals[0].magnitude[:, 0]
            assert np.array_equal(vm_mv, sound.sweep(record).vm_mv)


def check_spikes(run, sound, scratch):
    found = bioiface.summarise_recording(run.path).sweeps
    assert sum(sweep.rejected for sweep in found) <= sum(r.rejected for r in run.trials) + 2
    for sweep, record in zip(found, run.trials, strict=True):
        assert sweep.rejected or tuple(sweep.spike_times_s) == record.spike_times_s


def check_plan(run, sound, scratch):
    np.testing.assert_equal(run.plan.designs, sound.plan.designs)


def check_nwb(run, sound, scratch):
    bioiface.export_nwb(run, scratch / "a.nwb")
    records = {record.start_s: record for record in (*run.attempts, *run.probes)}
    with NWBHDF5IO(scratch / "a.nwb") as file:
        nwb = file.read()
        for series in nwb.acquisition.values():
            record = records.pop(series.starting_time)
            assert np.array_equal(series.data[:], sound.sweep(record).vm_mv)
            assert series.bias_current == pytest.approx(-20e-12 * record.sitting, abs=0)
        assert len(records) <= 2
        assert all(record.file in nwb.notes for record in records.values())


def check_report(run, sound, scratch):
    page = bioiface.write_report(run).read_text(encoding="utf-8")
    assert all(loss[:20] in page for loss in run.losses)


@pytest.mark.parametrize("seed", range(SEEDS or 1))
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("kind", FILES)
def test_one_harmed_file(sound, tmp_path, kind, harm, seed):
    folder = shutil.copytree(sound.path, tmp_path / "run")
    do_harm(folder, kind, harm, random.Random(f"{kind} {harm} {seed}"))
    harmed = shutil.copytree(folder, tmp_path / "harmed")
    sweeps = {content for content in contents(folder) if b"vm_mv.npy" in content}
    checks = [check_score, check_csv, check_neo, check_spikes, check_plan]
    if SEEDS or (kind, harm) in WITH_EVERY_COMMAND:
        checks += [check_nwb, check_report]
    # Any other harm costs its own file alone, and no command may refuse.
    may_refuse = harm == "swap" or kind in ("run.json", "journal.jsonl", "designs.npz")
    refusal = contextlib.suppress(InputError) if may_refuse else contextlib.nullcontext()
    with refusal:
        check_records(run := bioiface.load_run(folder), sound)
        for check in checks:
            with refusal:
                check(run, sound, tmp_path)
    with refusal:
        resumed = recorded(folder, bench(-40), resume=True)
        assert bioiface.score(resumed).to_json()["overall"]["sets"] == 2
    assert sweeps <= contents(folder)

    try:
        bioiface.recover(harmed)
        mended = bioiface.load_run(harmed)
    except InputError:
        assert harm == "swap"  # of the header or a journal with its own spare, or with the notes
    else:
        assert mended.header == sound.header
        assert (mended.entries, mended.remarks) == (sound.entries, sound.remarks)
        if kind not in ("trials", "probes") or harm == "swap":
            check_plan(mended, sound, tmp_path)
            assert all(mended.traces(record) for record in (*sound.attempts, *sound.probes))
    assert sweeps <= contents(harmed)
