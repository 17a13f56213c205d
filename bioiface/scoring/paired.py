"""Each cell against itself, before a note and after it."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.scoring import statistics
from bioiface.scoring.pooling import Member, Runs, open_members
from bioiface.scoring.sets import firing, flaw, is_right, started_sets
from bioiface.scoring.statistics import Interval
from bioiface.scoring.study import holm
from bioiface.scoring.summary import json_ready
from bioiface.store.records import ProbeRecord, TrialRecord
from bioiface.store.run import Run

_EXACT_CELLS, _FLIPS = 13, 9999

# When it began, when it ended, what it may be compared with, and its value.
Reading = tuple[float, float, Hashable, float]


@dataclass(frozen=True)
class CellChange:
    """One cell's mean on either side, and how many sets, trials or pulses each rests on."""

    name: str
    group: str
    measure: str
    before: float
    after: float
    count_before: int
    count_after: int


@dataclass(frozen=True)
class Change:
    """After less before, over a group's cells. Holm's method adjusts p for all the tests."""

    group: str
    measure: str
    cells: int
    before: float
    after: float
    difference: float
    interval: Interval | None
    p_value: float
    p_adjusted: float


@dataclass(frozen=True)
class Paired:
    note: str
    skip_s: float
    cells: list[CellChange]
    changes: list[Change]
    left_out: dict[str, str]  # why, by the run's name

    def to_json(self) -> dict[str, Any]:
        return {
            "note": self.note,
            "skip_s": self.skip_s,
            "cells": [json_ready(cell) for cell in self.cells],
            "changes": [json_ready(change) for change in self.changes],
            "left_out": self.left_out,
        }


@checked
def before_and_after(runs: Runs, note: str, *, skip_s: float = 0.0) -> Paired:
    """Split each run at a note, and compare its two sides, with the cell as the unit.

    Parameters
    ----------
    runs
        As for `score`.
    note : str
        The first note of each run that holds this text, in any letter case, splits it.
    skip_s : float
        What follows the note within this time is left out, as while a drug washes in.

    Returns
    -------
    Paired
        `.cells`, `.changes`, `.left_out` and `.to_json()`.

    Examples
    --------
    >>> bioiface.before_and_after("cells", "drug on", skip_s=60).changes[0].difference
    """
    if not note.strip() or not 0 <= skip_s < math.inf:
        raise InputError("give the text of a note, and 0 or more seconds to skip after it.")
    members = open_members(runs)
    paired = split_at(members, note, skip_s, operator.contains)
    if not paired.cells:
        name, why = next(iter(paired.left_out.items()))
        noted = ", ".join(repr(n.text[:40]) for n in members[0].run.notes[:5]) or "none"
        raise InputError(
            f"no run can be split at {note[:40]!r}. {name}: {why}. Its notes: {noted}. "
            "Add one with `bioiface note RUN TEXT --trial N`."
        )
    return paired


def split_at(
    members: Sequence[Member],
    note: str,
    skip_s: float = 0.0,
    matches: Callable[[str, str], bool] = operator.eq,
) -> Paired:
    """At the first note whose text `matches`. It has no cells if no run can be split."""
    cells: list[CellChange] = []
    left_out, wanted = {}, note.strip().casefold()
    for member in members:
        times_s = [n.at_s for n in member.run.notes if matches(n.text.strip().casefold(), wanted)]
        if not times_s:
            left_out[member.name] = "it has no such note"
        elif own := list(_cell_changes(member, times_s[0], skip_s)):
            cells += own
        else:
            left_out[member.name] = "nothing on one side of its note has a match on the other"
    tests = []
    for group, measure in itertools.product(dict.fromkeys(c.group for c in cells), _READINGS):
        if pairs := [
            (c.before, c.after) for c in cells if (c.group, c.measure) == (group, measure)
        ]:
            before, after = np.array(pairs).T
            mean = float(np.mean(after - before))
            interval = statistics.student_interval(mean, after - before)
            means = float(before.mean()), float(after.mean()), mean
            tests.append(
                (group, measure, len(pairs), *means, interval, sign_flip_p(after - before))
            )
    adjusted = holm([test[-1] for test in tests])
    changes = [Change(*test, p_value) for test, p_value in zip(tests, adjusted, strict=True)]
    return Paired(note, skip_s, cells, changes, left_out)


