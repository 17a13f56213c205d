"""Rates, PSTHs and reliability, by elephant."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Sequence

import neo
import numpy as np
import quantities as pq
from elephant.spike_train_correlation import spike_time_tiling_coefficient
from elephant.statistics import mean_firing_rate, time_histogram

from bioiface.base.arrays import Floats
from bioiface.scoring.collect import should_fire
from bioiface.store.records import TrialRecord
from bioiface.tasks.trial import Slot, Timeline

COINCIDENCE_S = 0.01
_MAX_PAIRS = 16
_PSTH_BIN_S, _MAX_PSTH_BINS = 0.05, 200


def _train(times_s: Sequence[float], start_s: float, stop_s: float) -> neo.SpikeTrain:
    within_s = sorted(time_s for time_s in times_s if start_s <= time_s < stop_s)
    return neo.SpikeTrain(np.array(within_s, float), units=pq.s, t_start=start_s, t_stop=stop_s)


def rate_hz(records: Sequence[TrialRecord], expected: bool) -> float | None:
    """Over the windows that should hold spikes, or over the others, laid end to end."""
    times_s: list[float] = []
    total_s = 0.0
    for record in records:
        for window in record.trial.slot.windows:
            if window.should_fire == expected:
                spikes_s = window.spikes_in(record.spike_times_s)
                times_s += [total_s + (time_s - window.start_s) for time_s in spikes_s]
                total_s += window.stop_s - window.start_s
    if not times_s:
        return 0.0 if total_s else None
    return float(mean_firing_rate(_train(times_s, 0.0, total_s)).rescale(pq.Hz))


def psth(records: Sequence[TrialRecord], duration_s: float) -> tuple[Floats, Floats]:
    """The bins' edges, and the mean rate in each."""
    bin_s = _PSTH_BIN_S * np.ceil(duration_s / _PSTH_BIN_S / _MAX_PSTH_BINS)
    edges_s = bin_s * np.arange(np.ceil(duration_s / bin_s) + 1)
    merged = _train([t for record in records for t in record.spike_times_s], 0.0, edges_s[-1])
    if not len(merged):
        return edges_s, np.zeros(len(edges_s) - 1)
    with warnings.catch_warnings():
        # elephant announces each spike that lies on the edge of a bin.
        warnings.simplefilter("ignore")
        rates = time_histogram([merged], bin_s * pq.s, output="rate")
    return edges_s, rates.rescale(pq.Hz).magnitude.ravel() / len(records)


def reliability(records: Sequence[TrialRecord]) -> float | None:
    """The mean spike time tiling coefficient between successive hits of one patch and item."""
    # Chains whose inputs came at different times were different stimuli.
    alike: dict[tuple[Slot, Timeline], list[TrialRecord]] = defaultdict(list)
    for record in records:
        if should_fire(record) and record.spike_times_s:
            alike[record.trial.slot, record.trial.timeline].append(record)
    coefficients = []
    pairs = (pair for repeats in alike.values() for pair in itertools.pairwise(repeats))
    for pair in itertools.islice(pairs, _MAX_PAIRS):
        timeline = pair[0].trial.timeline
        first, second = (
            _train(record.spike_times_s, timeline.inputs_s[0], timeline.stop_s) for record in pair
        )
        if len(first) and len(second):
            coefficients.append(spike_time_tiling_coefficient(first, second, COINCIDENCE_S * pq.s))
    return float(np.mean(coefficients)) if coefficients else None
