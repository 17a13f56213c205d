"""Judges what a channel holds from a sample of its values."""

from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.spikes import LARGEST_VM_MV, spike_peak_indices
from bioiface.readers.raw import Trace

_SWEEPS_SAMPLED = 6
_SAMPLES_PER_SWEEP = 200_000
_REST_MV = (-120.0, -20.0)
HELD_MV = 0.3
_BIN_S = 1e-3
_SMALLEST_RAMP, _SHORTEST_RAMP_BINS = 30.0, 20
_STRAIGHT_SHARE, _BENT_SHARE = 0.003, 0.015


class Glimpse:
    """The openings of a few sweeps, spread over the recording."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        count = len(traces)
        places = np.unique(np.linspace(0, count - 1, min(count, _SWEEPS_SAMPLED)).astype(int))
        self._sweeps: list[tuple[Floats, float]] = []
        for trace in (traces[place] for place in places):
            values = trace.read(0, min(trace.samples, _SAMPLES_PER_SWEEP))
            if len(usable := values[np.abs(values) < 1e30]):
                self._sweeps.append((usable, trace.rate_hz))
        values = np.concatenate([sweep for sweep, _ in self._sweeps] or [np.zeros(1)])
        openings = [float(np.median(sweep[: len(sweep) // 64 + 1])) for sweep, _ in self._sweeps]
        self.level = float(np.median(values))
        self.opening = float(np.median(openings or [0.0]))
        self.extent = float(np.quantile(np.abs(values), 0.999))

    def could_be_vm(self, scale_to_mv: float = 1.0) -> bool:
        low_mv, high_mv = _REST_MV
        rests = any(
            low_mv <= scale_to_mv * level <= high_mv for level in (self.level, self.opening)
        )
        return rests and abs(scale_to_mv) * self.extent < LARGEST_VM_MV

    def swing(self) -> float:
        """The largest range within a sweep, with fast noise averaged away."""
        return max((float(np.ptp(levels)) for levels in self._binned(10)), default=0.0)

    def is_square(self) -> bool:
        """Whether it jumps between flat levels, as a command does and a membrane cannot."""
        swing = self.swing()
        stepped = False
        for levels in self._binned(1):
            changes = np.diff(levels)
            jumps = np.abs(changes) > swing / 25
            if np.ptp(np.cumsum(np.where(jumps, 0, changes))) > swing / 10:
                return False
            if (jumps[3:] & jumps[2:-1] & jumps[1:-2] & jumps[:-3]).any():
                return False
            # A spike on a flat trace does not stay away, as a step does.
            away = np.abs(levels - levels[0]) > swing / 2
            stepped |= bool((np.convolve(away, np.ones(10), "valid") == 10).any())
        return stepped

    def is_command(self) -> bool:
        """Whether these mV are held or square."""
        return self.swing() < HELD_MV or self.is_square()

    def has_spikes(self) -> bool:
        """For values in mV."""
        return any(len(spike_peak_indices(*sweep)) for sweep in self._sweeps)

    def has_events(self, size: float) -> bool:
        """Whether it makes excursions of this size that stand far above its noise."""
        away = [np.abs(levels - np.median(levels)) for levels in self._binned(1)]
        return (
            any(each.max() > max(size, 12 * np.median(each)) for each in away)
            and not self.is_square()
        )

    def repeats_itself(self) -> bool:
        first, *others = self._binned(1) or [np.zeros(0)]
        same = [len(each) == len(first) and np.abs(each - first).max() < 1 for each in others]
        return bool(same) and all(same)

    def follows(self, other: "Glimpse") -> bool:
        """Whether the two are one signal, but for a gain."""
        own, theirs = (np.concatenate(each._binned(1) or [np.zeros(1)]) for each in (self, other))
        varies = len(own) == len(theirs) and np.ptp(own) > 0 and np.ptp(theirs) > 0
        return bool(varies and np.corrcoef(own, theirs)[0, 1] > 0.995)

    def is_ramp_against(self, others: list["Glimpse"]) -> bool:
        """Whether it runs straight from one extreme to the other, while `others` bend."""
        for number, levels in enumerate(self._binned(1)):
            if (span := np.ptp(levels)) < _SMALLEST_RAMP:
                continue
            between = (levels > levels.min() + span / 10) & (levels < levels.max() - span / 10)
            run = max(
                np.split(at := np.flatnonzero(between), np.flatnonzero(np.diff(at) > 1) + 1),
                key=len,
            )
            if len(run) < _SHORTEST_RAMP_BINS or np.ptp(levels[run]) < span / 2:
                continue
            answers = [each._binned(1)[number : number + 1] for each in others]
            bends = [_bend(own[run]) for each in answers for own in each if len(own) == len(levels)]
            if _bend(levels[run]) < _STRAIGHT_SHARE and bends and min(bends) > _BENT_SHARE:
                return True
        return False

    def _binned(self, milliseconds: int) -> list[Floats]:
        widths = [milliseconds * max(1, round(_BIN_S * rate_hz)) for _, rate_hz in self._sweeps]
        return [
            sweep[: len(sweep) // width * width].reshape(-1, width).mean(axis=1)
            for (sweep, _), width in zip(self._sweeps, widths, strict=True)
            if len(sweep) >= 10 * width
        ]


def _bend(values: Floats) -> float:
    """The RMS distance from a straight line, as a share of the range."""
    place = np.linspace(-1, 1, len(values))
    return float(
        np.std(values - place * (values @ place) / (place @ place)) / (np.ptp(values) or 1)
    )
