"""Scores of one run or of many, from their journals alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bioiface.scoring import study
from bioiface.scoring.collect import Collected, as_sets, collect
from bioiface.scoring.pooling import Member, Runs, open_members, stimuli_differ
from bioiface.scoring.study import CellScore, Comparison, Mean, MultipleScore
from bioiface.scoring.summary import Summary, json_ready

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Group:
    """Some cells, pooled. `means` are over the cells' own values, by measure."""

    name: str
    cells: list[CellScore]
    summary: Summary
    multiples: list[MultipleScore]
    means: dict[str, Mean]

    def to_json(self) -> dict[str, Any]:
        return {
            **self.summary.to_json(),
            "multiples": [json_ready(row) for row in self.multiples],
            "means": {measure: json_ready(mean) for measure, mean in self.means.items()},
        }


@dataclass(frozen=True)
class HandoverLatency:
    """From a spike to the input that it applied."""

    count: int
    median_s: float
    percentile_99_s: float
    worst_s: float


@dataclass(frozen=True, repr=False)
class Scores:
    """`groups` is empty unless there are two or more. `to_json` is the form that stays fixed."""

    task: str
    runs: list[Collected]
    pooled: Group
    groups: list[Group]
    comparisons: list[Comparison]
    groups_differ: str  # a setting of the stimulus that differs between groups, if any
    handovers: HandoverLatency | None

    def __repr__(self) -> str:
        return f"<Scores of {self.task}: {sum(cell.sets for cell in self.cells)} sets>"

    @property
    def summary(self) -> Summary:
        return self.pooled.summary

    @property
    def cells(self) -> list[CellScore]:
        return self.pooled.cells

    @property
    def sets_left_out(self) -> int:
        """Sets that were started, and hold a missing or rejected trial."""
        return sum(cell.sets_left_out for cell in self.cells)

    @property
    def sets_not_played(self) -> int:
        """Sets that were planned and never started."""
        return sum(cell.sets_not_played for cell in self.cells)

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "task": self.task,
            "sets_left_out": self.sets_left_out,
            "sets_not_played": self.sets_not_played,
            **self.pooled.to_json(),
            "handovers": json_ready(self.handovers) if self.handovers else None,
            "cells": [json_ready(cell) for cell in self.cells],
            "groups": [{"name": group.name, **group.to_json()} for group in self.groups],
            "comparisons": [json_ready(comparison) for comparison in self.comparisons],
        }


_Cell = tuple[Collected, Summary, CellScore]


def score(runs: Runs) -> Scores:
    """Score a run, or many with each as one cell. A mapping of names to runs compares groups.

    A run is a run folder's path or a `Run`. A folder of run folders stands for all of them.
    """
    members = open_members(runs)
    cells = [_score_alone(member) for member in members]
    names = list(dict.fromkeys(member.group for member in members))
    pooled = _pool("all", cells)
    return Scores(
        task=members[0].run.protocol.task,
        runs=[collected for collected, *_ in cells],
        pooled=pooled,
        groups=[
            _pool(name, [cell for cell in cells if cell[2].group == name])
            for name in (names if len(names) > 1 else [])
        ],
        comparisons=study.compare_groups(pooled.cells),
        groups_differ=stimuli_differ(members),
        handovers=_handover_latency([collected for collected, *_ in cells]),
    )


def _score_alone(member: Member) -> _Cell:
    collected = collect(member.run)
    summary = study.summarise_runs([collected])
    return collected, summary, study.score_cell(member, collected, summary)


def _pool(name: str, members: Sequence[_Cell]) -> Group:
    runs, summaries, cells = (list(column) for column in zip(*members, strict=True))
    sets = sum(summary.headline.sets for summary in summaries if summary.headline)
    return Group(
        name,
        cells,
        summaries[0] if len(runs) == 1 else study.summarise_runs(runs),
        study.by_multiple(as_sets(runs), study.firing_scales_pa(runs, cells)),
        {measure: study.mean_over(cells, measure, sets) for measure in study.MEASURES},
    )


def handover_latencies_s(runs: Sequence[Collected]) -> list[float]:
    chains = (record for run in runs for records in run.scored for record in records)
    return [handover.latency_s for record in chains for handover in record.handovers]


def _handover_latency(runs: Sequence[Collected]) -> HandoverLatency | None:
    if not (latencies_s := handover_latencies_s(runs)):
        return None
    return HandoverLatency(len(latencies_s), *np.quantile(latencies_s, [0.5, 0.99, 1]).tolist())
