"""Tunes a whole state, so that patches cohere at set times and are otherwise quiet."""

import math
from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Complexes
from bioiface.cvnn.network import Network
from bioiface.cvnn.quiet import PeakResponse, descend
from bioiface.cvnn.readout import Patch

_STEPS = 400
# For a state whose mean square is 1, from the first step to the last.
_STEP_SIZE = (0.15, 0.005)
# How much the weakest showing counts against the strongest stray swing, both as logarithms.
_COHERENCE_WEIGHT = 5.0
_COHERENCE_POWER = 8.0
# A showing is brief, so it counts for more when the current is at its crest just then.
_CREST_WEIGHT = 0.2
# A cell may lag or lead the passive membranes, so each end of a turn is kept quiet too.
_MARGIN_S = 0.04


def tune_schedule(
    network: Network,
    state: Complexes,
    patches: Sequence[Patch],
    showings: Sequence[tuple[int, float]],
    span_s: tuple[float, float],
) -> Complexes:
    """`state` with new phases and amplitudes. A showing is an index into `patches`, and a time.

    Times count from the moment of `state`, which is best put in the middle of the span: the
    modes then grow apart least.
    """
    cost = ScheduleCost(network, patches, showings, span_s)

    def slope(at: Complexes, softening: float, power: float) -> Complexes:
        return cost.with_gradient(at, softening, power)[1]

    return descend(slope, state, _STEP_SIZE, _STEPS)


class ScheduleCost(PeakResponse):
    """The peak response outside each patch's own turns, over the coherence of the worst showing."""

    def __init__(
        self,
        network: Network,
        patches: Sequence[Patch],
        showings: Sequence[tuple[int, float]],
        span_s: tuple[float, float],
    ) -> None:
        super().__init__(network, patches, span_s)
        shown, times_s = map(np.array, zip(*showings, strict=True))
        moments = np.abs(np.subtract.outer(times_s, self.state_times_s)).argmin(axis=1)
        self._shown = shown, moments
        self._crests = np.exp(-1j * self.turning * self.state_times_s[moments])
        self._sizes = np.array([np.arange(network.nodes)[patches[p]].size for p in shown])
        distinct_s = np.unique(times_s)
        changes_s = np.array([-np.inf, *(distinct_s[:-1] + np.diff(distinct_s) / 2), np.inf])
        self.counted = np.ones((len(patches), len(self.response_times_s)), np.float32)
        for patch, turn in zip(shown, np.searchsorted(distinct_s, times_s), strict=True):
            start_s, stop_s = changes_s[turn] + _MARGIN_S, changes_s[turn + 1] - _MARGIN_S
            within = (start_s < self.response_times_s) & (self.response_times_s < stop_s)
            self.counted[patch, within] = 0

    def _of_sums(self, sums: Complexes, power: np.float32) -> tuple[float, Complexes]:
        stray, by_sums = super()._of_sums(sums, power)
        shown = sums[self._shown].astype(complex)
        towards = (1 - _CREST_WEIGHT) * shown / np.abs(shown) + _CREST_WEIGHT * self._crests
        strengths = (shown * towards.conj()).real
        terms = (strengths / self._sizes) ** -_COHERENCE_POWER
        shares = _COHERENCE_WEIGHT * terms / terms.sum()
        np.subtract.at(by_sums, self._shown, shares * towards / strengths)
        return stray + _COHERENCE_WEIGHT * math.log(terms.sum()) / _COHERENCE_POWER, by_sums
