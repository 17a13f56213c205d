"""Scores across cells: each cell's own, scales as multiples of its firing scale, and groups."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.scoring import statistics
from bioiface.scoring.collect import Collected, as_sets, calibrated_firing_scales_pa
from bioiface.scoring.pooling import Member
from bioiface.scoring.sets import Sets
from bioiface.scoring.statistics import Interval
from bioiface.scoring.summary import ScaleWindow, Summary, firing_scale_pa, summarise
from bioiface.scoring.tally import tally

MEASURES = ("accuracy", "firing_scale_pa", "window_ratio")
_BINS_PER_OCTAVE = 2
_SHUFFLES = 9999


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


def summarise_runs(runs: Sequence[Collected]) -> Summary:
    adaptive = all(collected.run.protocol.scales_pa == "auto" for collected in runs)
    return summarise(as_sets(runs), adaptive=adaptive, control=as_sets(runs, control=True))


def score_cell(member: Member, collected: Collected, summary: Summary) -> CellScore:
    headline = summary.headline
    if calibrated_pa := calibrated_firing_scales_pa(collected):
        firing_pa: float | None = float(np.median(calibrated_pa))
    else:
        hit_rates = [row.hit_rate or 0 for row in summary.scales.values()]
        firing_pa = None if summary.adaptive else firing_scale_pa(list(summary.scales), hit_rates)
    return CellScore(
        name=member.name,
        group=member.group,
        cell=member.run.header.cell,
        status=member.run.ending.status,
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


def firing_scales_pa(runs: Sequence[Collected], cells: Sequence[CellScore]) -> Floats:
    """For each set of `as_sets(runs)`, its cell's firing scale at the time, or NaN."""
    each_run = [
        calibrated_firing_scales_pa(run) or [cell.firing_scale_pa or math.nan] * cell.sets
        for run, cell in zip(runs, cells, strict=True)
    ]
    return np.array(list(itertools.chain(*each_run)), float)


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


def compare_groups(cells: Sequence[CellScore]) -> list[Comparison]:
    groups = dict.fromkeys(cell.group for cell in cells)
    tests = []
    for pair, measure in itertools.product(itertools.combinations(groups, 2), MEASURES):
        first, second = (measured([c for c in cells if c.group == g], measure) for g in pair)
        if len(first) and len(second):
            difference = float(second.mean() - first.mean())
            interval = _difference_interval(first, second)
            tests.append((pair, measure, difference, interval, permutation_p(first, second)))
    adjusted = holm([test[-1] for test in tests])
    return [Comparison(*test, p_value) for test, p_value in zip(tests, adjusted, strict=True)]


def _difference_interval(first: Floats, second: Floats) -> Interval | None:
    fewest = min(len(first), len(second))
    if fewest < 2 or np.ptp(first) == np.ptp(second) == 0:
        return None
    rng = statistics.seeded_rng()
    before, after = (statistics.resampled_means(values, rng) for values in (first, second))
    return statistics.expanded_percentiles(after - before, fewest)


def permutation_p(first: Floats, second: Floats) -> float:
    """Two-sided, for a difference of means, by shuffling cells between groups; exact if few."""
    centred = np.concatenate([first, second])
    centred = centred - centred.mean()
    size = len(first)
    observed = abs(centred[:size].sum()) - 1e-9
    if math.comb(len(centred), size) <= _SHUFFLES:
        sums = [abs(sum(some)) for some in itertools.combinations(centred.tolist(), size)]
        return float(np.mean(np.array(sums) >= observed))
    rng = statistics.seeded_rng()
    sums = [abs(rng.permutation(centred)[:size].sum()) for _ in range(_SHUFFLES)]
    return (int(np.sum(np.array(sums) >= observed)) + 1) / (_SHUFFLES + 1)


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)].tolist()
