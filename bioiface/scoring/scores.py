"""The scores of a run, from its journal alone, in the shape that a study's have too."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.scoring import statistics
from bioiface.scoring.sets import Collected, Sets, as_sets
from bioiface.scoring.statistics import Interval
from bioiface.scoring.summary import (
    HARMFUL_VM_MV,
    ScaleWindow,
    Summary,
    firing_scale_pa,
    json_ready,
    summarise,
    tally,
)
from bioiface.store.run import Run
from bioiface.tasks.task import Task

FORMAT_VERSION = 1
MEASURES = ("accuracy", "firing_scale_pa", "window_ratio")
_BINS_PER_OCTAVE = 2


@dataclass(frozen=True)
class CellScore:
    """`accuracy` is at the cell's own best scale, or over all sets with automatic scales."""

    name: str
    group: str
    cell: str
    status: str
    sets: int
    sets_left_out: int
    sets_not_played: int
    accuracy: float | None
    interval: Interval | None
    p_value: float | None
    best_scale_pa: float | None
    firing_scale_pa: float | None
    window: ScaleWindow | None

    @property
    def window_ratio(self) -> float | None:
        return self.window.ratio if self.window else None


@dataclass(frozen=True)
class MultipleScore:
    """The sets whose scale was from `low` up to `high` times their cell's firing scale."""

    multiple: float
    low: float
    high: float
    cells: int
    sets: int
    accuracy: float
    interval: Interval


@dataclass(frozen=True)
class Mean:
    cells: int
    mean: float | None
    interval: Interval | None


@dataclass(frozen=True)
class Comparison:
    """`difference` is the second group's mean less the first's. Holm's method adjusts p."""

    groups: tuple[str, str]
    measure: str
    difference: float
    interval: Interval | None
    p_value: float
    p_adjusted: float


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


@dataclass(frozen=True)
class Response:
    """Where there is no right answer: the mean firing during the stimulus of some trials."""

    item: int
    scale_pa: float
    trials: int
    spikes: float
    rate_hz: float


@dataclass(frozen=True, repr=False)
class Scores:
    """`groups` is empty unless there are two or more. `to_json` is the form that stays fixed."""

    runs: list[Collected]
    pooled: Group
    groups: list[Group] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    groups_differ: str = ""  # a setting of the stimulus that differs between groups, if any

    def __repr__(self) -> str:
        return f"<Scores of {self.task}: {sum(cell.sets for cell in self.cells)} sets>"

    @property
    def protocol(self) -> Task:
        """That of the first run. The others' sets mean the same."""
        return self.runs[0].run.protocol

    @property
    def task(self) -> str:
        return self.protocol.task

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

    @property
    def responses(self) -> list[Response]:
        """By item and scale, over the trials that have no scoring window and were not rejected."""
        found = defaultdict(list)
        for record in (record for collected in self.runs for record in collected.run.trials):
            trial, timeline = record.trial, record.trial.timeline
            if not (trial.slot.windows or record.rejected):
                spikes = sum(timeline.start_s <= t < timeline.stop_s for t in record.spike_times_s)
                rate_hz = spikes / (timeline.stop_s - timeline.start_s) if spikes else 0.0
                found[trial.item, trial.scale_pa].append((spikes, rate_hz))
        return [
            Response(*key, len(rows), *np.mean(rows, axis=0).tolist())
            for key, rows in sorted(found.items())
        ]

    @property
    def handover_latencies_s(self) -> list[float]:
        chains = (record for run in self.runs for records in run.scored for record in records)
        return [handover.latency_s for record in chains for handover in record.handovers]

    @property
    def handovers(self) -> HandoverLatency | None:
        if not (found_s := self.handover_latencies_s):
            return None
        return HandoverLatency(len(found_s), *np.quantile(found_s, [0.5, 0.99, 1]).tolist())

    @property
    def harmful_scales_pa(self) -> list[float]:
        """From every attempt: a sweep that harmed the cell is the likeliest to be rejected."""
        attempts = (record for collected in self.runs for record in collected.run.attempts)
        return sorted({r.trial.scale_pa for r in attempts if (r.min_vm_mv or 0) < HARMFUL_VM_MV})

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "task": self.task,
            "sets_left_out": self.sets_left_out,
            "sets_not_played": self.sets_not_played,
            **self.pooled.to_json(),
            "handovers": json_ready(self.handovers) if self.handovers else None,
            "responses": [json_ready(response) for response in self.responses],
            "cells": [json_ready(cell) for cell in self.cells],
            "groups": [{"name": group.name, **group.to_json()} for group in self.groups],
            "comparisons": [json_ready(comparison) for comparison in self.comparisons],
        }


