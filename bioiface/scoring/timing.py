"""What the timing of a run's spikes shows, by elephant, which takes seconds to import."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import neo
import numpy as np
import pandas
import quantities as pq
from elephant.spike_train_correlation import spike_time_tiling_coefficient
from elephant.spike_train_dissimilarity import van_rossum_distance

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.scoring.sets import Collected, should_fire
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run, load_run

COINCIDENCE_S, TIME_CONSTANT_S = 0.01, 0.05
# The work grows with the square of the trains.
_MAX_PAIRS, _MAX_TRAINS_A_KIND = 16, 32


@dataclass(frozen=True)
class Timing:
    """The trials at one scale, or at all automatic ones. None is what they cannot show."""

    scale_pa: float | None
    pairs: int
    reliability: float | None
    distance_within: float | None
    distance_between: float | None
    separation: float | None


@checked
def spike_timing(
    run: str | Path | Run,
    *,
    coincidence_s: float = COINCIDENCE_S,
    time_constant_s: float = TIME_CONSTANT_S,
) -> pandas.DataFrame:
    """How repeatable a run's spike times are, and how well they tell cued trials from the rest.

    Parameters
    ----------
    run
        A run, or its folder.
    coincidence_s
        Spikes this close count as the same, for `reliability`.
    time_constant_s
        That of the van Rossum distance: a short one compares times, and a long one counts.

    Returns
    -------
    pandas.DataFrame
        A row a scale. `reliability` is the mean spike time tiling coefficient of `pairs` of trials
        with the same current. `distance_within` is among trials that should fire, and
        `distance_between` from those to the rest. `separation` is how often a trial's nearest
        train, of another target, is of its own kind: a mean over both kinds, so 0.5 by chance.

    Examples
    --------
    >>> bioiface.spike_timing("runs/a", time_constant_s=0.02)
    """
    if not all(0 < time_s < np.inf for time_s in (coincidence_s, time_constant_s)):
        raise InputError("coincidence_s and time_constant_s are times in seconds, over 0.")
    if len((run := load_run(run)).decoders) > 1:
        raise InputError(f"{run.path}: holds several cells. Give one, as `run.of_electrode(1)`.")
    rows = map(asdict, timings(Collected(run), coincidence_s, time_constant_s))
    frame = pandas.DataFrame(list(rows), columns=[field.name for field in fields(Timing)])
    return frame.astype(float).astype({"pairs": int})


def timings(
    collected: Collected,
    coincidence_s: float = COINCIDENCE_S,
    time_constant_s: float = TIME_CONSTANT_S,
) -> list[Timing]:
    protocol, found = collected.run.protocol, []
    scales_pa = sorted({record.trial.scale_pa for record in collected.run.trials})
    judged = [r for records in collected.scored for r in records if r.trial.slot.windows]
    for scale_pa in [None] if protocol.adaptive else scales_pa:
        pairs = [p for p in collected.repeated if scale_pa in (None, p[0].trial.scale_pa)]
        pairs = pairs[:_MAX_PAIRS]
        coefficients = (_tiling(_train(a), _train(b), coincidence_s) for a, b in pairs)
        trials = [record for record in judged if scale_pa in (None, record.trial.scale_pa)]
        distances = _distances(trials, protocol.frozen, time_constant_s)
        found.append(Timing(scale_pa, len(pairs), _mean(coefficients), *distances))
    return found


def _train(record: TrialRecord) -> neo.SpikeTrain:
    """From the first input, or else the stimulus's start, to its end."""
    timeline = record.trial.timeline
    start_s, stop_s = min(timeline.inputs_s, default=timeline.start_s), timeline.stop_s
    times_s = sorted(time_s for time_s in record.spike_times_s if start_s <= time_s < stop_s)
    return neo.SpikeTrain(np.array(times_s, float), units=pq.s, t_start=start_s, t_stop=stop_s)


def _tiling(first: neo.SpikeTrain, second: neo.SpikeTrain, within_s: float) -> float | None:
    """A cell that fires once and not again is unreliable. Silence both times shows nothing."""
    if len(first) and len(second):
        return float(spike_time_tiling_coefficient(first, second, within_s * pq.s))
    return 0.0 if len(first) or len(second) else None


def _distances(
    trials: list[TrialRecord], frozen: bool, time_constant_s: float
) -> tuple[float | None, float | None, float | None]:
    kinds = [[r for r in trials if should_fire(r) == kind] for kind in (True, False)]
    if not all(kinds):
        return None, None, None
    chosen = [r for kind in kinds for r in kind[:: math.ceil(len(kind) / _MAX_TRAINS_A_KIND)]]
    distance = van_rossum_distance(list(map(_train, chosen)), time_constant_s * pq.s)
    cued = np.array(list(map(should_fire, chosen)))
    target = np.array([(r.trial.condition, 1 if frozen else r.trial.repeat) for r in chosen])
    apart = (target[:, None] != target).any(axis=2)
    within, between = (_mean(distance[apart & np.outer(cued, kind)]) for kind in (cued, ~cued))
    if not apart.any():
        return None, None, None
    distance = np.where(apart, distance, np.inf)
    nearest = np.isclose(distance, distance.min(axis=1, keepdims=True))
    own_kind = (nearest & (cued[:, None] == cued)).sum(axis=1) / nearest.sum(axis=1)
    return within, between, _mean(own_kind[kind].mean() for kind in (cued, ~cued))


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
