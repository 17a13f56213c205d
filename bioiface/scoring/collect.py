"""Sorts a run's trials into whole sets, from its journal alone."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.errors import InputError
from bioiface.scoring.sets import Sets, expectations, flaw, make_sets, started_sets
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run

WholeSet = list[TrialRecord]


@dataclass(frozen=True)
class Collected:
    """`whole` sets are in play order, and their trials in the order of patch and row."""

    run: Run
    whole: list[WholeSet]
    left_out: dict[int, str]  # sets that were started and cannot be scored, with the reason
    not_played: int

    @property
    def scored(self) -> list[WholeSet]:
        return [records for records in self.whole if not records[0].trial.control]

    @property
    def controls(self) -> list[WholeSet]:
        return [records for records in self.whole if records[0].trial.control]


def collect(run: Run) -> Collected:
    if not run.protocol.slots(0)[0].windows:
        raise InputError(
            f"{run.path}: a {run.protocol.task} run has no right answer to score. "
            "Read it with bioiface.load_run, or use `bioiface export`."
        )
    started = started_sets(run)
    left_out = {number: why for number, records in started.items() if (why := flaw(records))}
    whole = [
        sorted(records, key=lambda record: (record.trial.patch, record.trial.item))
        for number, records in started.items()
        if number not in left_out
    ]
    return Collected(run, whole, left_out, max(0, run.header.planned_sets - len(started)))


def should_fire(record: TrialRecord) -> bool:
    return any(window.should_fire for window in record.trial.slot.windows)


def as_sets(cells: Sequence[Collected], control: bool = False) -> Sets:
    """The whole sets of some runs, or their control sets, with one cell a run."""
    found = [
        (cell, collected.run.protocol, records)
        for cell, collected in enumerate(cells)
        for records in (collected.controls if control else collected.scored)
    ]
    slots = cells[0].run.protocol.slots(0)
    shape = (len(found), len(slots), len(slots[0].windows))
    counts, expected = np.zeros(shape, np.int32), np.zeros(shape, bool)
    item, latency_s = np.zeros(shape, int), np.full(shape, np.nan)
    stimuli: dict[tuple[int, int, int], int] = {}
    stimulus, lowest_mv = [], []
    for row, (_, protocol, records) in enumerate(found):
        trial = records[0].trial
        expected[row], item[row] = expectations([record.trial.slot for record in records])
        for slot, record in enumerate(records):
            for epoch, window in enumerate(record.trial.slot.windows):
                if times_s := window.spikes_in(record.spike_times_s):
                    counts[row, slot, epoch] = len(times_s)
                    latency_s[row, slot, epoch] = min(times_s) - window.start_s
        key = (protocol.seed, trial.condition, 1 if protocol.frozen else trial.repeat)
        stimulus.append(stimuli.setdefault(key, len(stimuli)))
        known_mv = (record.min_vm_mv for record in records if record.min_vm_mv is not None)
        lowest_mv.append(min(known_mv, default=math.nan))
    return make_sets(
        counts,
        expected,
        item,
        [records[0].trial.scale_pa for *_, records in found],
        cell=[cell for cell, *_ in found],
        stimulus=np.array(stimulus, int),
        latency_s=latency_s,
        lowest_vm_mv=lowest_mv,
    )


def calibrated_firing_scales_pa(collected: Collected) -> list[float]:
    """For each scored set, the firing scale that the runner had last measured; else nothing."""
    measured = [d for d in collected.run.decisions if d.values.get("firing_scale_pa", 0) > 0]
    if not measured:
        return []
    times_s = [decision.at_s for decision in measured]
    starts_s = (min(record.start_s for record in records) for records in collected.scored)
    latest = (max(0, bisect.bisect_right(times_s, start_s) - 1) for start_s in starts_s)
    return [measured[index].values["firing_scale_pa"] for index in latest]
