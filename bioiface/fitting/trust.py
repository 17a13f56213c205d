"""How far to trust a fit, judged on spikes that the search had not seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.fitting.data import COARSE_RATE_HZ, FEWEST_SPIKES, Episode
from bioiface.fitting.prediction import Prediction, Repeats

_ONE_IN = 5
_STRETCH_S = 2.0
_GOOD_MATCH, _FAIR_MATCH = 0.6, 0.35
_GOOD_COUNT = 0.2


@dataclass(frozen=True)
class Trust:
    """`source` is "test" for a test file, or "held out" for a fifth of the fitted recording.

    `match` is the share of the model's and the cell's spikes there that pair up within 4 ms.
    """

    source: str
    match: float
    recorded_spikes: int
    predicted_spikes: int

    @classmethod
    def of_test(cls, test: Prediction) -> "Trust | None":
        recorded, predicted = (
            sum(map(len, trains))
            for trains in (test.recorded_spike_times_s, test.predicted_spike_times_s)
        )
        if recorded < FEWEST_SPIKES:
            return None
        return cls("test", test.match or 0.0, recorded, predicted)

    @property
    def timing(self) -> str:
        if self.match >= _GOOD_MATCH:
            return "good"
        return "fair" if self.match >= _FAIR_MATCH else "poor"

    @property
    def counts(self) -> str:
        miss = abs(self.predicted_spikes / self.recorded_spikes - 1)
        if miss <= _GOOD_COUNT / 2:
            return "good"
        return "fair" if miss <= _GOOD_COUNT else "poor"

    def __str__(self) -> str:
        where = "the test file" if self.source == "test" else "a held-out part of the recording"
        return (
            f"on {where}, spike timing is {self.timing} (match {self.match:.2f}) and the spike "
            f"count is {self.counts} ({self.predicted_spikes} for the cell's "
            f"{self.recorded_spikes})."
        )


def split(episodes: Sequence[Episode]) -> tuple[list[Episode], list[Episode]] | None:
    """The episodes to search on and to judge on, or None if the spikes are too few to share.

    Repeats of a current are held out together, or the search would have seen their answer.
    """
    repeats, held = Repeats(), []
    for each in episodes:
        if each.duration_s >= _ONE_IN * _STRETCH_S:
            turns = np.arange(len(each.counted)) // math.ceil(_STRETCH_S * COARSE_RATE_HZ)
        else:
            turns = np.full(len(each.counted), repeats.group_of(each.current_pa))
        held.append(turns % _ONE_IN == _ONE_IN // 2)
    searched = [each.only(~mask) for each, mask in zip(episodes, held, strict=True)]
    judged = [each.only(mask) for each, mask in zip(episodes, held, strict=True)]
    spikes = [sum(len(each.counted_spikes_s) for each in side) for side in (searched, judged)]
    return (searched, judged) if spikes[0] >= spikes[1] >= FEWEST_SPIKES else None
