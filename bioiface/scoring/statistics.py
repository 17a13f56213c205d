"""Intervals, d′, information and tests against chance.

Every draw is seeded, so the same data give the same scores. A run imports no scipy.stats, which
takes longer than the scoring.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Floats, Ints
from bioiface.scoring.sets import Sets

Interval = tuple[float, float]
SIGNIFICANCE = 0.05
_RESAMPLES, _FEWEST_RESAMPLES = 2000, 50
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


def wilson_interval(share: float, count: float) -> Interval:
    return float(wilson_low(share, count)), 1 - float(wilson_low(1 - share, count))


def target_count(sets: Sets) -> float:
    """How many targets some sets rest on. One that has less weight than others counts for less.

    Sets that share a target can be right or wrong together, in one cell or in many, so the target
    is the unit. This is Kish's effective count.
    """
    weight = np.bincount(sets.stimulus, _weights(sets.cell, np.zeros(len(sets), int)))
    return round(float(1 / (weight @ weight)), 9)


def effective_count(cell_accuracies: Floats, targets: float) -> float:
    """How many independent sets would pin a mean accuracy down as well as these cells do.

    The variances from drawing targets and from drawing cells add up. A few cells can agree by
    luck, so their spread is taken with one more, as far off as any could be.
    """
    cells, mean = len(cell_accuracies), float(cell_accuracies.mean())
    if cells == 1:
        return targets
    spread = cells * float(cell_accuracies.var()) / (mean * (1 - mean)) if 0 < mean < 1 else 0.0
    return 1 / (1 / targets + min(1.0, (spread + 1) / cells) / cells)


def accuracy_interval(cell_accuracies: Floats, targets: float) -> Interval:
    """Wilson's 95% interval of the mean over cells, at their effective count."""
    return wilson_interval(float(cell_accuracies.mean()), effective_count(cell_accuracies, targets))


def student_interval(centre: float, *samples: Floats) -> Interval | None:
    """The 95% interval of one sample's mean, or of a difference of two, by Welch's method.

    None where the spread is unknown: values agree exactly only on a coarse grid of scales.
    """
    if min(map(len, samples)) < 2 or not any(map(np.ptp, samples)):
        return None
    from scipy.special import stdtrit

    parts = np.array([values.var(ddof=1) / len(values) for values in samples])
    freedom = parts.sum() ** 2 / np.sum(parts**2 / [len(values) - 1 for values in samples])
    half = float(stdtrit(freedom, 0.975) * np.sqrt(parts.sum()))
    return centre - half, centre + half


def positive_mean_interval(values: Floats) -> Interval | None:
    """Student's, on a log axis: scales and ratios are positive, and skewed to the right."""
    mean = float(values.mean())
    ends = student_interval(math.log(mean), values / mean)
    return (math.exp(ends[0]), math.exp(ends[1])) if ends else None


def held_out_accuracy(sets: Sets, scale: Ints) -> float | None:
    """The accuracy of the best scale, on targets that had no part in choosing it.

    Each resampling of the targets picks its own best scale, which is then judged on the targets
    that it left out. `scale` numbers each set's scale from 0. None with only one target.
    """
    _, target = np.unique(sets.stimulus, return_inverse=True)
    targets, sizes, weight = target.max() + 1, np.bincount(scale), _weights(sets.cell, scale)
    played, right = np.zeros((2, targets, len(sizes)))
    np.add.at(played, (target, scale), weight)
    np.add.at(right, (target, scale), weight * sets.right)
    resamples = int(np.clip(_BLOCK_VALUES // max(played.shape), _FEWEST_RESAMPLES, _RESAMPLES))
    drawn = seeded_rng().multinomial(targets, np.full(targets, 1 / targets), resamples)
    with np.errstate(invalid="ignore"):
        merit = wilson_low(drawn @ right / (drawn @ played), sizes)
    merit = np.nan_to_num(merit, nan=-1).round(9)
    # As for the run itself, the middle one of equals is taken.
    equals = merit == merit.max(axis=1, keepdims=True)
    picked = equals & (equals.cumsum(axis=1) == (equals.sum(axis=1, keepdims=True) + 1) // 2)
    left_out = (drawn == 0).astype(float)
    chosen = left_out.T @ picked / np.maximum(left_out.sum(axis=0), 1)[:, None]
    judged = float(np.sum(chosen * played))
    return round(float(np.sum(chosen * right)) / judged, 9) if judged else None


def upper_tail(share: float, count: float, true_share: float) -> float:
    """The chance of scoring `share` or more of `count` sets, which need not be a whole number."""
    if share == 1:
        return float(true_share**count)
    from scipy.special import betainc

    return float(betainc(share * count, (1 - share) * count + 1, true_share)) if share else 1.0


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
    """Shuffle which targets were the controls, in every way: Fisher's one-sided test.

    A target counts as right when at least half of its sets are.
    """
    from scipy.stats import hypergeom

    played, cut = (
        [part.right.mean() >= 0.5 for _, part in some.split(some.stimulus)]
        for some in (sets, control)
    )
    p_value = hypergeom.sf(sum(played) - 1, len(played + cut), sum(played + cut), len(played))
    return Chance(float(control.right.mean()), min(1.0, float(p_value)), None, 1)


def combined_p(*p_values: float | None) -> float | None:
    """That of the claim that any of some tests is passed, by Bonferroni's rule."""
    known = [p_value for p_value in p_values if p_value is not None]
    return min(1.0, len(known) * min(known)) if known else None


def discoveries(p_values: Sequence[float]) -> int:
    """How many tests pass by Benjamini and Hochberg's rule, which allows for their number."""
    passed = np.sort(p_values) <= SIGNIFICANCE * np.arange(1, len(p_values) + 1) / len(p_values)
    return int(np.flatnonzero(passed).max(initial=-1)) + 1
