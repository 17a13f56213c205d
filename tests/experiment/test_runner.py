import errno
import itertools
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bioiface
from bioiface.base.errors import InputError, RigError, RunError
from bioiface.experiment import session
from bioiface.experiment.runner import Job, ReadyRun, play
from bioiface.experiment.session import Observer
from bioiface.rig.simulated import SimulatedSettings
from tests.support import small
from tests.support.serial_rig import needs_emulator


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return small.played(tmp_path_factory.mktemp("unbroken"))


def accuracies(run):
    return {row["scale_pa"]: row["accuracy"] for row in bioiface.score(run).to_json()["scales"]}


@pytest.mark.parametrize("rig", ["lif", "adex"])
def test_the_papers_experiment_decodes_between_silence_and_false_alarms(tmp_path, rig):
    protocol = {
        "task": "memory",
        "repeats": 1,
        "scales_pa": [4, 10, 20],
        "memory": {"cues": [2, 7]},
    }
    run = small.played(tmp_path, protocol, small.rig(rig, engine="brian2"))
    low, best, high = bioiface.score(run).to_json()["scales"]
    assert (low["hit_rate"], low["false_alarm_rate"], best["accuracy"]) == (0, 0, 1)
    assert high["false_alarm_rate"] > 0


def test_with_no_cue_nothing_is_decoded(tmp_path):
    protocol = {"task": "memory", "repeats": 1, "scales_pa": [10], "memory": {"apply_cue": False}}
    assert accuracies(small.played(tmp_path, protocol))[10] <= 1 / 8


@pytest.mark.parametrize("name", small.EMULATED)
def test_an_emulated_rig_decodes_as_the_model_does(tmp_path, unbroken, name):
    run = small.played(tmp_path, settings=small.rig(name))
    assert accuracies(run) == accuracies(unbroken) == {3: 0, 9: 1}
    assert [bool(r.spike_times_s) for r in run.trials] == [
        bool(r.spike_times_s) for r in unbroken.trials
    ]
    assert len(run.probes) == 5 + len(run.trials)
    assert np.all(np.diff([record.start_s for record in run.trials]) > 0)


@needs_emulator
def test_trials_start_on_deadlines_that_saving_does_not_shift(tmp_path, monkeypatch):
    class Clock(Observer):
        now, starts, time = 0.0, [], staticmethod(time.time)

        def perf_counter(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

        def sweep_begins(self, trial, drive):
            self.starts += [self.now] if trial else []
            self.now += 1.2 if trial else 0.25

        def recorded(self, entry, sweep):
            self.now += 0.07

    monkeypatch.setattr(session, "time", clock := Clock())
    protocol = small.protocol_values(scales_pa=[3], timing={"interval_s": 2.0})
    small.played(tmp_path, protocol, small.rig("serial-emulated"), observer=clock)
    assert np.diff(clock.starts) == pytest.approx([3.2] * 3)


def test_a_resumed_run_has_the_data_of_an_unbroken_one(tmp_path):
    rig = small.rig(drift={"over_s": 10.0, "rest_mv": 3.0})
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "a", settings=rig, observer=small.StopAfter(7))
    stopped = bioiface.load_run(tmp_path / "a")
    assert (len(stopped.trials), stopped.ending.status) == (7, "interrupted")
    assert bioiface.score(stopped).to_json()["sets_left_out"] == 1
    resumed = small.played(tmp_path / "a", settings=rig, resume=True)
    small.assert_same_data(resumed, small.played(tmp_path / "b", settings=rig))
    assert resumed.ending.status == "complete"


def test_a_killed_run_opens_and_resumes(tmp_path, cli):
    values = small.protocol_values(repeats=12)
    protocol, rig = small.saved(tmp_path / "p.toml", values), tmp_path / "r.toml"
    command = [
        "run",
        protocol,
        "--rig",
        small.saved(rig, small.rig_values()),
        "--out",
        tmp_path / "a",
    ]
    with subprocess.Popen([sys.executable, "-m", "bioiface", *command]) as process:
        while not (tmp_path / "a/trials/000005.npz").exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert len(bioiface.load_run(tmp_path / "a").to_neo().segments) >= 4
    cli(*command, "--resume")
    small.assert_same_data(bioiface.load_run(tmp_path / "a"), small.played(tmp_path / "b", values))


@pytest.mark.parametrize("rig", small.EVERY_RIG[:2])
def test_only_a_rig_waits_for_the_disk(tmp_path, monkeypatch, rig):
    class Counting(Observer):
        def recorded(self, entry, sweep):
            if sweep is not None:
                counts.append(len(syncs))

    syncs, counts = [], []
    monkeypatch.setattr(os, "fsync", syncs.append)
    values = small.protocol_values(scales_pa=[9])
    small.played(tmp_path, values, small.rig(rig), observer=Counting())
    between = np.diff(counts)
    assert between.max() == 0 if rig == "lif" else between.min() >= 2


@pytest.mark.parametrize("writes", range(7, 13))
def test_a_full_disk_costs_only_the_trial_under_way(tmp_path, unbroken, monkeypatch, writes):
    left, real_open = iter(range(writes)), Path.open

    def filling_up(path, mode="r", *arguments, **options):
        if mode in ("ab", "wb") and next(left, None) is None:
            with real_open(path, mode) as file:
                file.write(b'{"cut')
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="free space"):
        patch.setattr(Path, "open", filling_up)
        small.played(tmp_path)
    assert bioiface.load_run(tmp_path).to_neo().segments
    small.assert_same_data(small.played(tmp_path, resume=True), unbroken)


