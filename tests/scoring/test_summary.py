import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bioiface.scoring.sets import make_sets
from bioiface.scoring.statistics import control_test, shuffle_test
from bioiface.scoring.summary import cell_grid, firing_scale_pa, scale_window, summarise, tally
from bioiface.tasks.trial import Scoring

UNTESTED = Scoring("chain", "none")
SEEDS = st.integers(0, 2**32)


def choices(counts, cues, scale_pa=1.0, **more):
    """`cues` is sets × windows, with 0 where nothing is held."""
    cues = np.asarray(cues)[:, None, :]
    return make_sets(
        counts, np.arange(1, counts.shape[1] + 1)[:, None] == cues, cues, scale_pa, **more
    )


def drawn(seed, sets=30, slots=3, windows=1):
    rng = np.random.default_rng(seed)
    cues = rng.integers(1, slots + 1, (sets, windows))
    is_cued = np.arange(1, slots + 1)[:, None] == cues[:, None, :]
    return rng, cues, rng.poisson(np.where(is_cued, rng.uniform(0, 3), rng.uniform(0, 0.5)))


@given(SEEDS, st.integers(2, 5), st.integers(1, 3))
def test_scores_match_a_count_by_hand(seed, slots, windows):
    _, cues, counts = drawn(seed, 30, slots, windows)
    right = winners = hits = alarms = 0
    confusion = np.zeros((slots + 1, slots + 1), int)
    for held, spikes in zip(cues.tolist(), counts.transpose(0, 2, 1).tolist(), strict=True):
        fired = [[p for p, n in enumerate(epoch, 1) if n] for epoch in spikes]
        most = [[p for p, n in enumerate(epoch, 1) if n == max(epoch) > 0] for epoch in spikes]
        right += fired == [[item] for item in held]
        winners += most == [[item] for item in held]
        for item, patches, top in zip(held, fired, most, strict=True):
            hits += item in patches
            alarms += len(set(patches) - {item})
            confusion[item, top[0] if len(top) == 1 else 0] += 1
    found = tally(choices(counts, cues))
    assert (found.accuracy, found.winner_accuracy) == pytest.approx((right / 30, winners / 30))
    assert found.hit_rate == pytest.approx(hits / 30 / windows)
    assert found.false_alarm_rate == pytest.approx(alarms / 30 / windows / (slots - 1))
    assert found.confusion.counts == confusion.tolist()


@given(SEEDS)
def test_cells_count_once_each_and_order_does_not_matter(seed):
    rng, cues, counts = drawn(seed)
    cell, scale_pa = rng.choice(3, 30, p=[0.7, 0.2, 0.1]), rng.choice([2.0, 3.0], 30)
    sets = choices(counts, cues, scale_pa, cell=cell, latency_s=rng.random(counts.shape))
    summary, shuffled = summarise(sets), summarise(sets[rng.permutation(30)])
    assert json.dumps(summary.to_json(), allow_nan=False) == json.dumps(shuffled.to_json())
    scales_pa, grid, _ = cell_grid(sets)
    for scale, row in summary.scales.items():
        alone = {
            c: tally(sets[(scale_pa == scale) & (cell == c)]) for c in set(cell[scale_pa == scale])
        }
        assert row.accuracy == pytest.approx(np.mean([one.accuracy for one in alone.values()]))
        assert row.hit_rate == pytest.approx(np.mean([one.hit_rate for one in alone.values()]))
        medians_s = [one.latency_s for one in alone.values() if one.latency_s is not None]
        assert row.latency_s == (pytest.approx(np.median(medians_s)) if medians_s else None)
        assert row.interval[0] <= row.accuracy <= row.interval[1]
        assert row.accuracy <= row.winner_accuracy
        assert all(grid[c, scales_pa.index(scale)] == one.accuracy for c, one in alone.items())


def test_a_truth_table_has_a_winner_when_every_one_outfires_every_zero():
    counts = np.array([[0, 2, 1, 0], [1, 3, 2, 0], [0, 3, 1, 1], [0, 0, 0, 0]])[..., None]
    sets = make_sets(counts, [[0], [1], [1], [0]], [[1], [2], [3], [4]], 1.0, Scoring("table"))
    assert sets.right.tolist() == [True, False, False, False]
    assert sets.winners.right.tolist() == [True, True, False, False]
    assert tally(sets).confusion.counts == [[6, 2], [2, 6]]
    assert summarise(sets[np.array([0])]).chance.accuracy == pytest.approx(1 / 6)


@given(SEEDS, st.integers(1, 2))
def test_shuffle_test_matches_every_relabelling(seed, windows):
    rng, cues, counts = drawn(seed, 6, 3, windows)
    stimulus, scale = np.tile([0, 1, 2], 2), np.repeat([0, 1], 3)
    cues[3:] = cues[:3]
    counts[3:] = np.where(rng.random((3, 1, 1)) < 0.5, counts[:3], counts[3:])
    sets = choices(counts, cues, stimulus=stimulus)
    observed = np.bincount(scale, sets.right)
    null = []
    for orders in itertools.product(itertools.permutations(range(3)), repeat=3):
        moved = np.array([sets.fired[n, list(orders[stimulus[n]])] for n in range(6)])
        null.append(np.bincount(scale, (moved == sets.should_fire).all(axis=(1, 2))))
    chosen = int(observed.argmax())
    found = shuffle_test(sets, scale, chosen)
    assert found.p_value == pytest.approx(np.mean(np.max(null, 1) >= observed.max()), abs=0.02)
    assert found.accuracy == pytest.approx(np.mean(null, 0)[chosen] / 3)


