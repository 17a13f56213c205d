"""The two steps that workers take. Each depends on its arguments alone, and touches no file."""

import functools
import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError, RunError
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.engines.batch import Responses, simulate_batch
from bioiface.cells.engines.lanes import LANES
from bioiface.cells.engines.scheme import spike_shape
from bioiface.cells.model import CellModel
from bioiface.ephys.spikes import spike_peak_indices
from bioiface.scans.folder import Outcome, Played
from bioiface.scoring.sets import count_spikes
from bioiface.tasks.plan import Plan
from bioiface.tasks.task import Task

MAX_PART_SPIKES = 50_000_000
# The engine needs room for each trial's spikes. The few trials with more are played again.
_SPIKES_EXPECTED = 96
_MAX_TIMES_HELD = 2_000_000
_DECIDING_CODE = ("cvnn", "tasks", "cells", "scoring", "scans")


@functools.cache
def code_digest() -> str:
    """Equal wherever the code that decides the spikes is, whatever its version number says."""
    package, digest = Path(__file__).resolve().parents[1], hashlib.sha256()
    for folder in _DECIDING_CODE:
        if not (files := sorted((package / folder).rglob("[!.]*.py"), key=Path.as_posix)):
            raise RunError(f"{package / folder} holds no code. Install bioiface again.")
        for file in files:
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def make_waveforms(protocol: Task, condition: int, repeat: int, rate_hz: float) -> Floats | str:
    """A set's currents for a scale of 1 pA, or the reason why the network cannot make them."""
    try:
        return Plan(protocol).waveforms(condition, repeat, rate_hz)
    except InputError as error:
        return str(error)


@dataclass(frozen=True)
class Batch:
    """Some cells at every scale."""

    cells: dict[str, Floats]
    scales_pa: Floats
    seeds: Ints  # slots × cells × scales
    windows_s: Floats  # slots × windows × 2
    floor_pa: float | None
    rate_hz: float
    stepped: list[CellModel] | None = None  # the cells, where the batch kernel cannot play them

    def play(self, waveforms: Floats | str) -> Outcome:
        if isinstance(waveforms, str):
            return waveforms
        slots = [self._play_slot(slot, waveform) for slot, waveform in enumerate(waveforms)]
        return Played(*map(np.concatenate, zip(*slots, strict=True)))

    def _play_slot(self, slot: int, waveform: Floats) -> Played:
        shape = (1, *self.seeds.shape[1:])
        play = self._by_stepper if self.stepped else self._by_kernel
        spikes, peak_samples, lowest_vm_mv = play(slot, waveform)
        counts, latency_s = count_spikes(spikes, peak_samples / self.rate_hz, self.windows_s[slot])
        return Played(
            counts.reshape(*shape, -1),
            latency_s.astype(np.float32).reshape(*shape, -1),
            lowest_vm_mv.reshape(shape),
            spikes.reshape(shape),
            peak_samples,
        )

    def _by_stepper(self, slot: int, waveform: Floats) -> tuple[Ints, Ints, Floats]:
        peaks, lowest_mv = [], []
        for cell, seeds in zip(self.stepped or [], self.seeds[slot].tolist(), strict=True):
            for scale_pa, seed in zip(self.scales_pa, seeds, strict=True):
                floor_pa = -np.inf if self.floor_pa is None else self.floor_pa
                current_pa = np.maximum(scale_pa * waveform, floor_pa)
                vm_mv = SteppedCell(cell, self.rate_hz, seed).step(current_pa)
                peaks.append(spike_peak_indices(vm_mv, self.rate_hz))
                lowest_mv.append(vm_mv.min())
        spikes = np.array([len(each) for each in peaks], np.int32)
        return spikes, np.concatenate(peaks).astype(np.int32), np.array(lowest_mv, np.float32)

    def _by_kernel(self, slot: int, waveform: Floats) -> tuple[Ints, Ints, Floats]:
        first = self._simulate(slot, waveform, np.arange(self.seeds[slot].size), _SPIKES_EXPECTED)
        spikes = first.counts.ravel()
        if spikes.sum() > MAX_PART_SPIKES / len(self.seeds):
            raise InputError(
                f"a model cell fires {spikes.max():,} times in one trial, which is too many spikes "
                "to keep. Give it a refractory_ms, or use lower scales."
            )
        # As in a run, a spike's time is that of its peak, a little after it crossed threshold.
        crossed = np.ceil(self._all_times_s(slot, waveform, first) * self.rate_hz - 1e-6)
        peak_samples = (crossed + spike_shape(self.rate_hz)[:, 1].argmax()).astype(np.int32)
        return spikes, peak_samples, first.lowest_vm_mv

    def _all_times_s(self, slot: int, waveform: Floats, first: Responses) -> Floats:
        spikes = first.counts.ravel()
        starts, times_s = np.cumsum(spikes) - spikes, np.empty(spikes.sum())

        def keep(trials: Ints, found: Responses) -> None:
            table = found.spike_times_s.reshape(len(trials), -1)
            row, nth = np.nonzero(np.arange(table.shape[1]) < spikes[trials, None])
            times_s[starts[trials[row]] + nth] = table[row, nth]

        keep(np.arange(len(spikes)), first)
        busy = np.flatnonzero(spikes > _SPIKES_EXPECTED)
        step = max(LANES, _MAX_TIMES_HELD // max(int(spikes.max()), 1))
        for trials in (busy[start : start + step] for start in range(0, len(busy), step)):
            keep(trials, self._simulate(slot, waveform, trials, int(spikes[trials].max())))
        return times_s

    def _simulate(self, slot: int, waveform: Floats, trials: Ints, spikes_kept: int) -> Responses:
        cell, scale = np.divmod(trials, len(self.scales_pa))
        return simulate_batch(
            {key: column[cell] for key, column in self.cells.items()},
            self.scales_pa[scale, None],
            [waveform],
            self.rate_hz,
            windows=[[0, len(waveform)]],
            seeds=self.seeds[slot, cell, scale, None],
            floor_pa=self.floor_pa,
            spikes_kept=spikes_kept,
        )
