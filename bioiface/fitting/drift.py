"""A cell changes while it is recorded. What is played next meets the cell as it ended.

So a recording is cut into eras, and a candidate cell changes steadily from one to the next.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.fitting.data import COARSE_RATE_HZ, Episode

_ERAS = 5
# A part of a sweep is played from this long before, to build up the model's adaptation.
_RUN_UP_S = 3.0
_FEWEST_SPIKES = 50
# A share of the current's SD.
_HALVES_ALIKE = 0.25


def eras_of(episodes: Sequence[Episode]) -> tuple[list[list[Episode]], Floats]:
    """The eras and their ages, from 0 at the start to 1. One era, if drift cannot be measured."""
    if not _shows_drift(episodes):
        return [list(episodes)], np.ones(1)
    era_s = sum(each.duration_s for each in episodes) / _ERAS
    parts = [part for each in episodes for part in _parts(each, era_s)]
    spans = np.array([span for _, span in parts])
    ages = (np.cumsum(spans) - spans / 2) / spans.sum()
    numbers = (ages * _ERAS).astype(int)
    eras = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
    return (
        [[parts[index][0] for index in era] for era in eras],
        np.array([ages[era].mean() for era in eras]),
    )


def _shows_drift(episodes: Sequence[Episode]) -> bool:
    """Where the stimulus grows with time, as steps do, drift cannot be told from the f-I curve."""
    current_pa = np.concatenate([each.coarse_current_pa for each in episodes])
    early, late = np.array_split(current_pa, 2)
    unlike_pa = max(abs(early.mean() - late.mean()), abs(early.std() - late.std()))
    spikes = sum(len(each.spike_times_s) for each in episodes)
    return bool(unlike_pa <= _HALVES_ALIKE * current_pa.std()) and spikes >= _FEWEST_SPIKES


def _parts(episode: Episode, about_s: float) -> list[tuple[Episode, int]]:
    """Each with the count of samples that are its own."""
    count = max(round(episode.duration_s / about_s), 1)
    edges = np.linspace(0, len(episode.counted), count + 1).astype(int)
    parts = []
    for start, stop in itertools.pairwise(edges):
        run_up = min(start, round(_RUN_UP_S * COARSE_RATE_HZ))
        part = episode.part(start - run_up, stop)
        parts.append((part.only(np.arange(len(part.counted)) >= run_up), stop - start))
    return parts
