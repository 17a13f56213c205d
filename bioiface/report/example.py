"""Chooses the set that a report shows, by a fixed rule, and reads its traces."""

import numpy as np

from bioiface.cvnn.gates import truth_table
from bioiface.report.figures.traces import Trace
from bioiface.report.words import counted
from bioiface.scoring.collect import Collected, WholeSet, should_fire
from bioiface.store.records import TrialRecord
from bioiface.tasks.gate import GateTask
from bioiface.tasks.task import Task

_MAX_TRACES = 4


def row_names(protocol: Task) -> list[str]:
    """The inputs of each row of a gate's table. Other tasks have none."""
    if not isinstance(protocol, GateTask):
        return []
    return [" ".join(map(str, inputs)) for inputs in truth_table(protocol.gate.kind)]


def at_scale(sets: list[WholeSet], scale_pa: float | None) -> list[WholeSet]:
    """The sets at one scale, or all of them for None."""
    return [records for records in sets if scale_pa in (None, records[0].trial.scale_pa)]


def example_set(collected: Collected, scale_pa: float | None) -> WholeSet:
    """The first whole set at a scale, right or wrong. Failing that, the last sweep played."""
    return next(iter(at_scale(collected.scored, scale_pa)), collected.run.attempts[-1:])


def example_traces(collected: Collected, records: WholeSet) -> list[Trace]:
    """The trials that should fire, then the one that came nearest to a false alarm."""
    run, names = collected.run, row_names(collected.run.protocol)

    def nearness(record: TrialRecord) -> tuple[int, float]:
        return len(record.spike_times_s), float(np.max(run.sweep(record).vm_mv, initial=-np.inf))

    shown = records
    if run.protocol.closed_loop and collected.scored:
        controls = at_scale(collected.controls, records[0].trial.scale_pa) or collected.controls
        shown = records + next(iter(controls), [])
    elif not names:
        shown = [record for record in records if should_fire(record)][: _MAX_TRACES - 1]
        if rivals := [record for record in records if not should_fire(record)]:
            shown.append(max(rivals, key=nearness))
    return [(_title(run.protocol, record), record, run.sweep(record)) for record in shown]


def _title(protocol: Task, record: TrialRecord) -> str:
    trial = record.trial
    if names := row_names(protocol):
        what = f"Inputs {names[trial.item - 1]}, should {'' if should_fire(record) else 'not '}fire"
    elif protocol.closed_loop:
        what = "Feedback cut" if trial.control else "With feedback"
    else:
        what = f"{'Cued' if should_fire(record) else 'Uncued'} patch {trial.patch}"
    return f"{what}: {counted(len(record.spike_times_s), 'spike')} (trial {trial.number})"
