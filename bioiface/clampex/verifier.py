"""Checks a run's recordings, one after another, against the stimulus files that they answer."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.clampex.gain import MembraneGain, check_monitor
from bioiface.clampex.manifest import Currents, Manifest
from bioiface.clampex.matching import Response, binned
from bioiface.clampex.verdicts import Comparison, Match, Mismatch
from bioiface.ephys.sweep import Sweep
from bioiface.store.records import TrialRecord
from bioiface.tasks.plan import Plan

log = logging.getLogger(__name__)

# Each is also the delay that passes as an amplifier's filter.
_CURRENT_BIN_S, _VM_BIN_S = 2e-3, 4e-3
_BINS_PER_CYCLE = 20
_FEWEST_BINS = 200


class Verifier:
    """`trust_gain` leaves out what Vm alone suggests of the gain."""

    def __init__(
        self, plan: Plan, manifest: Manifest, currents: Currents, trust_gain: bool = False
    ) -> None:
        layout = manifest.layout
        self._plan, self._layout, self._files = plan, layout, manifest.trials_by_file(plan)
        self._current_width, self._vm_width = self._width(_CURRENT_BIN_S), self._width(_VM_BIN_S)
        self.gain = MembraneGain(self._vm_width / layout.rate_hz, trust_gain)
        self._currents = currents
        self._is_first = True
        self.judged_by_vm = False

    def check(
        self, name: str, source: str, sweeps: Sequence[Sweep], records: Sequence[TrialRecord]
    ) -> list[Mismatch]:
        """The recording `source` against the file `name`. A sweep's current is a recorded one."""
        found = list(self.gain.check_rest(records, self._is_first))
        self._is_first = False
        if sweeps[0].current_pa is not None:
            comparison = self._compare(name, sweeps, records, by_current=True)
            if any(match.is_wrong or match.is_sure for match in comparison.matches):
                mismatch = self._identify(comparison, self._current_width)
                return found + ([mismatch] if mismatch else list(check_monitor(comparison)))
        comparison = self._compare(name, sweeps, records, by_current=False)
        if mismatch := self._identify(comparison, self._vm_width):
            return [mismatch, *found]
        if sweeps[0].current_pa is not None:
            log.warning("%s: its current channel does not show the stimulus. Vm was used.", source)
        self.judged_by_vm = True
        return found or list(self.gain.check(source, comparison, records))

    def _compare(
        self, name: str, sweeps: Sequence[Sweep], records: Sequence[TrialRecord], by_current: bool
    ) -> Comparison:
        rate_hz, samples = self._layout.rate_hz, self._layout.trial_samples
        width = self._current_width if by_current else self._vm_width
        slack_bins = max(1, round((_CURRENT_BIN_S if by_current else _VM_BIN_S) * rate_hz / width))
        stimuli, matches = self._stimuli(name, width), []
        for index, (sweep, record) in enumerate(zip(sweeps, records, strict=True)):
            if by_current:
                current_pa = np.empty(0) if sweep.current_pa is None else sweep.current_pa
                response = Response.of_current(current_pa, samples, width)
            else:
                spikes_s = record.spike_times_s
                response = Response.of_vm(sweep.vm_mv, spikes_s, samples, width, rate_hz)
            matches.append(Match(response, stimuli, index, slack_bins))
        return Comparison(name, matches, [not r.rejected for r in records], width / rate_hz)

    def _identify(self, comparison: Comparison, width: int) -> Mismatch | None:
        if comparison.is_clear:
            return None
        others = (name for name in self._files if name != comparison.name)
        if other := comparison.better_file((name, self._stimuli(name, width)) for name in others):
            return swapped(len(comparison.matches), other, comparison.name)
        return comparison.mismatch()

    def _stimuli(self, name: str, width: int) -> Floats:
        return np.array([binned(self._currents(trial), width) for trial in self._files[name]])

    @cached_property
    def _fastest_hz(self) -> float:
        """The frequency under which nearly all the power of the first set's currents lies."""
        rate_hz = self._layout.rate_hz
        waveforms = self._plan.waveforms(0, 1, rate_hz)
        power = np.cumsum((np.abs(np.fft.rfft(waveforms)) ** 2).sum(axis=0))
        return max(1, int(np.searchsorted(power, 0.9 * power[-1]))) * rate_hz / waveforms.shape[1]

    def _width(self, longest_s: float) -> int:
        layout = self._layout
        bin_s = min(longest_s, 1 / self._fastest_hz / _BINS_PER_CYCLE)
        return max(1, min(round(bin_s * layout.rate_hz), layout.trial_samples // _FEWEST_BINS))


def swapped(sweeps: int, played: str, expected: str) -> Mismatch:
    return Mismatch(
        range(sweeps),
        f"this is the recording of {played}, but it stands in the place of {expected}: files are "
        "swapped, missing or given twice. Give one recording for each stimulus file, in their "
        "order, and - for a file that has none.",
    )