def sign_flip_p(differences: Floats) -> float:
    """Two-sided, by swapping the sides of each cell: in every way, if there are few."""
    count, observed = len(differences), abs(differences.sum()) - 1e-9
    if count <= _EXACT_CELLS:
        signs = np.array(list(itertools.product((-1, 1), repeat=count)))
        return float(np.mean(np.abs(signs @ differences) >= observed))
    signs = statistics.seeded_rng().choice((-1, 1), (_FLIPS, count))
    return (int(np.sum(np.abs(signs @ differences) >= observed)) + 1) / (_FLIPS + 1)


def _cell_changes(member: Member, at_s: float, skip_s: float) -> Iterable[CellChange]:
    """Only what was played on both sides counts, each kind alike, so that the mix cannot differ."""
    for measure, readings in _READINGS.items():
        before, after = defaultdict(list), defaultdict(list)
        for start_s, stop_s, kind, value in readings(member.run):
            if stop_s <= at_s + 1e-6:
                before[kind].append(value)
            elif start_s >= at_s + skip_s:
                after[kind].append(value)
        if kinds := [kind for kind in before if kind in after]:
            sides = [[side[kind] for kind in kinds] for side in (before, after)]
            first, second = (float(np.mean(list(map(np.mean, side)))) for side in sides)
            counts = (sum(map(len, side)) for side in sides)
            yield CellChange(member.name, member.group, measure, first, second, *counts)


def _accuracies(run: Run) -> Iterable[Reading]:
    for records in started_sets(run).values():
        trial, right = records[0].trial, is_right(*records)
        if not (flaw(records) or trial.control or right is None):
            start_s = min(record.start_s for record in records)
            stop_s = max(r.start_s + r.samples / run.header.rate_hz for r in records)
            yield start_s, stop_s, None if run.protocol.adaptive else trial.scale_pa, float(right)


def _rates(run: Run) -> Iterable[Reading]:
    for record in (r for r in run.trials if not (r.rejected or r.trial.control)):
        trial, timeline = record.trial, record.trial.timeline
        answers = tuple(window.should_fire for window in trial.slot.windows)
        scale_pa = None if run.protocol.adaptive else trial.scale_pa
        kind = answers or trial.item, scale_pa, record.electrode
        _, rate_hz = firing(record)
        yield record.start_s, record.start_s + timeline.duration_s, kind, rate_hz


def _rests(run: Run) -> Iterable[Reading]:
    for record in run.trials:
        if not record.rejected and record.rest_mv is not None:
            stop_s = record.start_s + record.trial.timeline.start_s
            yield record.start_s, stop_s, record.electrode, record.rest_mv


def _resistances(run: Run) -> Iterable[Reading]:
    """A pulse that follows a failed check is left out: it may be of a lost seal."""
    failing: dict[int, bool] = {}
    sweeps: list[TrialRecord | ProbeRecord] = [*run.without_rejections().attempts, *run.probes]
    for sweep in sorted(sweeps, key=lambda sweep: sweep.start_s):
        if isinstance(sweep, TrialRecord):
            failing[sweep.electrode] = sweep.rejected
        elif sweep.purpose == "health" and not failing.get(sweep.electrode):
            stop_s = sweep.start_s + sweep.samples / run.header.rate_hz
            if (mohm := sweep.measures.get("input_resistance_mohm")) is not None:
                yield sweep.start_s, stop_s, sweep.electrode, mohm


_READINGS: dict[str, Callable[[Run], Iterable[Reading]]] = {
    "accuracy": _accuracies,
    "rate_hz": _rates,
    "rest_mv": _rests,
    "input_resistance_mohm": _resistances,
}