def test_a_run_is_never_overwritten_or_mixed_with_another(unbroken):
    journal = (unbroken.path / "journal.jsonl").read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        small.played(unbroken.path)
    with pytest.raises(InputError, match="seed was 1 and is now 2"):
        small.played(unbroken.path, small.protocol_values(seed=2), resume=True)
    with pytest.raises(InputError, match=r"cell\.tau_ms was 20"):
        small.played(unbroken.path, settings=small.rig(cell={"tau_ms": 10}), resume=True)
    small.played(unbroken.path, resume=True)
    assert (unbroken.path / "journal.jsonl").read_bytes() == journal


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scales_pa": [25.1]}, "past the rig's limit"),
        ({"network": {"phi": 0.1}, "memory": {"delay_s": 3.0}}, "cannot be reached"),
    ],
)
def test_a_refused_plan_leaves_no_folder(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        small.played(tmp_path / "run", small.protocol_values(**changes))
    assert not (tmp_path / "run").exists()


def test_hardware_is_not_opened_until_the_operator_agrees(tmp_path):
    class OnTheBench(SimulatedSettings):
        device = property(lambda self: "Dev1")

        def adapter(self):
            pytest.fail("the rig was opened")

    questions = []
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "run", settings=OnTheBench(), confirm=questions.append)
    assert "0.2 min" in questions[0] and "360 pA" in questions[0]
    assert not (tmp_path / "run").exists()


@needs_emulator
def test_a_fault_that_only_the_next_pulse_shows_rejects_the_sweep_before_it(tmp_path):
    faulty = small.rig("serial-emulated", emulator={"fault": "inverted", "fault_after_s": 4.05})
    with pytest.raises(RigError, match="polarity"):
        small.played(tmp_path, settings=faulty)
    assert [record.rejected for record in bioiface.load_run(tmp_path).attempts] == [False, True]
    mended = small.played(tmp_path, settings=small.rig("serial-emulated"), resume=True)
    assert (len(mended.attempts), accuracies(mended)) == (10, {3: 0, 9: 1})
    assert "emulator.fault" in next(d.reason for d in mended.decisions if d.action == "resume")


def test_files_that_a_virus_scanner_holds_for_a_moment_cost_nothing(
    tmp_path, unbroken, monkeypatch
):
    opener, tries = Path.open, itertools.count()

    def held_at_first(path, mode="r", *arguments, **options):
        if mode in ("ab", "rb+") and next(tries) % 2 == 0:
            raise PermissionError(13, "Access is denied")
        return opener(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", held_at_first)
    small.assert_same_data(small.played(tmp_path), unbroken)


def test_several_runs_play_on_one_rig_that_stays_open(tmp_path, unbroken):
    plan, settings = bioiface.Plan(unbroken.protocol), small.rig()
    ready = [ReadyRun(Job(plan, settings, tmp_path / name, "test"), Observer()) for name in "ab"]
    with bioiface.open_rig(settings) as rig:
        for run in ready:
            run.play_on(rig)
    for name in "ab":
        small.assert_same_data(bioiface.load_run(tmp_path / name), unbroken)


def test_a_trial_may_follow_from_earlier_spikes_across_a_resume(tmp_path):
    class Toggle(bioiface.Task):
        """Plays the strong step after a silent trial, and the weak one after a spike."""

        task: str = "toggle"
        feedback = property(lambda self: "trials")

        def timeline(self):
            return bioiface.Timeline(0.1, (), (), stop_s=0.2, duration_s=0.3)

        def slots(self, condition):
            return [bioiface.Slot(item=1)]

        def row(self, trial):
            return trial.item - 1

        def waveforms(self, design, condition, rate_hz):
            times_s = self.timeline().times_s(rate_hz)
            return np.outer([10, 500], (times_s >= 0.1) & (times_s < 0.2))

        def next_trial(self, trial, spike_times_s):
            fired = bool(spike_times_s.get(trial.number - 1))
            return replace(trial, slot=bioiface.Slot(item=1 if fired else 2))

    task, settings = Toggle(repeats=5), small.rig()
    with pytest.raises(KeyboardInterrupt):
        play(Job(bioiface.Plan(task), settings, tmp_path, "test"), small.StopAfter(3), bool)
    run = play(Job(bioiface.Plan(task), settings, tmp_path, "test", True), Observer(), bool)
    assert [record.trial.item for record in run.trials] == [2, 1, 2, 1, 2]


def test_a_pause_does_not_use_up_the_next_interval(monkeypatch):
    class Time:
        now_s = 0.0

        def perf_counter(self):
            return self.now_s

        def sleep(self, seconds):
            self.now_s += seconds

    monkeypatch.setattr(session, "time", time := Time())
    clock, pauses_s = session.Clock(True, 0.0), iter([0.0, 60.0])
    clock.due(1.0)
    clock.wait(lambda: time.sleep(next(pauses_s)))
    began_s = time.now_s
    clock.due(3.0)
    clock.wait(lambda: None)
    assert time.now_s - began_s == pytest.approx(3.0, abs=0.06)


def test_check_counts_one_set_in_the_singular():
    assert "4 trials in 1 set, " in str(bioiface.check(small.protocol_values(scales_pa=[3])))
