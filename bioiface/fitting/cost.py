"""How far many candidate cells are from a recording, in their spikes and in their Vm."""

from collections.abc import Mapping, Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.engines import kernels
from bioiface.cells.engines.batch import Responses, lay_out, simulate_batch, tables_for
from bioiface.cells.engines.scheme import constants_for, grid_for
from bioiface.fitting.data import COARSE_RATE_HZ, LEAD_IN_S, RATE_HZ, Episode

# Spikes are compared at both precisions. The wide one leads the search to the narrow.
_WIDTHS_S = (0.004, 0.012)
_COUNT_BIN_S, _COUNT_WEIGHT = 3.0, 0.6
# From the model's spike to the painted peak.
_PEAK_DELAY_S = 0.15e-3


def vm_error_mv(cells: Mapping[str, Floats], episodes: Sequence[Episode]) -> Floats:
    """Each cell's mean absolute error between spikes, when made to spike as recorded."""
    constants = constants_for(cells, grid_for(COARSE_RATE_HZ, 1000 / COARSE_RATE_HZ))
    count = len(constants.rest_mv)
    tables = tables_for(constants, lay_out(count))
    errors_mv = np.zeros((len(tables), 1, tables.shape[2]), np.float32)
    for each in episodes:
        spiked = np.zeros(len(each.coarse_vm_mv) + 1, dtype=bool)
        spiked[np.rint(each.spike_times_s * COARSE_RATE_HZ).astype(int) - 1] = True
        for table, errors in zip(tables, errors_mv, strict=True):
            kernels.vm_errors(table, each.coarse_current_pa, each.coarse_vm_mv, spiked, errors)
    samples = sum(np.count_nonzero(~np.isnan(each.coarse_vm_mv)) for each in episodes)
    return errors_mv.ravel()[:count] / samples


def model_spikes(
    cells: Mapping[str, Floats], episodes: Sequence[Episode], coarse: bool
) -> Responses:
    rate_hz = COARSE_RATE_HZ if coarse else RATE_HZ
    waveforms = [each.coarse_current_pa if coarse else each.current_pa for each in episodes]
    return simulate_batch(
        cells,
        [1.0],
        waveforms,
        rate_hz,
        windows=[[[LEAD_IN_S * rate_hz, len(waveform)]] for waveform in waveforms],
        seeds=0,
        spikes_kept=2 * max(len(each.spike_times_s) for each in episodes) + 10,
        max_step_ms=1000 / rate_hz,
    )


def spike_error(cells: Mapping[str, Floats], episodes: Sequence[Episode], coarse: bool) -> Floats:
    """For each cell, 0 if it fires the recorded spikes and about 1 if it fires unrelated ones."""
    responses = model_spikes(cells, episodes, coarse)
    fired = responses.counts.sum(axis=(0, 2, 3))
    total = fired + sum(len(each.spike_times_s) for each in episodes)
    matched = np.zeros(len(fired))
    model_counts, recorded_counts = [], []
    for each, times_s in zip(episodes, responses.spike_times_s[:, :, 0, 0], strict=True):
        if len(each.spike_times_s):
            matched += _matches(times_s + _PEAK_DELAY_S, each.spike_times_s)
        edges_s = np.linspace(0, each.duration_s, round(each.duration_s / _COUNT_BIN_S + 0.5) + 1)
        model_counts.append(np.diff((times_s[:, :, None] < edges_s).sum(axis=1)))
        recorded_counts.append(np.diff(np.searchsorted(each.spike_times_s, edges_s)))
    # On a root scale the step from silence to one spike counts most, as it does in decoding.
    model, recorded = np.sqrt(np.hstack(model_counts)), np.sqrt(np.hstack(recorded_counts))
    count_error = np.abs(model - recorded).sum(axis=1) / recorded.sum()
    return 1 - 2 * matched / total + _COUNT_WEIGHT * count_error


def _matches(model_s: Floats, recorded_s: Floats) -> Floats:
    """A soft count of each row's matches. A recorded spike takes only its closest claimant."""
    rows, places = np.nonzero(~np.isnan(model_s))
    times_s = model_s[rows, places]
    nearest = np.searchsorted((recorded_s[1:] + recorded_s[:-1]) / 2, times_s)
    gaps_s = np.full((len(model_s), len(recorded_s)), np.inf)
    np.minimum.at(gaps_s, (rows, nearest), np.abs(times_s - recorded_s[nearest]))
    return np.mean([np.exp(-0.5 * (gaps_s / width) ** 2).sum(axis=1) for width in _WIDTHS_S], 0)
