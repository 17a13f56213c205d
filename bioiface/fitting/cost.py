"""How far many candidate cells are from a recording, in their spikes and in their Vm."""

from collections.abc import Mapping, Sequence

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.cells.engines import kernels
from bioiface.cells.engines.batch import lay_out, simulate_batch, tables_for
from bioiface.cells.engines.scheme import constants_for, grid_for
from bioiface.fitting.data import COARSE_RATE_HZ, RATE_HZ, Episode, resampled

# The columns of a [cell] table for each era, with one entry for each candidate.
Candidates = Sequence[Mapping[str, Floats]]
Eras = Sequence[Sequence[Episode]]

# Spikes are compared at both precisions. The wide one leads the search to the narrow.
_WIDTHS_S = (0.004, 0.012)
_COUNT_BIN_S, _COUNT_WEIGHT = 3.0, 0.6
# From the model's spike to the painted peak.
_PEAK_DELAY_S = 0.15e-3
# Vm says much in little time, so a longer recording gives only some of its episodes.
_ENOUGH_VM_S = 30.0


def vm_error_mv(candidates: Candidates, eras: Eras) -> Floats:
    """Each candidate's mean absolute error between spikes, when made to spike as recorded."""
    count = len(candidates[0]["rest_mv"])
    lanes, grid = lay_out(count), grid_for(COARSE_RATE_HZ, 1000 / COARSE_RATE_HZ)
    errors_mv = np.zeros((len(lanes), 1, lanes.shape[1]), np.float32)
    known = [(era, each) for era, some in enumerate(eras) for each in some if each.vm_samples]
    known = known[:: max(int(sum(each.duration_s for _, each in known) / _ENOUGH_VM_S), 1)]
    tables = {
        era: tables_for(constants_for(candidates[era], grid), lanes)
        for era in {era for era, _ in known}
    }
    for era, each in known:
        spiked = np.zeros(len(each.coarse_vm_mv) + 1, dtype=bool)
        spiked[np.rint(each.spike_times_s * COARSE_RATE_HZ).astype(int) - 1] = True
        for table, errors in zip(tables[era], errors_mv, strict=True):
            kernels.vm_errors(table, each.coarse_current_pa, each.coarse_vm_mv, spiked, errors)
    return errors_mv.ravel()[:count] / sum(each.vm_samples for _, each in known)


class SpikeTarget:
    """The spikes of the counted stretches, with the episodes laid end to end.

    Candidates are stepped at `rate_hz`, which trades precision for speed.
    """

    def __init__(self, eras: Eras, rate_hz: int) -> None:
        self._eras, self._rate_hz = eras, rate_hz
        self._currents_pa = [
            [resampled(each.current_pa, RATE_HZ, rate_hz).astype(np.float32) for each in era]
            for era in eras
        ]
        bins, self._starts_s, recorded_s = [], [], []
        self._bin_count = samples = 0
        for each in (each for era in eras for each in era):
            count = int(np.ceil(each.counted.sum() / COARSE_RATE_HZ / _COUNT_BIN_S))
            share = (np.cumsum(each.counted) - 1) / max(each.counted.sum(), 1)
            own = np.where(each.counted, self._bin_count + (share * count).astype(int), -1)
            # The samples added take the spikes that fall on an episode's very end.
            bins.append(np.r_[own, -1, -1])
            self._starts_s.append(samples / COARSE_RATE_HZ)
            recorded_s.append(each.counted_spikes_s + self._starts_s[-1])
            self._bin_count, samples = self._bin_count + count, samples + len(bins[-1])
        self._bins = np.concatenate(bins)
        self.recorded_s = np.concatenate(recorded_s)
        recorded_bins = self._bin_of(self.recorded_s)
        self._counts = np.bincount(recorded_bins[recorded_bins >= 0], minlength=self._bin_count)

    def model_spikes(self, candidates: Candidates) -> tuple[Ints, Floats, Ints]:
        """Each counted spike's candidate and time, and how many each fired past those kept."""
        owners, times_s, first = [], [], 0
        unkept = np.zeros(len(candidates[0]["rest_mv"]), int)
        for cells, era, currents_pa in zip(candidates, self._eras, self._currents_pa, strict=True):
            kept = 2 * max(len(each.spike_times_s) for each in era) + 20
            responses = simulate_batch(
                cells,
                [1.0],
                currents_pa,
                self._rate_hz,
                windows=[
                    [[each.counted.argmax() * self._rate_hz / COARSE_RATE_HZ, len(current_pa)]]
                    for each, current_pa in zip(era, currents_pa, strict=True)
                ],
                seeds=0,
                spikes_kept=kept,
                max_step_ms=1000 / self._rate_hz,
            )
            unkept += np.maximum(responses.counts - kept, 0).sum(axis=(0, 2, 3))
            starts_s = np.array(self._starts_s[first : first + len(era)])
            fired_s = responses.spike_times_s[:, :, 0, 0] + starts_s[:, None, None]
            found = np.nonzero(~np.isnan(fired_s))
            owners.append(found[1])
            times_s.append(fired_s[found] + _PEAK_DELAY_S)
            first += len(era)
        counted = self._bin_of(np.concatenate(times_s)) >= 0
        return np.concatenate(owners)[counted], np.concatenate(times_s)[counted], unkept

    def error(self, candidates: Candidates) -> Floats:
        """For each, 0 if it fires the recorded spikes and about 1 if it fires unrelated ones."""
        owners, times_s, unkept = self.model_spikes(candidates)
        places = owners * self._bin_count + self._bin_of(times_s)
        counts = np.bincount(places, minlength=len(unkept) * self._bin_count)
        counts = counts.reshape(len(unkept), -1)
        total = counts.sum(axis=1) + unkept + len(self.recorded_s)
        # On a root scale the step from silence to one spike counts most, as it does in decoding.
        gaps = np.abs(np.sqrt(counts) - np.sqrt(self._counts)).sum(axis=1) + np.sqrt(unkept)
        count_error = gaps / np.sqrt(self._counts).sum()
        matched = self._matches(owners, times_s, len(unkept))
        return 1 - 2 * matched / total + _COUNT_WEIGHT * count_error

    def _bin_of(self, times_s: Floats) -> Ints:
        return self._bins[(times_s * COARSE_RATE_HZ).astype(int)]

    def _matches(self, owners: Ints, times_s: Floats, count: int) -> Floats:
        """A soft count for each candidate. A recorded spike takes only its closest claimant."""
        recorded_s = self.recorded_s
        nearest = np.searchsorted((recorded_s[1:] + recorded_s[:-1]) / 2, times_s)
        gaps_s = np.full(count * len(recorded_s), 10 * max(_WIDTHS_S))
        np.minimum.at(
            gaps_s, owners * len(recorded_s) + nearest, abs(times_s - recorded_s[nearest])
        )
        squares = np.square(gaps_s).reshape(count, -1)
        return np.mean([np.exp(-0.5 * squares / width**2).sum(axis=1) for width in _WIDTHS_S], 0)
