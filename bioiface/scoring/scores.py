"""The scores of a run, from its journal alone, in the shape that a study's have too."""

import html
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.scoring import statistics
from bioiface.scoring.sets import Collected, Sets, as_sets, firing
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

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 1
MEASURES = ("accuracy", "firing_scale_pa", "window_ratio")
_BINS_PER_OCTAVE = 2
_GROUP_TABLES = ("scales", "overall", "control", "items", "epochs", "multiples", "responses")
_STUDY_TABLES = ("cells", "comparisons")
_PAIRS = {
    "interval": ("interval_low", "interval_high"),
    "winner_interval": ("winner_interval_low", "winner_interval_high"),
    "latency_quartiles_s": ("latency_lower_quartile_s", "latency_upper_quartile_s"),
    "groups": ("first_group", "second_group"),
}
_SHOWN_IN_NOTEBOOKS = (
    "^(name|group|item|sets|trials|scale_pa|rate_hz|interval_.*|.*accuracy|.*_rate)$"
)


@dataclass(frozen=True)
class CellScore:
    """`accuracy` is the cell's own `Estimate`."""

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
    winner_p_value: float | None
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
    duration_s: float

    @property
    def bits_per_minute(self) -> float | None:
        """The information in all the answers, over the time that the cells took to give them."""
        overall = self.summary.overall
        if overall is None or overall.information_bits is None or not self.duration_s:
            return None
        answers = int(np.sum(overall.confusion.counts))
        return max(0.0, overall.information_bits) * answers / (self.duration_s / 60)

    def to_json(self) -> dict[str, Any]:
        document = self.summary.to_json()
        if document["overall"]:
            document["overall"]["bits_per_minute"] = self.bits_per_minute
        return {
            **document,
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
    """Where there is no right answer: firing during the stimulus, as a mean over cells."""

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
        parts = [f"{sum(cell.sets for cell in self.cells):,} sets"]
        if len(self.cells) > 1:
            parts.insert(0, f"{len(self.cells):,} cells")
        mean = self.pooled.means["accuracy"]
        if mean.mean is not None:
            low, high = mean.interval or next(c.interval for c in self.cells if c.interval)
            parts.append(f"accuracy {mean.mean:.1%} (95% interval {low:.0%} to {high:.0%})")
        return f"<Scores of {self.task}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        table = "cells" if len(self.cells) > 1 else "scales" if self.summary.scales else "responses"
        frame = self.to_dataframe(table).filter(regex=_SHOWN_IN_NOTEBOOKS)
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{frame.to_html(index=False, max_rows=40)}"

    def to_dataframe(self, table: str = "scales") -> "pandas.DataFrame":
        """One of the JSON's tables, with each interval as two columns.

        Parameters
        ----------
        table
            "scales", "overall", "control", "items", "epochs", "multiples" or "responses": each
            group's rows where there are groups. Or "cells" or "comparisons".

        Examples
        --------
        >>> bioiface.score("runs/a").to_dataframe().plot("scale_pa", "accuracy")
        """
        if not isinstance(table, str) or table not in _GROUP_TABLES + _STUDY_TABLES:
            listed = ", ".join(_GROUP_TABLES + _STUDY_TABLES)
            raise InputError(f"there is no table {table!r}. Choose one of {listed}.")
        document = self.to_json()
        if table in _STUDY_TABLES:
            return as_dataframe(document[table])
        rows = []
        for group in document["groups"] or [document]:
            found = group[table] if isinstance(group[table], list) else filter(None, [group[table]])
            named = {"group": group["name"]} if self.groups else {}
            rows += [named | row for row in found]
        return as_dataframe(rows)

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
        return _responses(self.runs)

    def responses_of(self, group: Group) -> list[Response]:
        pairs = zip(self.runs, self.cells, strict=True)
        return _responses([collected for collected, cell in pairs if cell.group == group.name])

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
            "groups": [
                {
                    "name": group.name,
                    **group.to_json(),
                    "responses": [json_ready(response) for response in self.responses_of(group)],
                }
                for group in self.groups
            ],
            "comparisons": [json_ready(comparison) for comparison in self.comparisons],
        }


def _responses(runs: Sequence[Collected]) -> list[Response]:
    if runs[0].run.protocol.feedback == "trials":  # An item's stimulus differs from set to set.
        return []
    found: dict[tuple[int, float], dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for cell, collected in enumerate(runs):
        for record in collected.run.trials:
            if not (record.trial.slot.windows or record.rejected):
                found[record.trial.item, record.trial.scale_pa][cell].append(firing(record))
    responses = []
    for key, by_cell in sorted(found.items()):
        means = np.mean([np.mean(rows, axis=0) for rows in by_cell.values()], axis=0)
        responses.append(Response(*key, sum(map(len, by_cell.values())), *means.tolist()))
    return responses


def as_dataframe(rows: Iterable[Mapping[str, Any]]) -> "pandas.DataFrame":
    """Rows of JSON, with a column for each value of a pair or a table. Confusion is left out."""
    import pandas

    def flat(row: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        for key, value in row.items():
            if key in _PAIRS:
                yield from zip(_PAIRS[key], value or (math.nan, math.nan), strict=True)
            elif key == "window":
                yield from flat(value or dict.fromkeys(ScaleWindow.__match_args__), "window_")
            elif key != "confusion":
                yield prefix + key, math.nan if value is None else value

    return pandas.DataFrame([dict(flat(row)) for row in rows])


def score_run(run: Run, name: str = "", group: str = "") -> Scores:
    """Score one run. `name` and `group` are those that a study gives it."""
    collected = Collected(run)
    sets, summary = summarise_runs([collected])
    estimate, firing_pa = summary.estimate, None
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
        accuracy=estimate.accuracy if estimate else None,
        interval=estimate.interval if estimate else None,
        p_value=summary.chance.p_value if summary.chance else None,
        winner_p_value=summary.winner_chance.p_value if summary.winner_chance else None,
        best_scale_pa=summary.best_scale_pa,
        firing_scale_pa=firing_pa,
        window=summary.window,
    )
    multiples = by_multiple(sets, firing_scales_pa(collected, cell))
    means = {measure: mean_over([cell], measure, sets) for measure in MEASURES}
    return Scores(
        [collected], Group("all", [cell], summary, multiples, means, collected.duration_s)
    )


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


def mean_over(cells: Sequence[CellScore], measure: str, sets: Sets) -> Mean:
    """`sets` are those that the cells' accuracies rest on."""
    values = measured(cells, measure)
    if len(values) < 2:
        return Mean(len(values), float(values[0]) if len(values) else None, None)
    mean = float(values.mean())
    if measure == "accuracy":
        interval = statistics.accuracy_interval(values, statistics.target_count(sets))
        return Mean(len(values), mean, interval)
    ends = statistics.positive_mean_interval(values)
    if ends and measure == "window_ratio":
        ends = max(1.0, ends[0]), ends[1]
    return Mean(len(values), mean, ends)
