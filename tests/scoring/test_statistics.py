import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bioiface.report import tables
from bioiface.scoring import statistics, study

PAIRS = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=6)


def table(pairs):
    counts = np.zeros((3, 3), int)
    for pair in pairs:
        counts[pair] += 1
    return counts


def information(pairs):
    rows, columns, n = Counter(a for a, _ in pairs), Counter(b for _, b in pairs), len(pairs)
    return sum(
        k / n * math.log2(k * n / (rows[a] * columns[b])) for (a, b), k in Counter(pairs).items()
    )


@given(st.integers(1, 500), st.floats(0, 1))
def test_wilson_interval_is_scipys(count, share):
    right = round(share * count)
    expected = stats.binomtest(right, count).proportion_ci(method="wilson")
    low, high = statistics.wilson_interval(right / count, count)
    assert (low, high) == pytest.approx(tuple(expected), abs=1e-12)
    assert 0 <= low <= right / count <= high <= 1


@given(PAIRS)
def test_information_and_its_bias_match_every_shuffle(pairs):
    asked, read = zip(*pairs, strict=True)
    shuffles = [list(zip(asked, order, strict=True)) for order in itertools.permutations(read)]
    assert statistics.raw_information_bits(table(pairs)) == pytest.approx(information(pairs))
    bias = np.mean([information(shuffle) for shuffle in shuffles])
    assert statistics.shuffled_information_bits(table(pairs)) == pytest.approx(bias, abs=1e-9)


def test_corrected_information_is_whole_when_perfect_and_zero_when_guessing():
    assert statistics.corrected_information_bits(2 * np.eye(8, dtype=int)) == pytest.approx(3)
    assert statistics.corrected_information_bits(np.eye(8, dtype=int)) is None
    guesses = np.random.default_rng(1).multinomial(2, [1 / 8] * 8, size=(300, 8))
    assert np.mean([statistics.raw_information_bits(guess) for guess in guesses]) > 1.5
    assert abs(np.mean([statistics.corrected_information_bits(guess) for guess in guesses])) < 0.08


def test_d_prime():
    expected = stats.norm.ppf(16.5 / 17) - stats.norm.ppf(7.5 / 113)
    assert statistics.d_prime(1, 16, 7 / 112, 112) == pytest.approx(expected)
    assert statistics.d_prime(0, 16, 0, 112) == statistics.d_prime(1, 16, 1, 112) == 0


def test_student_intervals_are_scipys():
    first, second = np.split(np.random.default_rng(1).normal(size=10) * np.arange(10), [3])
    alone = stats.ttest_1samp(first, 0).confidence_interval()
    assert statistics.student_interval(first.mean(), first) == pytest.approx(tuple(alone))
    apart = stats.ttest_ind(second, first, equal_var=False).confidence_interval()
    found = statistics.student_interval(second.mean() - first.mean(), first, second)
    assert found == pytest.approx(tuple(apart))


@pytest.mark.parametrize("right", [0, 13, 16])
def test_the_upper_tail_is_the_binomials(right):
    expected = stats.binom.sf(right - 1, 16, 0.85)
    assert statistics.upper_tail(right / 16, 16, 0.85) == pytest.approx(expected)


@given(st.lists(st.floats(0.0001, 0.2), min_size=1, max_size=12))
def test_discoveries_are_scipys(p_values):
    adjusted = stats.false_discovery_control(p_values)
    found = statistics.discoveries(p_values)
    assert np.sum(adjusted <= 0.05 - 1e-12) <= found <= np.sum(adjusted <= 0.05 + 1e-12)


@pytest.mark.parametrize("count", [3, 8])
def test_intervals_across_unlike_cells_cover_the_population_mean(count):
    studies = np.random.default_rng(2).beta(2, 1, size=(300, count))
    scored = np.random.default_rng(3).binomial(16, studies) / 16

    def coverage(intervals):
        return np.mean([low <= 2 / 3 <= high for low, high in intervals])

    assert coverage(statistics.accuracy_interval(cells, 16 * count) for cells in scored) > 0.92
    assert coverage(statistics.wilson_interval(cells.mean(), 16 * count) for cells in scored) < 0.75


def test_cells_that_agree_still_get_an_interval():
    three, thirty = (statistics.accuracy_interval(np.ones(n), 16 * n)[0] for n in (3, 30))
    assert three < 0.7 < 0.98 < thirty < statistics.wilson_interval(1, 480)[0]


@pytest.mark.parametrize(("sizes", "tolerance"), [((3, 5), 1e-12), ((8, 9), 0.02)])
def test_group_p_value_matches_full_enumeration(sizes, tolerance):
    values = np.random.default_rng(4).normal(size=sum(sizes)) + np.repeat([0, 0.5], sizes)
    first, second = np.split(values, sizes[:1])
    exact = stats.permutation_test(
        (first, second),
        lambda a, b, axis: abs(a.mean(axis) - b.mean(axis)),
        alternative="greater",
        n_resamples=np.inf,
    )
    assert study.permutation_p(first, second) == pytest.approx(exact.pvalue, abs=tolerance)


def test_holm():
    assert study.holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


def test_rounding_never_crosses_a_threshold():
    shown = [tables.percent(share) for share in (0.9996, 0.948, 0.002, 0.125, 0.95, 1.0, 2 / 3)]
    assert shown == ["99.96%", "94.8%", "0.2%", "12.5%", "95%", "100%", "67%"]