def score_run(run: Run, name: str = "", group: str = "") -> Scores:
    """Score one run. `name` and `group` are those that a study gives it."""
    collected = Collected(run)
    sets, summary = summarise_runs([collected])
    headline, firing_pa = summary.headline, None
    if collected.calibrated_pa:
        firing_pa = float(np.median(collected.calibrated_pa))
    elif not summary.adaptive:
        hit_rates = [row.hit_rate or 0 for row in summary.scales.values()]
        firing_pa = firing_scale_pa(list(summary.scales), hit_rates)
    cell = CellScore(
        name=name or run.path.resolve().name,
        group=group or run.header.cell,
        cell=run.header.cell,
        status=run.ending.status,
        sets=len(collected.scored),
        sets_left_out=len(collected.left_out),
        sets_not_played=collected.not_played,
        accuracy=headline.accuracy if headline else None,
        interval=headline.interval if headline else None,
        p_value=summary.chance.p_value if summary.chance else None,
        best_scale_pa=summary.best_scale_pa,
        firing_scale_pa=firing_pa,
        window=summary.window,
    )
    multiples = by_multiple(sets, firing_scales_pa(collected, cell))
    means = {measure: mean_over([cell], measure, len(sets)) for measure in MEASURES}
    return Scores([collected], Group("all", [cell], summary, multiples, means))


def summarise_runs(runs: Sequence[Collected]) -> tuple[Sets, Summary]:
    sets, adaptive = as_sets(runs), all(c.run.protocol.adaptive for c in runs)
    return sets, summarise(sets, adaptive=adaptive, control=as_sets(runs, control=True))


def firing_scales_pa(collected: Collected, cell: CellScore) -> Floats:
    """For each scored set, the cell's firing scale at the time, or NaN."""
    return np.array(collected.calibrated_pa or [cell.firing_scale_pa or math.nan] * cell.sets)


def by_multiple(sets: Sets, firing_pa: Floats) -> list[MultipleScore]:
    """Accuracy in bins of scale over each set's firing scale. One bin starts at exactly 1."""
    known = np.isfinite(firing_pa)
    octaves = np.log2(sets.scale_pa[known] / firing_pa[known])
    found = []
    for step, within in sets[known].split(np.floor(octaves * _BINS_PER_OCTAVE + 1e-9)):
        middle, low, high = (2 ** ((step + part) / _BINS_PER_OCTAVE) for part in (0.5, 0, 1))
        row = tally(within)
        found.append(
            MultipleScore(middle, low, high, row.cells, row.sets, row.accuracy, row.interval)
        )
    return found


def measured(cells: Sequence[CellScore], measure: str) -> Floats:
    values = (getattr(cell, measure) for cell in cells)
    return np.array([value for value in values if value is not None], float)


def mean_over(cells: Sequence[CellScore], measure: str, sets: int) -> Mean:
    """`sets` is how many sets the cells' accuracies rest on."""
    values = measured(cells, measure)
    if len(values) < 2:
        return Mean(len(values), float(values[0]) if len(values) else None, None)
    if measure == "accuracy":
        interval = statistics.accuracy_interval(values, sets)
    elif np.ptp(values) == 0:
        # Cells agree like this only on a coarse grid of scales, which is no certainty.
        return Mean(len(values), float(values[0]), None)
    else:
        means = statistics.resampled_means(values, statistics.seeded_rng())
        interval = statistics.expanded_percentiles(means, len(values))
    return Mean(len(values), float(values.mean()), interval)
