"""Predicts a recording's spikes with a model cell, and says how well they match."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.spikes import peak_times_s
from bioiface.fitting.data import RATE_HZ, Evoked, resampled

MATCH_WINDOW_S = 0.004
# Two sweeps are repeats if their currents, averaged at this rate, differ by this share of the SD.
_OUTLINE_HZ, _SAME_CURRENT = 100, 0.02


@dataclass(frozen=True, eq=False)
class Prediction:
    """A match is the share of the spikes of two trains that pair up within 4 ms.

    `match` is the model's with the cell, and `repeat_match` the cell's with itself where a current
    was repeated. `ratio` compares the two on those sweeps. Each is None if nothing measures it.
    """

    predicted_spike_times_s: list[Floats]
    recorded_spike_times_s: list[Floats]
    match: float | None
    repeat_match: float | None
    ratio: float | None


class Repeats:
    """Numbers the distinct currents in the order that they come."""

    def __init__(self) -> None:
        self._outlines: list[Floats] = []

    def group_of(self, current_pa: Floats) -> int:
        outline = resampled(current_pa, RATE_HZ, _OUTLINE_HZ)
        for number, first in enumerate(self._outlines):
            if _same(first, outline):
                return number
        self._outlines.append(outline)
        return len(self._outlines) - 1


def predict(play: Callable[[Floats], Floats], sweeps: Iterable[Evoked]) -> Prediction:
    """`play` turns a current at RATE_HZ into the model's Vm."""
    predicted, recorded = [], []
    repeats = Repeats()
    by_current: dict[int, list[int]] = {}
    for index, (current_pa, spikes_s) in enumerate(sweeps):
        predicted.append(peak_times_s(play(current_pa), RATE_HZ))
        recorded.append(spikes_s)
        by_current.setdefault(repeats.group_of(current_pa), []).append(index)
    groups = [group for group in by_current.values() if len(group) > 1]
    own = match(pair for g in groups for pair in itertools.combinations(_at(recorded, g), 2))
    repeated = match((predicted[index], recorded[index]) for group in groups for index in group)
    ratio = repeated / own if own and repeated is not None else None
    return Prediction(predicted, recorded, match(zip(predicted, recorded, strict=True)), own, ratio)


def match(pairs: Iterable[tuple[Floats, Floats]]) -> float | None:
    """Extra spikes lower it as missed ones do, and no spike pairs twice."""
    paired = total = 0
    for first_s, second_s in pairs:
        total += len(first_s) + len(second_s)
        i = j = 0
        while i < len(first_s) and j < len(second_s):
            gap_s = first_s[i] - second_s[j]
            if abs(gap_s) <= MATCH_WINDOW_S + 1e-9:
                paired, i, j = paired + 2, i + 1, j + 1
            elif gap_s < 0:
                i += 1
            else:
                j += 1
    return paired / total if total else None


def _at(trains: list[Floats], group: list[int]) -> list[Floats]:
    return [trains[index] for index in group]


def _same(first_pa: Floats, second_pa: Floats) -> bool:
    if len(first_pa) != len(second_pa) or not len(first_pa):
        return False
    return bool(np.sqrt(np.mean((first_pa - second_pa) ** 2)) <= _SAME_CURRENT * first_pa.std())
