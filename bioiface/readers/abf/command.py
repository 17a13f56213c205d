"""Rebuilds what Clampex sent, from its table of epochs or from a stimulus file."""

from collections.abc import Iterator

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.readers.abf.header import Epoch, Output
from bioiface.readers.raw import Trace

_OFF, _STEP, _RAMP, _PULSE, _TRIANGLE, _COSINE, _BIPHASIC = 0, 1, 2, 3, 4, 5, 7
# Clampex holds for this part of a sweep before the epochs, and at both ends of a stimulus file.
_HOLDING_PARTS = 64


def can_rebuild(output: Output) -> bool:
    known = (_OFF, _STEP, _RAMP, _PULSE, _TRIANGLE, _COSINE, _BIPHASIC)
    return all(epoch.kind in known for epoch in output.epochs)


def epoch_waveform(output: Output, sweep: int, samples: int, start: int, stop: int) -> Floats:
    """Samples `start` to `stop` of a sweep that is `samples` long, in the output's unit."""
    level = _level_after(output, sweep - 1)
    waveform = np.full(stop - start, level)
    onset = samples // _HOLDING_PARTS
    for epoch, length, target in _epochs_of(output, sweep):
        first, last = max(onset, start), min(onset + length, stop)
        if first < last:
            shape = _shape(epoch, np.arange(first - onset, last - onset, dtype=float), length)
            waveform[first - start : last - start] = level + (target - level) * shape
        onset += length
        # Even after a train, whose last pulse has ended: so it is in Axon's library.
        level = target
    waveform[max(0, onset - start) :] = _level_after(output, sweep)
    return waveform


def file_waveform(output: Output, stimulus: Trace, samples: int, start: int, stop: int) -> Floats:
    """As `epoch_waveform`. The file is not delayed: its two ends are replaced by holding."""
    waveform = np.full(stop - start, output.holding)
    margin = samples // _HOLDING_PARTS
    first, last = max(start, margin), min(stop, samples - margin, stimulus.samples)
    if first < last:
        played = stimulus.read(first, last) * output.file_scale + output.file_offset
        waveform[first - start : last - start] = played
    return waveform


def _epochs_of(output: Output, sweep: int) -> Iterator[tuple[Epoch, int, float]]:
    for epoch in output.epochs:
        length = epoch.samples + sweep * epoch.samples_step
        if epoch.kind != _OFF and length > 0:
            yield epoch, length, epoch.level + sweep * epoch.level_step


def _level_after(output: Output, sweep: int) -> float:
    if sweep < 0 or not output.keeps_last_level:
        return output.holding
    levels = [level for _, _, level in _epochs_of(output, sweep)]
    return levels[-1] if levels else output.holding


def _shape(epoch: Epoch, ticks: Floats, length: int) -> Floats:
    """0 at the level before the epoch, 1 at its own."""
    if epoch.kind == _STEP:
        return np.ones_like(ticks)
    if epoch.kind == _RAMP:
        return ticks / max(1, length - 1)
    period = epoch.period if epoch.period > 0 else length
    phase = ticks % period
    if epoch.kind == _PULSE:
        return (phase < epoch.width).astype(float)
    if epoch.kind == _TRIANGLE:
        return np.interp(phase, [0, epoch.width, period], [0, 1, 0])
    if epoch.kind == _COSINE:
        return (1 - np.cos(2 * np.pi * phase / period)) / 2
    return np.select([phase < epoch.width // 2, phase < epoch.width], [1.0, -1.0], 0.0)
