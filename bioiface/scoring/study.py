"""Scores across cells: pooled with the cell as the unit, and groups compared."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.scoring import statistics
from bioiface.scoring.pooling import Runs, open_members, stimuli_differ
from bioiface.scoring.scores import (
    MEASURES,
    CellScore,
    Comparison,
    Group,
    Scores,
    by_multiple,
    firing_scales_pa,
    mean_over,
    measured,
    score_run,
    summarise_runs,
)

_SHUFFLES = 9999


@checked
def score(runs: Runs) -> Scores:
    """Score a run, or many with each cell counted once.

    Parameters
    ----------
    runs : path or Run, or a list or dict of them
        A folder of run folders stands for all of them, at any depth. A dict names groups, which are
        compared.

    Returns
    -------
    Scores
        With `to_dataframe()` and `to_json()`.

    Examples
    --------
    >>> bioiface.score("runs/a").to_dataframe()
    >>> bioiface.score({"wild type": "cells/wt", "knockout": "cells/ko"}).to_dataframe("cells")
    """
    members = open_members(runs)
    if (run := members[0].run).protocol.feedback == "stream":
        raise InputError(
            f"{run.path}: a controller's run has no right answer to score. "
            "Read it with bioiface.load_run, or use `bioiface export`."
        )
    alone = [score_run(member.run, member.name, member.group) for member in members]
    if len(alone) == 1:
        return alone[0]
    groups: dict[str, list[Scores]] = {}
    for member, scores in zip(members, alone, strict=True):
        groups.setdefault(member.group, []).append(scores)
    pooled = _pool("all", alone)
    return Scores(
        [scores.runs[0] for scores in alone],
        pooled,
        [_pool(*group) for group in groups.items()] if len(groups) > 1 else [],
        compare_groups(pooled.cells),
        stimuli_differ(members),
    )


def _pool(name: str, alone: Sequence[Scores]) -> Group:
    runs, cells = [s.runs[0] for s in alone], [s.cells[0] for s in alone]
    sets, summary = summarise_runs(runs)
    firing_pa = np.concatenate(list(map(firing_scales_pa, runs, cells)))
    means = {measure: mean_over(cells, measure, sets) for measure in MEASURES}
    duration_s = sum(scores.pooled.duration_s for scores in alone)
    return Group(name, cells, summary, by_multiple(sets, firing_pa), means, duration_s)


def compare_groups(cells: Sequence[CellScore]) -> list[Comparison]:
    groups = dict.fromkeys(cell.group for cell in cells)
    tests = []
    for pair, measure in itertools.product(itertools.combinations(groups, 2), MEASURES):
        first, second = (measured([c for c in cells if c.group == g], measure) for g in pair)
        if len(first) and len(second):
            difference = float(second.mean() - first.mean())
            interval = statistics.student_interval(difference, first, second)
            if interval and measure == "accuracy":
                interval = max(-1.0, interval[0]), min(1.0, interval[1])
            tests.append((pair, measure, difference, interval, permutation_p(first, second)))
    adjusted = holm([test[-1] for test in tests])
    return [Comparison(*test, p_value) for test, p_value in zip(tests, adjusted, strict=True)]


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
