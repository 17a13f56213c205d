"""Excitability drifts while a cell is recorded. What is played next meets the cell as it ended.

Drift is taken as a steady current that the cell had at first, and has lost by the end.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.fitting.cost import model_spikes
from bioiface.fitting.data import Episode

# These two are shares of the current's SD.
_NUDGE, _HALVES_ALIKE = 0.08, 0.25
_FEWEST_SPIKES = 50
_BINS = 20


def with_drift(episodes: Sequence[Episode], first_pa: float, last_pa: float) -> list[Episode]:
    """Add a current that runs evenly from the recording's start to its end."""
    ends_s = np.cumsum([0, *(each.duration_s for each in episodes)])
    levels_pa = np.interp(ends_s, ends_s[[0, -1]], [first_pa, last_pa])

    def tilted(current_pa: Floats, index: int) -> Floats:
        span = levels_pa[index], levels_pa[index + 1], len(current_pa)
        return current_pa + np.linspace(*span, dtype=np.float32)

    return [
        replace(
            each,
            current_pa=tilted(each.current_pa, index),
            coarse_current_pa=tilted(each.coarse_current_pa, index),
        )
        for index, each in enumerate(episodes)
    ]


def missing_current_pa(
    cells: Mapping[str, Floats], episodes: Sequence[Episode]
) -> tuple[float, float]:
    """What to add at the start and at the end, for the cells to keep up the recorded rate.

    The two differ only by as much of the trend as stands out from the scatter.
    """
    current_pa = np.concatenate([each.coarse_current_pa for each in episodes])
    sd_pa, (early, late) = float(current_pa.std()), np.array_split(current_pa, 2)
    # Where the stimulus grows with time, as steps do, drift cannot be told from the f-I curve.
    unlike_pa = max(abs(early.mean() - late.mean()), abs(early.std() - late.std()))
    spikes = sum(len(each.spike_times_s) for each in episodes)
    if unlike_pa > _HALVES_ALIKE * sd_pa or spikes < _FEWEST_SPIKES:
        return 0.0, 0.0
    starts_s = np.cumsum([0, *(each.duration_s for each in episodes)])

    def binned(trains_s: Iterable[Floats]) -> Floats:
        times_s = np.concatenate(
            [t.ravel() + at for t, at in zip(trains_s, starts_s, strict=False)]
        )
        return np.histogram(times_s[~np.isnan(times_s)], _BINS, (0, starts_s[-1]))[0].astype(float)

    nudge_pa = _NUDGE * sd_pa
    fewer, same, more = (
        binned(model_spikes(cells, with_drift(episodes, pa, pa), coarse=False).spike_times_s)
        / len(cells["rest_mv"])
        for pa in (-nudge_pa, 0, nudge_pa)
    )
    per_pa = (more - fewer) / (2 * nudge_pa)
    if np.count_nonzero(per_pa > 0) < _BINS / 2:
        return 0.0, 0.0
    lacking = binned(each.spike_times_s for each in episodes) - same
    earliness = 0.5 - (np.arange(_BINS) + 0.5) / _BINS
    design = np.column_stack([per_pa, per_pa * earliness])
    level_pa, drift_pa = np.linalg.lstsq(design, lacking)[0]
    scatter = np.sum((lacking - design @ [level_pa, drift_pa]) ** 2) / (_BINS - 2)
    variance = scatter * np.linalg.inv(design.T @ design)[1, 1]
    drift_pa *= 1 - variance / drift_pa**2 if drift_pa**2 > variance else 0
    # Beyond a few nudges the response is no longer linear.
    ends_pa = np.clip(level_pa + np.array([0.5, -0.5]) * drift_pa, -4 * nudge_pa, 4 * nudge_pa)
    return float(ends_pa[0]), float(ends_pa[1])
