"""The scores of any collection of sets. With several cells, each cell counts once."""

from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.scoring import statistics
from bioiface.scoring.sets import Sets
from bioiface.scoring.statistics import Interval

HARMFUL_VM_MV = -120.0


@dataclass(frozen=True)
class Confusion:
    """A row for each right answer, and a column for each answer read. See `Sets.answers`."""

    labels: list[str]
    counts: list[list[int]]


@dataclass(frozen=True)
class Tally:
    """Rates run from 0 to 1. Intervals are 95%. None stands for what the sets cannot show."""

    sets: int
    cells: int
    accuracy: float
    interval: Interval
    winner_accuracy: float
    winner_interval: Interval
    hit_rate: float | None
    false_alarm_rate: float | None
    d_prime: float | None
    information_bits: float | None
    information_raw_bits: float
    confusion: Confusion
    latency_s: float | None
    latency_quartiles_s: Interval | None
    spikes: int
    lowest_vm_mv: float | None
    over_hyperpolarised: bool


def tally(sets: Sets) -> Tally:
    """Score one set or more."""
    accuracies, winners = (cell_shares(sets.cell, r) for r in (sets.right, sets.winner_right))
    hit_rate = firing_rate(sets, sets.should_fire)
    false_alarm_rate = firing_rate(sets, ~sets.should_fire)
    d_prime = None
    if hit_rate is not None and false_alarm_rate is not None:
        signals, blanks = int(sets.should_fire.sum()), int((~sets.should_fire).sum())
        d_prime = statistics.d_prime(hit_rate, signals, false_alarm_rate, blanks)
    labels, confusion = _confusion(sets)
    latencies_s = _latency_quartiles_s(sets)
    known_mv = sets.lowest_vm_mv[np.isfinite(sets.lowest_vm_mv)]
    return Tally(
        sets=len(sets),
        cells=len(accuracies),
        accuracy=float(accuracies.mean()),
        interval=statistics.accuracy_interval(accuracies, len(sets)),
        winner_accuracy=float(winners.mean()),
        winner_interval=statistics.accuracy_interval(winners, len(sets)),
        hit_rate=hit_rate,
        false_alarm_rate=false_alarm_rate,
        d_prime=d_prime,
        information_bits=statistics.corrected_information_bits(confusion),
        information_raw_bits=statistics.raw_information_bits(confusion),
        confusion=Confusion(labels, confusion.tolist()),
        latency_s=latencies_s[1] if latencies_s else None,
        latency_quartiles_s=(latencies_s[0], latencies_s[2]) if latencies_s else None,
        spikes=int(sets.counts.sum()),
        lowest_vm_mv=float(known_mv.min()) if len(known_mv) else None,
        over_hyperpolarised=bool((known_mv < HARMFUL_VM_MV).any()),
    )


def cell_shares(cell: Ints, events: Bools | Ints, chances: Bools | Ints | None = None) -> Floats:
    """Events per chance for each cell that had a chance. Both are given for each set."""
    totals = np.bincount(cell, chances)
    return np.bincount(cell, events)[totals > 0] / totals[totals > 0]


def firing_rate(sets: Sets, windows: Bools) -> float | None:
    """The share of these windows that hold a spike, as a mean over cells."""
    fired = (sets.fired & windows).sum(axis=(1, 2))
    shares = cell_shares(sets.cell, fired, windows.sum(axis=(1, 2)))
    return float(shares.mean()) if len(shares) else None


def _confusion(sets: Sets) -> tuple[list[str], Ints]:
    patches = range(1, sets.counts.shape[1] + 1)
    labels = ["none", *map(str, patches)] if sets.is_choice else ["silent", "fires"]
    expected, read = sets.answers()
    counts = np.bincount(expected * len(labels) + read, minlength=len(labels) ** 2)
    return labels, counts.reshape(len(labels), -1)


def _latency_quartiles_s(sets: Sets) -> list[float]:
    """Over one cell's hits, or over the medians of several cells."""
    hits = sets.should_fire & sets.fired & np.isfinite(sets.latency_s)
    latencies_s, cell = sets.latency_s[hits], sets.cell[np.nonzero(hits)[0]]
    if not len(latencies_s):
        return []
    if np.ptp(cell):
        ordered = latencies_s[np.lexsort((latencies_s, cell))]
        _, first, sizes = np.unique(np.sort(cell), return_index=True, return_counts=True)
        latencies_s = (ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2]) / 2
    return np.quantile(latencies_s, [0.25, 0.5, 0.75]).tolist()