def test_picking_the_best_of_many_scales_does_not_make_guessing_significant():
    rng, corrected, naive = np.random.default_rng(5), [], []
    for _ in range(100):
        counts = np.eye(4, dtype=int)[rng.integers(4, size=80)][..., None]
        sets = choices(counts, rng.integers(1, 5, (80, 1)), np.repeat(np.arange(1.0, 11), 8))
        summary = summarise(sets)
        corrected.append(summary.chance.p_value <= 0.05)
        naive.append(stats.binom.sf(round(8 * summary.headline.accuracy) - 1, 8, 0.25) <= 0.05)
    assert np.mean(corrected) <= 0.1 < np.mean(naive)


def test_one_stimulus_played_many_times_is_one_piece_of_evidence():
    counts = np.tile([[1], [0], [0], [0]], (50, 1, 1))
    frozen = summarise(choices(counts, np.ones((50, 1), int), stimulus=0))
    assert frozen.chance.p_value == pytest.approx(0.25, abs=0.02)


def test_a_sequence_too_long_for_one_integer_is_still_told_apart():
    cues = np.ones((12, 100), int)
    counts = (np.arange(1, 3)[:, None] == cues[:, None, :]).astype(int)
    assert summarise(choices(counts, cues)).chance.accuracy == pytest.approx(0.5)
    counts[:, 1, 0] = 1
    assert summarise(choices(counts, cues)).chance.accuracy == 0


@given(st.lists(st.booleans(), min_size=1), st.lists(st.booleans(), min_size=1))
def test_control_test_is_fishers(played, cut):
    chains = [make_sets(np.array(r, int).reshape(-1, 1, 1), True, 1, 1.0) for r in (played, cut)]
    table = [[sum(r), len(r) - sum(r)] for r in (played, cut)]
    expected = stats.fisher_exact(table, alternative="greater").pvalue
    assert control_test(*chains).p_value == pytest.approx(expected)


def test_one_lucky_set_is_not_the_best_scale():
    counts = np.tile([[1], [0]], (17, 1, 1))
    counts[1] = 0
    summary = summarise(choices(counts, np.ones((17, 1), int), [4.0] + [8.0] * 16))
    assert (summary.scales[4.0].accuracy, summary.best_scale_pa) == (1, 8)


def test_window_and_firing_scale():
    window = scale_window([2, 4, 6, 8], [0.5, 19 / 20, 0.9, 1])
    assert (window.low_pa, window.high_pa, window.ratio) == (4, 8, 2)
    assert (window.open_below, window.open_above, window.unbroken) == (False, True, False)
    assert scale_window([2, 4], [0.94, np.nan]) is None
    assert firing_scale_pa([2, 4, 16], [0, 0, 1]) == pytest.approx(8)
    assert firing_scale_pa([2, 4], [1, 1]) is firing_scale_pa([2, 4], [0, 0.4]) is None


@given(SEEDS, st.integers(2, 4))
def test_the_winners_test_matches_every_relabelling(seed, slots):
    rng = np.random.default_rng(seed)
    counts, fires = rng.poisson(1.5, (2, slots, 2)), rng.random((2, slots, 2)) < 0.4

    def wins(spikes, should):
        epochs = zip(spikes.T, should.T, strict=True)
        return all(min(n[f], default=np.inf) > max(n[~f], default=0) for n, f in epochs)

    orders = list(map(list, itertools.permutations(range(slots))))
    sets = make_sets(counts, fires, 1, 1.0, Scoring("table"))
    assert sets.winners.right.tolist() == list(map(wins, counts, fires))
    null = [wins(n[order], f) for n, f in zip(counts, fires, strict=True) for order in orders]
    assert summarise(sets).winner_chance.accuracy == pytest.approx(np.mean(null))


def test_the_estimate_is_not_flattered_by_the_best_of_equal_scales():
    rng, best, estimates = np.random.default_rng(6), [], []
    target, scale = np.indices((16, 6)).reshape(2, -1)
    for right in rng.random((100, 96)) < 0.85:
        sets = make_sets(right.reshape(-1, 1, 1) + 0, True, 1, scale + 1, UNTESTED, stimulus=target)
        summary = summarise(sets)
        best.append(summary.headline.accuracy)
        estimates.append((summary.estimate.accuracy, summary.estimate.decodes))
    accuracy, decodes = np.mean(estimates, axis=0)
    assert np.mean(best) > 0.94
    assert accuracy == pytest.approx(0.85, abs=0.025)
    assert decodes <= 0.1


def test_a_scale_that_stands_out_keeps_its_accuracy():
    target, scale = np.indices((16, 3)).reshape(2, -1)
    right = target < np.array([0, 14, 3])[scale]
    sets = make_sets(right.reshape(-1, 1, 1) + 0, True, 1, scale + 1, UNTESTED, stimulus=target)
    assert summarise(sets).estimate.accuracy == pytest.approx(14 / 16)


def test_frozen_chains_are_one_piece_of_evidence():
    chains = [make_sets(np.full((10, 1, 1), n), True, 1, 1.0, stimulus=0) for n in (1, 0)]
    assert control_test(*chains).p_value == pytest.approx(0.5)
