"""The scores of some sets: overall, and by scale, item and epoch. Each cell counts once."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.scoring import statistics
from bioiface.scoring.sets import Sets
from bioiface.scoring.statistics import Chance, Interval, control_test, shuffle_test, wilson_low

DECODES = 0.95
# A cell is said to decode only if one of this accuracy would do as well at most this often.
SHORT_OF_DECODING, _BY_LUCK = 0.85, 0.08
HARMFUL_VM_MV = -120.0
_FIRES = 0.5


@dataclass(frozen=True)
class Confusion:
    """A row for each right answer, and a column for each answer read, a count a window."""

    labels: list[str]
    counts: list[list[int]]


@dataclass(frozen=True)
class Tally:
    """Rates run from 0 to 1. Intervals are 95%. None stands for what the sets cannot show."""

    sets: int
    cells: int
    targets: int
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


@dataclass(frozen=True)
class ItemScore:
    """An item of a memory, or a row of a truth table, judged on its own windows."""

    item: int
    scale_pa: float
    sets: int
    accuracy: float
    hit_rate: float | None
    false_alarm_rate: float | None


@dataclass(frozen=True)
class EpochScore:
    """Epochs count from 1. `item` is what the network holds in it, or 0 for nothing."""

    epoch: int
    item: int
    scale_pa: float
    sets: int
    accuracy: float


@dataclass(frozen=True)
class ScaleWindow:
    """An end is open when no scale past it was tried. `unbroken`: every scale within decodes."""

    low_pa: float
    high_pa: float
    ratio: float
    open_below: bool
    open_above: bool
    unbroken: bool


@dataclass(frozen=True)
class Estimate:
    """The accuracy to quote. It allows for the choice of the best scale, where there was one."""

    accuracy: float
    interval: Interval
    decodes: bool  # at least 95%, on enough targets to rule out 85%


@dataclass(frozen=True)
class Summary:
    """`adaptive` scales were chosen by the runner: no best one is picked, and `overall` leads."""

    adaptive: bool
    overall: Tally | None
    scales: dict[float, Tally]
    items: list[ItemScore]
    epochs: list[EpochScore]
    best_scale_pa: float | None
    window: ScaleWindow | None
    estimate: Estimate | None
    chance: Chance | None
    winner_chance: Chance | None
    control: Tally | None

    @property
    def headline(self) -> Tally | None:
        """The scores as counted at the best scale, or over all sets where there is none."""
        return self.overall if self.best_scale_pa is None else self.scales[self.best_scale_pa]

    @property
    def columns_pa(self) -> list[float | None]:
        """The scales to show apart. None stands for all together, as automatic scales are shown."""
        return [None] if self.adaptive else list(self.scales)

    def to_json(self) -> dict[str, Any]:
        document = json_ready(self)
        by_scale = document["scales"].items()
        document["scales"] = [{"scale_pa": scale_pa, **row} for scale_pa, row in by_scale]
        return document


def json_ready(record: Any) -> dict[str, Any]:
    """A dataclass as the values that JSON would give back."""
    return asdict(
        record, dict_factory=lambda pairs: {k: list(v) if type(v) is tuple else v for k, v in pairs}
    )


def summarise(sets: Sets, *, adaptive: bool = False, control: Sets | None = None) -> Summary:
    """Every score of some whole sets. `control` holds the chains whose feedback was cut."""
    scales: dict[float, Tally] = {}
    items: list[ItemScore] = []
    epochs: list[EpochScore] = []
    for scale_pa, at_scale in sets.split(sets.scale_pa):
        scales[scale_pa] = tally(at_scale)
        items += _items(at_scale, scale_pa)
        epochs += _epochs(at_scale, scale_pa)
    best_pa = None if adaptive or not scales else _best_scale_pa(scales)
    accuracies = [row.accuracy for row in scales.values()]
    return Summary(
        adaptive=adaptive,
        overall=tally(sets) if sets else None,
        scales=scales,
        items=items,
        epochs=epochs,
        best_scale_pa=best_pa,
        window=None if adaptive else scale_window(list(scales), accuracies),
        estimate=_estimate(sets, scales, best_pa) if sets else None,
        chance=_chance(sets, list(scales), best_pa, control),
        winner_chance=_winner_chance(sets, scales, adaptive),
        control=tally(control) if control else None,
    )


def tally(sets: Sets) -> Tally:
    """Score one set or more."""
    accuracies, winners = (cell_shares(sets.cell, r) for r in (sets.right, sets.winners.right))
    hit_rate = firing_rate(sets, sets.should_fire)
    false_alarm_rate = firing_rate(sets, ~sets.should_fire)
    d_prime = None
    if hit_rate is not None and false_alarm_rate is not None:
        signals, blanks = int(sets.should_fire.sum()), int((~sets.should_fire).sum())
        d_prime = statistics.d_prime(hit_rate, signals, false_alarm_rate, blanks)
    labels, confusion = _confusion(sets)
    latencies_s = _latency_quartiles_s(sets)
    known_mv = sets.lowest_vm_mv[np.isfinite(sets.lowest_vm_mv)]
    targets = statistics.target_count(sets)
    return Tally(
        sets=len(sets),
        cells=len(accuracies),
        targets=len(np.unique(sets.stimulus)),
        accuracy=float(accuracies.mean()),
        interval=statistics.accuracy_interval(accuracies, targets),
        winner_accuracy=float(winners.mean()),
        winner_interval=statistics.accuracy_interval(winners, targets),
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
    if sets.scoring.sets == "choice":
        labels = ["none", *map(str, range(1, sets.counts.shape[1] + 1))]
        expected, read = _sole_winner(sets.should_fire), _sole_winner(sets.counts)
    else:
        labels, expected, read = ["silent", "fires"], sets.should_fire, sets.fired
    counts = np.bincount(np.ravel(expected * len(labels) + read), minlength=len(labels) ** 2)
    return labels, counts.reshape(len(labels), -1)


def _sole_winner(counts: Ints | Bools) -> Any:
    """In each window: the patch that fired most, or 0 for none or a tie."""
    most = counts.max(axis=1, keepdims=True)
    return np.where((counts == most).sum(axis=1) == 1, counts.argmax(axis=1) + 1, 0)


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


def _share_right(sets: Sets, within: Bools) -> tuple[int, float]:
    """How many sets hold any of these windows, and the share with all of them right."""
    held = within.sum(axis=(1, 2)) > 0
    right = held & ((sets.wrong & within).sum(axis=(1, 2)) == 0)
    return int(held.sum()), float(cell_shares(sets.cell, right, held).mean())


def _items(sets: Sets, scale_pa: float) -> Iterator[ItemScore]:
    for item in np.unique(sets.item[sets.item > 0]).tolist():
        within = sets.item == item
        hits = firing_rate(sets, within & sets.should_fire)
        false_alarms = firing_rate(sets, within & ~sets.should_fire)
        yield ItemScore(item, scale_pa, *_share_right(sets, within), hits, false_alarms)


def _epochs(sets: Sets, scale_pa: float) -> Iterator[EpochScore]:
    windows = sets.counts.shape[2]
    for epoch in range(windows if windows > 1 else 0):
        within = np.broadcast_to(np.arange(windows) == epoch, sets.counts.shape)
        item = int(sets.item[0, 0, epoch])
        yield EpochScore(epoch + 1, item, scale_pa, *_share_right(sets, within))


def _rivals_pa(scales: dict[float, Tally]) -> list[float]:
    """The scales that can be the best: those that the most cells share."""
    most_cells = max(row.cells for row in scales.values())
    return [scale_pa for scale_pa, row in scales.items() if row.cells == most_cells]


def _best_scale_pa(scales: dict[float, Tally]) -> float:
    """By the interval's lower end, so that one lucky set does not win; of equals, the middle."""
    rivals_pa = _rivals_pa(scales)
    merits = {
        scale_pa: (
            round(float(wilson_low(row.accuracy, row.sets)), 12),
            row.winner_accuracy,
            (row.hit_rate or 0) - (row.false_alarm_rate or 0),
            not row.over_hyperpolarised,
        )
        for scale_pa, row in scales.items()
        if scale_pa in rivals_pa
    }
    best = max(merits.values())
    equals = [scale_pa for scale_pa, merit in merits.items() if merit == best]
    return equals[(len(equals) - 1) // 2]


def _estimate(sets: Sets, scales: dict[float, Tally], best_pa: float | None) -> Estimate:
    best = sets if best_pa is None else sets[sets.scale_pa == best_pa]
    accuracies = cell_shares(best.cell, best.right)
    accuracy = float(accuracies.mean())
    rivals_pa = [] if best_pa is None else _rivals_pa(scales)
    if len(rivals_pa) > 1:
        rivals = sets[np.isin(sets.scale_pa, rivals_pa)]
        held_out = statistics.held_out_accuracy(rivals, np.searchsorted(rivals_pa, rivals.scale_pa))
        accuracy = accuracy if held_out is None else min(accuracy, held_out)
    count = statistics.effective_count(accuracies, statistics.target_count(best))
    is_high = accuracy >= DECODES
    decodes = is_high and statistics.upper_tail(accuracy, count, SHORT_OF_DECODING) <= _BY_LUCK
    return Estimate(accuracy, statistics.wilson_interval(accuracy, count), decodes)


def best_winner_pa(scales: dict[float, Tally]) -> float:
    """The scale at which the winner did best; of equals, the lowest."""
    return max(scales, key=lambda s: float(wilson_low(scales[s].winner_accuracy, scales[s].sets)))


def _winner_chance(sets: Sets, scales: dict[float, Tally], adaptive: bool) -> Chance | None:
    if not sets or sets.scoring.chance != "shuffle":
        return None
    return _chance(sets.winners, list(scales), None if adaptive else best_winner_pa(scales), None)


def _chance(
    sets: Sets, scales_pa: list[float], best_pa: float | None, control: Sets | None
) -> Chance | None:
    if not sets or sets.scoring.chance == "none":
        return None
    if sets.scoring.chance == "shuffle":
        if best_pa is None:
            return shuffle_test(sets, np.zeros(len(sets), int), 0)
        scale = np.searchsorted(scales_pa, sets.scale_pa)
        return shuffle_test(sets, scale, scales_pa.index(best_pa))
    if control and best_pa is not None:
        sets, control = sets[sets.scale_pa == best_pa], control[control.scale_pa == best_pa]
    if not control:
        return None
    found, compared = control_test(sets, control), 1 if best_pa is None else len(scales_pa)
    return replace(found, p_value=min(1.0, compared * found.p_value), scales_compared=compared)


def scale_window(scales_pa: Sequence[float], accuracies: ArrayLike) -> ScaleWindow | None:
    """The lowest and highest of rising scales whose accuracy is at least 95%."""
    good = np.flatnonzero(np.asarray(accuracies) >= DECODES - 1e-12).tolist()
    if not good:
        return None
    low_pa, high_pa = float(scales_pa[good[0]]), float(scales_pa[good[-1]])
    return ScaleWindow(
        low_pa,
        high_pa,
        ratio=high_pa / low_pa,
        open_below=good[0] == 0,
        open_above=good[-1] == len(scales_pa) - 1,
        unbroken=len(good) == good[-1] - good[0] + 1,
    )


def firing_scale_pa(scales_pa: Sequence[float], hit_rates: ArrayLike) -> float | None:
    """Where the hit rate first reaches a half, between two rising scales on a log axis.

    None when the cell fired from the lowest scale on, or at none.
    """
    rates = np.asarray(hit_rates, float)
    above = int(np.argmax(rates >= _FIRES)) if len(rates) else 0
    if not above:
        return None
    pair = slice(above - 1, above + 1)
    return float(np.exp(np.interp(_FIRES, rates[pair], np.log(scales_pa[pair]))))


def cell_grid(sets: Sets) -> tuple[list[float], Floats, Floats]:
    """The scales, then accuracy and hit rate as cells × scales. NaN where nothing was played."""
    scales_pa, scale = np.unique(sets.scale_pa, return_inverse=True)
    shape = (int(sets.cell.max(initial=-1)) + 1, len(scales_pa))

    def total(weights: Any) -> Floats:
        flat = np.bincount(sets.cell * shape[1] + scale, weights, shape[0] * shape[1])
        return flat.reshape(shape).astype(float)

    hits, signals = ((sets.should_fire & f).sum(axis=(1, 2)) for f in (sets.fired, True))
    with np.errstate(invalid="ignore"):
        return scales_pa.tolist(), total(sets.right) / total(None), total(hits) / total(signals)
