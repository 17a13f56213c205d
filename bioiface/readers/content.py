"""Judges what a channel holds from a sample of its values."""

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.readers.raw import Channel

_SWEEPS_SAMPLED = 6
_SAMPLES_PER_SWEEP = 200_000
_REST_MV = (-120.0, -20.0)
_LARGEST_VM_MV = 1000.0
_BIN_S = 1e-3


class Glimpse:
    """The openings of a few sweeps, spread over the recording."""

    def __init__(self, channel: Channel) -> None:
        count = len(channel.traces)
        places = np.unique(np.linspace(0, count - 1, min(count, _SWEEPS_SAMPLED)).astype(int))
        traces = [channel.traces[place] for place in places]
        read = [trace.read(0, min(trace.samples, _SAMPLES_PER_SWEEP)) for trace in traces]
        self._sweeps = [usable for values in read if len(usable := values[np.abs(values) < 1e30])]
        self._bin = max(1, round(_BIN_S * traces[0].rate_hz))
        values = np.concatenate(self._sweeps or [np.zeros(1)])
        openings = [float(np.median(sweep[: len(sweep) // 64 + 1])) for sweep in self._sweeps]
        self.level = float(np.median(values))
        self.opening = float(np.median(openings or [0.0]))
        self.extent = float(np.quantile(np.abs(values), 0.999))

    def could_be_vm(self, scale_to_mv: float) -> bool:
        low_mv, high_mv = _REST_MV
        rests = any(
            low_mv <= scale_to_mv * level <= high_mv for level in (self.level, self.opening)
        )
        return rests and abs(scale_to_mv) * self.extent < _LARGEST_VM_MV

    def swing(self) -> float:
        """The largest range within a sweep, with fast noise averaged away."""
        binned = self._binned(10 * self._bin)
        return max((float(np.ptp(levels)) for levels in binned), default=0.0)

    def is_square(self) -> bool:
        """Whether it jumps between flat levels, as a command does and a membrane cannot."""
        swing = self.swing()
        stepped = False
        for levels in self._binned(self._bin):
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

    def _binned(self, width: int) -> list[Floats]:
        return [
            sweep[: len(sweep) // width * width].reshape(-1, width).mean(axis=1)
            for sweep in self._sweeps
            if len(sweep) >= 10 * width
        ]
