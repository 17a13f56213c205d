"""Permutation tests of accuracy against chance."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.scoring.sets import Sets
from bioiface.scoring.statistics import seeded_rng, wilson_low

SIGNIFICANCE = 0.05
_SHUFFLES, _FEWER_SHUFFLES = 9999, 999
_MANY_PATTERNS = 5000
_BLOCK_VALUES = 1_000_000


@dataclass(frozen=True)
class Chance:
    """`accuracy` is what shuffled labels score on average. `shuffles` is None for an exact test."""

    accuracy: float
    p_value: float
    shuffles: int | None
    scales_compared: int


def shuffle_test(sets: Sets, scale: Ints, chosen: int) -> Chance:
    """Shuffle which trial of a set was which, and let each shuffle pick its own best scale.

    `scale` numbers each set's scale from 0, and `chosen` is the one whose accuracy is tested.
    Sets that share a stimulus are not independent, so they share their shuffle.
    """
    totals = np.bincount(scale)
    weight = _weights(sets.cell, scale)
    observed = wilson_low(weight[sets.right & (scale == chosen)].sum(), totals[chosen])
    rows, pattern, draw, starts, widths = _patterns(sets)
    gains = np.zeros((len(draw), len(totals)))
    np.add.at(gains, (pattern, scale[rows]), weight[rows])
    shuffles = _SHUFFLES if len(draw) <= _MANY_PATTERNS else _FEWER_SHUFFLES
    block = max(1, _BLOCK_VALUES // (len(draw) + len(totals)))
    rng, as_good = seeded_rng(), 0
    for done in range(0, shuffles, block):
        drawn = rng.random((min(block, shuffles - done), draw.max(initial=0) + 1))[:, draw]
        accuracies = ((drawn >= starts) & (drawn < starts + widths)) @ gains
        as_good += int((wilson_low(accuracies, totals).max(axis=1) >= observed - 1e-12).sum())
    expected = float(widths @ gains[:, chosen])
    return Chance(expected, (as_good + 1) / (shuffles + 1), shuffles, len(totals))


def _weights(cell: Ints, scale: Ints) -> Floats:
    """What each right set adds to its scale's accuracy, a mean over cells."""
    cells = int(cell.max()) + 1
    pairs, pair, sizes = np.unique(scale * cells + cell, return_inverse=True, return_counts=True)
    return 1 / (sizes[pair] * np.bincount(pairs // cells)[scale])


def _patterns(sets: Sets) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """The firing patterns that some shuffle makes right, each as a stretch of [0, 1).

    A shuffle makes at most one pattern of a stimulus right, and each with a chance that can be
    counted. So one uniform draw a stimulus stands for a shuffle, however many sets there are.
    Returns the sets that have such a pattern, their patterns, and each pattern's draw, start
    and width.
    """
    should, fired = _row_codes(sets)
    rows = np.flatnonzero((np.sort(should, axis=1) == np.sort(fired, axis=1)).all(axis=1))
    slots = should.shape[1]
    table = np.column_stack([sets.stimulus[rows], should[rows], fired[rows]])
    patterns, pattern = np.unique(table, axis=0, return_inverse=True)
    taken: dict[tuple[int, ...], int] = defaultdict(int)
    draws, starts, widths = [], [], []
    for key in map(tuple, patterns[:, : 1 + slots].tolist()):
        ways = math.prod(map(math.factorial, Counter(key[1:]).values()))
        widths.append(ways / math.factorial(slots))
        starts.append(taken[key] * widths[-1])
        taken[key] += 1
        draws.append(len(taken) - 1)
    return rows, pattern.ravel(), np.array(draws, int), np.array(starts), np.array(widths)


def _row_codes(sets: Sets) -> tuple[Ints, Ints]:
    """One number for each trial's firing over its windows: as it should be, and as it was."""
    codes = np.zeros((2, *sets.counts.shape[:2]), np.int64)
    for window in range(sets.counts.shape[2]):
        if codes.max() >= 2**62:
            codes = np.unique(codes, return_inverse=True)[1].reshape(codes.shape)
        codes = 2 * codes + np.stack([sets.should_fire[..., window], sets.fired[..., window]])
    return codes[0], codes[1]


def control_test(sets: Sets, control: Sets) -> Chance:
    """Shuffle which chains had their feedback cut, in every way: Fisher's one-sided test."""
    played, total = len(sets), len(sets) + len(control)
    right = int(sets.right.sum())
    all_right = right + int(control.right.sum())

    def log_choose(n: int, k: int) -> float:
        return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)

    p_value = sum(
        math.exp(
            log_choose(all_right, k)
            + log_choose(total - all_right, played - k)
            - log_choose(total, played)
        )
        for k in range(right, min(played, all_right) + 1)
    )
    return Chance(float(control.right.mean()), min(1.0, p_value), None, 1)
