"""Spike trains compared, by elephant, which takes seconds to import."""

from collections.abc import Sequence

import neo
import numpy as np
import quantities as pq
from elephant.spike_train_correlation import spike_time_tiling_coefficient

from bioiface.store.records import TrialRecord


def reliability(pairs: Sequence[tuple[TrialRecord, TrialRecord]], within_s: float) -> float | None:
    """The mean spike time tiling coefficient of pairs of trials, from the first input on."""
    trains = [list(map(_train, pair)) for pair in pairs]
    found = [spike_time_tiling_coefficient(*t, within_s * pq.s) for t in trains if all(map(len, t))]
    return float(np.mean(found)) if found else None


def _train(record: TrialRecord) -> neo.SpikeTrain:
    timeline = record.trial.timeline
    start_s, stop_s = min(timeline.inputs_s, default=timeline.start_s), timeline.stop_s
    times_s = sorted(time_s for time_s in record.spike_times_s if start_s <= time_s < stop_s)
    return neo.SpikeTrain(np.array(times_s, float), units=pq.s, t_start=start_s, t_stop=stop_s)
