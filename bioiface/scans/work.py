"""The two steps that workers take. Each depends on its arguments alone, and touches no file."""

import functools
import hashlib
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError, RunError
from bioiface.cells.electrode import recorded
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
_MAX_TIMES_HELD, _MAX_SAMPLES_HELD = 2_000_000, 4_000_000
# Of one slot: each trial's number of spikes, all their peaks, and each trial's lowest Vm.
_Found = tuple[Ints, Ints, Floats]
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
        if self.stepped:
            found = self._by_stepper(self.stepped, waveforms)
        else:
            found = [self._by_kernel(slot, waveform) for slot, waveform in enumerate(waveforms)]
        slots = [self._scored(slot, *each) for slot, each in enumerate(found)]
        return Played(*map(np.concatenate, zip(*slots, strict=True)))

    def _scored(self, slot: int, spikes: Ints, peak_samples: Ints, lowest_vm_mv: Floats) -> Played:
        shape = (1, *self.seeds.shape[1:])
        counts, latency_s = count_spikes(spikes, peak_samples / self.rate_hz, self.windows_s[slot])
        return Played(
            counts.reshape(*shape, -1),
            latency_s.astype(np.float32).reshape(*shape, -1),
            lowest_vm_mv.reshape(shape),
            spikes.reshape(shape),
            peak_samples,
        )

    def _by_stepper(self, cells: list[CellModel], waveforms: Floats) -> list[_Found]:
        floor_pa = -np.inf if self.floor_pa is None else self.floor_pa
        peaks, lowest_mv = np.empty(self.seeds.shape, object), np.empty(self.seeds.shape, "f4")
        trials = list(np.ndindex(len(waveforms), len(self.scales_pa)))
        step = max(_MAX_SAMPLES_HELD // waveforms.shape[1], 1)
        for (row, cell), start in product(enumerate(cells), range(0, len(trials), step)):
            places = [(slot, row, scale) for slot, scale in trials[start : start + step]]
            currents_pa = [
                np.maximum(self.scales_pa[p[2]] * waveforms[p[0]], floor_pa) for p in places
            ]
            traces_mv = recorded(
                cell, currents_pa, self.rate_hz, [int(self.seeds[p]) for p in places]
            )
            for place, vm_mv in zip(places, traces_mv, strict=True):
                peaks[place] = spike_peak_indices(vm_mv, self.rate_hz).astype(np.int32)
                lowest_mv[place] = vm_mv.min()
        return [
            (np.array(list(map(len, trains)), np.int32), np.concatenate(trains), lowest)
            for trains, lowest in zip(peaks.reshape(len(peaks), -1), lowest_mv, strict=True)
        ]

    def _by_kernel(self, slot: int, waveform: Floats) -> _Found:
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
