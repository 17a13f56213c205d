"""Scores by scale, item and epoch, the best scale, and the window of scales that decode."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Bools, Floats
from bioiface.scoring.chance import Chance, control_test, shuffle_test
from bioiface.scoring.sets import Sets
from bioiface.scoring.statistics import wilson_low
from bioiface.scoring.tally import Tally, cell_shares, firing_rate, tally

DECODES = 0.95
_FIRES = 0.5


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
class Summary:
    """`adaptive` scales were chosen by the runner: no best one is picked, and `overall` leads."""

    adaptive: bool
    overall: Tally | None
    scales: dict[float, Tally]
    items: list[ItemScore]
    epochs: list[EpochScore]
    best_scale_pa: float | None
    window: ScaleWindow | None
    chance: Chance | None
    control: Tally | None

    @property
    def headline(self) -> Tally | None:
        """The scores to quote: those of the best scale, or of all sets where there is none."""
        return self.overall if self.best_scale_pa is None else self.scales[self.best_scale_pa]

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
        chance=_chance(sets, list(scales), best_pa, control),
        control=tally(control) if control else None,
    )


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


def _best_scale_pa(scales: dict[float, Tally]) -> float:
    """By the interval's lower end, so that one lucky set does not win; of equals, the middle."""
    most_cells = max(row.cells for row in scales.values())
    merits = {
        scale_pa: (
            round(float(wilson_low(row.accuracy, row.sets)), 12),
            row.winner_accuracy,
            (row.hit_rate or 0) - (row.false_alarm_rate or 0),
            not row.over_hyperpolarised,
        )
        for scale_pa, row in scales.items()
        if row.cells == most_cells
    }
    best = max(merits.values())
    equals = [scale_pa for scale_pa, merit in merits.items() if merit == best]
    return equals[(len(equals) - 1) // 2]


def _chance(
    sets: Sets, scales_pa: list[float], best_pa: float | None, control: Sets | None
) -> Chance | None:
    if not sets:
        return None
    if not sets.is_chain:
        if best_pa is None:
            return shuffle_test(sets, np.zeros(len(sets), int), 0)
        scale = np.searchsorted(scales_pa, sets.scale_pa)
        return shuffle_test(sets, scale, scales_pa.index(best_pa))
    # A chain's windows follow from its own spikes, so shuffling them would prove nothing.
    if control and best_pa is not None:
        sets, control = sets[sets.scale_pa == best_pa], control[control.scale_pa == best_pa]
    if not control:
        return None
    found, compared = control_test(sets, control), 1 if best_pa is None else len(scales_pa)
    return Chance(found.accuracy, min(1.0, compared * found.p_value), None, compared)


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
