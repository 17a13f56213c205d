"""Kills runs at random moments, and checks that no finished trial is lost. POSIX.

A run reports each trial that it has finished through a pipe. After each SIGKILL, all of those must
open with the samples of an unbroken run. The run is then resumed, and killed again.
"""

import argparse
import os
import signal
import tempfile
import time
from pathlib import Path

import numpy as np

from bioiface.ephys.sweep import Sweep
from bioiface.experiment.runner import Job, play
from bioiface.experiment.session import Observer
from bioiface.rig.settings import parse_rig
from bioiface.store.records import Entry, TrialRecord
from bioiface.store.run import HEADER_FILE, Run
from bioiface.tasks.memory import Memory, MemoryTask
from bioiface.tasks.plan import Plan

PROTOCOL = MemoryTask(repeats=1, scales_pa=[4, 8, 14], memory=Memory(cues=[2], delay_s=1))
RIG = parse_rig({"kind": "simulated", "cell": {"noise_pa": 5}}, "benchmark")


class Reporter(Observer):
    def __init__(self, pipe: int) -> None:
        self._pipe = pipe

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        if isinstance(entry, TrialRecord):
            os.write(self._pipe, b"%d\n" % entry.trial.number)


def go_on(folder: Path, observer: Observer) -> Run:
    job = Job(Plan(PROTOCOL), RIG, folder, "benchmark", resume=folder.exists())
    return play(job, observer, lambda question: True)


def killed_after(delay_s: float, folder: Path) -> tuple[bool, list[int]]:
    """Whether the kill came before the run's end, and the trials that it had finished."""
    read_end, write_end = os.pipe()
    if not (child := os.fork()):
        try:
            go_on(folder, Reporter(write_end))
            os._exit(0)
        finally:
            os._exit(1)
    os.close(write_end)
    time.sleep(delay_s)
    os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status > 0:
        raise SystemExit(f"{folder} could not be resumed")
    with os.fdopen(read_end) as pipe:
        return status < 0, [int(line) for line in pipe]


def intact_trials(folder: Path, unbroken: Run) -> set[int]:
    if not (folder / HEADER_FILE).exists():
        return set()
    run = Run(folder)
    return {
        record.trial.number
        for record in run.trials
        if record in unbroken.trials
        and np.array_equal(run.sweep(record).vm_mv, unbroken.sweep(record).vm_mv)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    wanted, rng = parser.parse_args().kills, np.random.default_rng(0)
    kills = mid_write = checked = lost = runs = differing = 0
    with tempfile.TemporaryDirectory() as name:
        go_on(Path(name, "warm-up"), Observer())
        began = time.perf_counter()
        unbroken = go_on(Path(name, "unbroken"), Observer())
        run_s = time.perf_counter() - began
        while kills < wanted:
            runs += 1
            folder, finished, was_killed = Path(name, str(runs)), set(), True
            while was_killed:
                was_killed, reported = killed_after(rng.uniform(0, run_s), folder)
                finished.update(reported)
                kills += was_killed
                mid_write += any(folder.rglob("*.partial.*"))
                checked += len(finished)
                lost += len(finished - intact_trials(folder, unbroken))
            differing += len(intact_trials(folder, unbroken)) != len(unbroken.trials)
    print(
        f"{kills} kills in {runs} runs, {mid_write} with a half-written file: "
        f"{lost} of {checked:,} checks found a finished trial lost, "
        f"and {differing} runs differ from an unbroken one"
    )


if __name__ == "__main__":
    main()
