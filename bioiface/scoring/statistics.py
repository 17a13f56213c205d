"""Intervals, d′ and information. Every draw is seeded: the same data give the same scores."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Floats, Ints

Interval = tuple[float, float]
RESAMPLES = 4000
_NORMAL = NormalDist()
_Z = _NORMAL.inv_cdf(0.975)
# Student's t at 97.5% for 1 to 7 degrees of freedom. With fewer than 5 the tails are all but 0.
_STUDENT_T = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365)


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
    freedom = cells - 1
    student_t = (
        _STUDENT_T[freedom - 1]
        if freedom <= len(_STUDENT_T)
        else _Z + (_Z**3 + _Z) / (4 * freedom) + 2.82 / freedom**2
    )
    tail = _NORMAL.cdf(-math.sqrt(cells / freedom) * student_t)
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
