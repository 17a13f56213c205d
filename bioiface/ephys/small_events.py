"""Notices regular events that are too small or too low for the spike detector's limits."""

import numpy as np

from bioiface.base.arrays import Ints
from bioiface.ephys.quality import Finding
from bioiface.ephys.spikes import MIN_HEIGHT_MV, MIN_PEAK_MV, spike_peak_indices
from bioiface.ephys.sweep import Sweep

# Heights and peaks to try, from the boldest down.
_LIMITS_MV = [
    (height, peak) for height in (MIN_HEIGHT_MV, 12.0, 8.0, 5.0) for peak in (MIN_PEAK_MV, -55.0)
]
_FEWEST_EVENTS, _MOST_IRREGULAR = 4, 0.35
_NOISE_SIGMAS = 8.0


def small_events(sweep: Sweep, spikes: Ints) -> Finding | None:
    """If there are such events beside `spikes`, a warning with the limits that would count them."""
    noise_mv = 1.05 * float(np.median(np.abs(np.diff(sweep.vm_mv[:100_000]))))
    limits = [each for each in _LIMITS_MV if each[0] > _NOISE_SIGMAS * noise_mv]
    if not limits:
        return None

    def missed(height_mv: float, peak_mv: float) -> Ints:
        found = spike_peak_indices(sweep.vm_mv, sweep.rate_hz, sweep.current_pa, height_mv, peak_mv)
        return np.setdiff1d(found, spikes)

    events = missed(*limits[-1])
    if len(events) < max(_FEWEST_EVENTS, len(spikes) / 4) or not _is_regular(np.diff(events)):
        return None
    height_mv, peak_mv = next(each for each in limits if len(missed(*each)) >= len(events))
    flags = f"--min-height-mv {height_mv:g}"
    if peak_mv != MIN_PEAK_MV:
        flags += f" --min-peak-mv {peak_mv:g}"
    message = (
        f"{len(events)} regular events that peak near {np.median(sweep.vm_mv[events]):.0f} mV are "
        f"under the detector's limits, and were not counted. If they are spikes, give {flags}."
    )
    return Finding("small_events", message, rejects=False)


def _is_regular(intervals: Ints) -> bool:
    """By neighbouring intervals, so that a train may slow down. Random events give 1."""
    changes = 2 * np.abs(np.diff(intervals)) / (intervals[1:] + intervals[:-1])
    return bool(np.median(changes) < _MOST_IRREGULAR)
