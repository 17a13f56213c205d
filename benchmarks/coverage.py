"""How often intervals cover a known truth, and how often verdicts claim too much.

Spike counts are drawn for the default protocol's shape (8 items, 2 repeats, 6 scales), and go
through the scorer and the verdict that a run's go through.
"""

import argparse
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.report.verdict import cell_verdict
from bioiface.scoring import statistics
from bioiface.scoring.sets import Sets, make_sets
from bioiface.scoring.summary import Summary, summarise, tally

TRUTH, ITEMS, SCALES = 0.85, 8, 6
Rng = np.random.Generator
# The repeats and scales played, whether repeats share a target, and how much of the variance of
# a set's difficulty comes from its target.
RUNS = {
    "independent": (2, SCALES, False, 0.0),
    "shared, half": (2, SCALES, False, 0.5),
    "shared, wholly": (2, SCALES, False, 1.0),
    "frozen, half": (2, SCALES, True, 0.5),
    "frozen, wholly": (2, SCALES, True, 1.0),
    "2 scales": (2, 2, False, 0.3),
    "3 repeats": (3, SCALES, False, 0.3),
    "6 repeats": (6, SCALES, False, 0.3),
}


def layout(repeats: int, scales: int, frozen: bool) -> tuple[Ints, Ints, Ints]:
    """Each set's item, scale and target, all from 0."""
    repeat, item, scale = np.indices((repeats, ITEMS, scales)).reshape(3, -1)
    return item, scale, item if frozen else repeat * ITEMS + item


def as_sets(counts: Ints, item: Ints, scale: Ints, target: Ints, cell: Ints | int = 0) -> Sets:
    cued = np.arange(ITEMS) == item[:, None]
    items = item[:, None, None] + 1
    return make_sets(
        counts[..., None], cued[..., None], items, scale + 1, cell=cell, stimulus=target
    )


def answers(right: Bools, item: Ints) -> Ints:
    """One spike a set: for the cued patch, or else for the next."""
    return np.eye(ITEMS, dtype=int)[np.where(right, item, (item + 1) % ITEMS)]


def drawn_right(rng: Rng, target: Ints, share: float, accuracy: Floats | float = TRUTH) -> Bools:
    own, shared = rng.normal(size=len(target)), rng.normal(size=target.max() + 1)[target]
    difficulty = np.sqrt(share) * shared + np.sqrt(1 - share) * own
    return np.vectorize(NormalDist().cdf)(difficulty) < accuracy


def covers(interval: tuple[float, float] | None, truth: float = TRUTH) -> bool:
    return interval is not None and interval[0] <= truth <= interval[1]


def title(summary: Summary) -> str:
    return cell_verdict(summary, "It").title


def one_run(rng: Rng, repeats: int, scales: int, frozen: bool, share: float) -> list[float]:
    item, scale, target = layout(repeats, scales, frozen)
    found = summarise(as_sets(answers(drawn_right(rng, target, share), item), item, scale, target))
    assert found.overall and found.estimate and found.headline
    return [
        covers(found.overall.interval),
        covers(found.scales[1].interval),
        covers(found.estimate.interval),
        found.headline.accuracy,
        found.estimate.accuracy,
        "decoded the task" in title(found),
    ]


def null_run(rng: Rng, frozen: bool, shared: bool, mean_spikes: float) -> list[float]:
    """The cell fires with no regard to the cue."""
    item, scale, target = layout(2, SCALES, frozen)
    counts = rng.poisson(mean_spikes, (len(item), ITEMS))
    said = title(summarise(as_sets(counts[target] if shared else counts, item, scale, target)))
    return [("better than chance" in said and "did not" not in said) or "decoded the task" in said]


def one_study(rng: Rng, cells: int, alike: float, same_seed: bool) -> list[float]:
    """Cells' accuracies follow a beta distribution, whose two shapes add up to `alike`."""
    item, scale, target = (np.tile(column, cells) for column in layout(2, 1, False))
    cell = np.repeat(np.arange(cells), 2 * ITEMS)
    target = target if same_seed else target + 2 * ITEMS * cell
    accuracy = rng.beta(TRUTH * alike, (1 - TRUTH) * alike, cells)[cell]
    counts = answers(drawn_right(rng, target, 0.5, accuracy), item)
    interval = tally(as_sets(counts, item, scale, target, cell)).interval
    return [covers(interval), interval[1] - interval[0]]


def other_means(rng: Rng, cells: int) -> list[float]:
    """Log-normal firing scales of mean 1; and two groups of accuracies that do not differ."""
    scales = rng.lognormal(-(0.4**2) / 2, 0.4, cells)
    first, second = rng.binomial(16, rng.beta(TRUTH * 10, (1 - TRUTH) * 10, (2, cells))) / 16
    apart = statistics.student_interval(second.mean() - first.mean(), first, second)
    return [covers(statistics.positive_mean_interval(scales), 1), covers(apart, 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="Just the rows whose name holds this.")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)

    def show(name: str, draw: Callable[..., list[float]], *cases: tuple[object, ...]) -> None:
        if options.only not in name:
            return
        means = (np.mean([draw(rng, *case) for _ in range(options.runs)], axis=0) for case in cases)
        print(f"{name:26}", *(f"{100 * mean:6.1f}" for row in means for mean in row), flush=True)

    print("Runs at 85%: coverage of overall, of a scale and of the estimate; the mean of the best")
    print('scale and of the estimate; "decoded the task". All in %.')
    for name, case in RUNS.items():
        show(name, one_run, case)
    print("\nNull runs that claim to beat chance, at 0.15, 1 and 5 spikes a trial")
    for name, kind in {"independent": (0, 0), "shared": (0, 1), "frozen": (1, 1)}.items():
        show(name, null_run, *((*kind, spikes) for spikes in (0.15, 1, 5)))
    print("\nStudies at 85%: coverage and width, for cells of SD 0, 11 and 21%")
    for same_seed in (False, True):
        for cells in (3, 5, 8, 20):
            name = f"{cells} cells, {'one seed' if same_seed else 'own seeds'}"
            show(name, one_study, *((cells, alike, same_seed) for alike in (1e6, 10, 2)))
    print("\nCoverage of a mean firing scale, and of a difference in accuracy")
    for cells in (3, 5, 8, 20):
        show(f"{cells} cells", other_means, (cells,))


if __name__ == "__main__":
    main()
