"""Intervals, d′, information and tests against chance.

Every draw is seeded, so the same data give the same scores. A run imports no scipy.stats, which
takes longer than the scoring.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Floats, Ints
from bioiface.scoring.sets import Sets

Interval = tuple[float, float]
SIGNIFICANCE = 0.05
RESAMPLES = 4000
_SHUFFLES, _FEWER_SHUFFLES = 9999, 999
_MANY_PATTERNS = 5000
_BLOCK_VALUES = 1_000_000
_NORMAL = NormalDist()
_Z = _NORMAL.inv_cdf(0.975)


def seeded_rng() -> np.random.Generator:
    return np.random.default_rng(0)


def wilson_low(share: ArrayLike, count: ArrayLike) -> Floats:
    """The lower end of Wilson's 95% interval."""
    p, n = np.asarray(share, float), np.asarray(count, float)
    spread = _Z * np.sqrt(np.maximum(p * (1 - p), 0) / n + _Z**2 / (4 * n**2))
    # The same value as (centre - spread) / (1 + z²/n), but exactly 0 at a share of 0.
    return p**2 / (p + _Z**2 / (2 * n) + spread)


def wilson_interval(share: float, count: int) -> Interval:
    return float(wilson_low(share, count)), 1 - float(wilson_low(1 - share, count))


def resampled_means(values: Floats, rng: np.random.Generator) -> Floats:
    """The mean of each of many resamplings, with replacement."""
    levels, counts = np.unique(values, return_counts=True)
    blocks = [
        rng.multinomial(len(values), counts / len(values), RESAMPLES // 20) @ levels
        for _ in range(20)
    ]
    return np.concatenate(blocks) / len(values)


def expanded_percentiles(resampled: Floats, cells: int) -> Interval:
    """A 95% interval. Plain percentiles are too narrow for few cells (Hesterberg's expansion)."""
    from scipy.special import stdtrit

    tail = _NORMAL.cdf(-math.sqrt(cells / (cells - 1)) * stdtrit(cells - 1, 0.975))
    low, high = np.quantile(resampled, [tail, 1 - tail])
    return float(low), float(high)


def accuracy_interval(cell_accuracies: Floats, sets: int) -> Interval:
    """Wilson's over the sets of one cell; for several, widened by resampling the cells.

    Resampling alone would give no width at all to cells that happen to agree.
    """
    low, high = wilson_interval(float(cell_accuracies.mean()), sets)
    if np.ptp(cell_accuracies) == 0:
        return low, high
    means = resampled_means(cell_accuracies, seeded_rng())
    lowest, highest = expanded_percentiles(means, len(cell_accuracies))
    return min(low, lowest), min(1.0, max(high, highest))


def d_prime(hit_rate: float, signals: int, false_alarm_rate: float, blanks: int) -> float:
    """With half a trial added to each count, so that rates of 0 and 1 stay finite."""
    if hit_rate == false_alarm_rate:
        # With unequal counts, the added halves alone would give a silent cell a d′ near 1.
        return 0.0
    hit, false_alarm = (
        _NORMAL.inv_cdf((rate * count + 0.5) / (count + 1))
        for rate, count in ((hit_rate, signals), (false_alarm_rate, blanks))
    )
    return hit - false_alarm


def entropy_bits(counts: Ints) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(np.sum(shares * np.log2(1 / shares)))


def raw_information_bits(confusion: Ints) -> float:
    margins = entropy_bits(confusion.sum(axis=0)) + entropy_bits(confusion.sum(axis=1))
    return max(0.0, margins - entropy_bits(confusion))


def shuffled_information_bits(confusion: Ints) -> float:
    """The raw information's mean over every shuffle of the answers: its small-sample bias."""
    total = int(confusion.sum())
    log_factorial = np.concatenate([[0.0], np.cumsum(np.log(np.arange(1, total + 1)))])

    def log_choose(n: int, k: Ints | int) -> Floats:
        return log_factorial[n] - log_factorial[k] - log_factorial[n - k]

    rows, columns = (
        list(zip(*np.unique(sums[sums > 0], return_counts=True), strict=True))
        for sums in (confusion.sum(axis=1), confusion.sum(axis=0))
    )
    bits = 0.0
    for row, like_rows in rows:
        for column, like_columns in columns:
            shared = np.arange(max(1, row + column - total), min(row, column) + 1)
            ways = log_choose(row, shared) + log_choose(total - row, column - shared)
            chance = np.exp(ways - log_choose(total, column))
            term = shared / total * np.log2(total * shared / (row * column))
            bits += like_rows * like_columns * (chance @ term)
    return max(0.0, float(bits))


def corrected_information_bits(confusion: Ints) -> float | None:
    """Rescaled so that shuffled answers average 0 and perfect ones keep all their bits.

    None when there are too few answers to tell the two apart.
    """
    most, bias = entropy_bits(confusion.sum(axis=1)), shuffled_information_bits(confusion)
    if most - bias < 1e-9:
        return None
    return round(most * (raw_information_bits(confusion) - bias) / (most - bias), 9) + 0.0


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
    """Shuffle which sets were the controls, in every way: Fisher's one-sided test."""
    from scipy.stats import hypergeom

    right, control_right = int(sets.right.sum()), int(control.right.sum())
    p_value = hypergeom.sf(right - 1, len(sets) + len(control), right + control_right, len(sets))
    return Chance(control_right / len(control), min(1.0, float(p_value)), None, 1)
