"""The one rule of what is right, and the sets that it judges.

Scores, scans, exports and the running display all count and judge spikes here.
"""

import bisect
import contextlib
import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bioiface.base.arrays import Bools, Floats, Ints
from bioiface.base.errors import InputError
from bioiface.store.records import ProbeRecord, TrialRecord
from bioiface.store.run import Run
from bioiface.tasks.trial import Scoring, Slot

WholeSet = list[TrialRecord]
_CHOICE = Scoring("choice")


def obeys(spikes: Any, should_fire: Any) -> Any:
    """The rule, for one window or arrays of them: spikes where there should be some, else none."""
    return (spikes > 0) == should_fire


def is_right(*records: TrialRecord) -> bool | None:
    """Whether a trial, or a set of them, obeys in every window. None with no right answer."""
    judged = [
        obeys(len(window.spikes_in(record.spike_times_s)), window.should_fire)
        for record in records
        for window in record.trial.slot.windows
    ]
    return all(judged) if judged else None


def should_fire(record: TrialRecord) -> bool:
    return any(window.should_fire for window in record.trial.slot.windows)


def firing(record: TrialRecord) -> tuple[int, float]:
    """The spikes during a trial's stimulus, and their rate in Hz."""
    timeline = record.trial.timeline
    spikes = sum(timeline.start_s <= time_s < timeline.stop_s for time_s in record.spike_times_s)
    return spikes, spikes / (timeline.stop_s - timeline.start_s) if spikes else 0.0


def flaw(records: Sequence[TrialRecord]) -> str:
    """Why a set does not count, or '' if it does."""
    if any(record.rejected for record in records):
        return "a trial was rejected"
    if len(records) < records[0].trial.set_size:
        return "a trial is missing"
    if len({(r.electrode, r.trial.scale_pa) for r in records}) > len(
        {r.electrode for r in records}
    ):
        return "its trials were played at different scales"
    if len({record.sitting for record in records}) > 1:
        return "its trials lie either side of a break"
    return ""


def started_sets(run: Run) -> dict[int, list[TrialRecord]]:
    """The last attempt at each trial, by the number of its set, in one of `Run.decoders`."""
    started = defaultdict(list)
    for record in run.trials:
        started[record.trial.set].append(record)
    return dict(started)


def count_spikes(spikes: Ints, times_s: Floats, windows_s: Floats) -> tuple[Ints, Floats]:
    """`Window.spikes_in` for many trials at once: counts and first latencies, trials × windows.

    `times_s` holds each trial's `spikes` in turn, in rising order. `windows_s` is windows × 2, or
    that for each trial.
    """
    trial = np.repeat(np.arange(len(spikes)), spikes)
    counts = np.zeros((len(spikes), windows_s.shape[-2]), np.int32)
    latency_s = np.full(counts.shape, np.nan)
    for window, bounds_s in enumerate(np.moveaxis(windows_s, -2, 0)):
        start_s, stop_s = bounds_s if bounds_s.ndim == 1 else bounds_s[trial].T
        within = (start_s <= times_s) & (times_s < stop_s)
        found = counts[:, window] = np.bincount(trial[within], minlength=len(spikes))
        firsts = (np.cumsum(found) - found)[found > 0]
        latency_s[found > 0, window] = (times_s - start_s)[within][firsts]
    return counts, latency_s


@dataclass(frozen=True, eq=False)
class Sets:
    """Build one with `make_sets`. The first four arrays are sets × slots × windows."""

    counts: Ints
    should_fire: Bools
    item: Ints  # 0 where the network holds nothing
    latency_s: Floats  # from the window's start to its first spike, or NaN
    scale_pa: Floats
    cell: Ints
    stimulus: Ints  # equal for sets that were cut from the same network run
    lowest_vm_mv: Floats
    scoring: Scoring

    @staticmethod
    def joined(parts: Sequence["Sets"]) -> "Sets":
        arrays = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _ARRAYS}
        return replace(parts[0], **arrays)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Bools | Ints) -> "Sets":
        return replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def split(self, keys: NDArray[Any]) -> Iterator[tuple[Any, "Sets"]]:
        """The sets of each value of `keys`, in rising order."""
        order = np.argsort(keys, kind="stable")
        values, starts = np.unique(keys[order], return_index=True)
        for value, rows in zip(values.tolist(), np.split(order, starts[1:]), strict=False):
            yield value, self[rows]

    @cached_property
    def fired(self) -> Bools:
        return self.counts > 0

    @cached_property
    def wrong(self) -> Bools:
        """Each miss and false alarm."""
        return ~obeys(self.counts, self.should_fire)

    @cached_property
    def right(self) -> Bools:
        """For each set: spikes wherever there should be some, and nowhere else."""
        return self.wrong.sum(axis=(1, 2)) == 0

    @cached_property
    def winners(self) -> "Sets":
        """These sets with only their winners firing: as many trials in a window as should fire.

        Where the last of those ties with the next, or is silent, no trial wins.
        """
        wanted = self.should_fire.sum(axis=1, keepdims=True)
        falling = np.pad(-np.sort(-self.counts, axis=1), ((0, 0), (0, 1), (0, 0)))
        wins = self.counts > np.take_along_axis(falling, wanted, axis=1)
        return replace(self, counts=(wins & (wins.sum(axis=1, keepdims=True) == wanted)).view("i1"))


_ARRAYS = Sets.__match_args__[:-1]


def make_sets(
    counts: ArrayLike,
    should_fire: ArrayLike,
    item: ArrayLike,
    scale_pa: ArrayLike,
    scoring: Scoring = _CHOICE,
    *,
    cell: ArrayLike = 0,
    stimulus: ArrayLike | None = None,
    latency_s: ArrayLike = np.nan,
    lowest_vm_mv: ArrayLike = np.nan,
) -> Sets:
    """`counts` is sets × slots × windows, with slots in the order of their patches.

    `should_fire`, `item` and `latency_s` broadcast to that shape, and the rest to one value a set.
    """
    counts = np.asarray(counts)
    each_set = counts.shape[:1]
    return Sets(
        counts,
        np.broadcast_to(np.asarray(should_fire, bool), counts.shape),
        np.broadcast_to(np.asarray(item, np.int16), counts.shape),
        np.broadcast_to(np.asarray(latency_s), counts.shape),
        np.broadcast_to(np.asarray(scale_pa, float), each_set),
        np.broadcast_to(np.asarray(cell, np.int64), each_set),
        np.arange(len(counts)) if stimulus is None else np.broadcast_to(stimulus, each_set),
        np.broadcast_to(np.asarray(lowest_vm_mv, float), each_set),
        scoring,
    )


def expectations(slots: Sequence[Slot], scoring: Scoring) -> tuple[Bools, Ints]:
    """`should_fire` and `item` of one set's judged trials, as slots × windows."""
    slots, are_rows = [slot for slot in slots if slot.windows], scoring.sets == "table"
    fires = [[window.should_fire for window in slot.windows] for slot in slots]
    item = [[slot.item if are_rows else w.item for w in slot.windows] for slot in slots]
    return np.array(fires, bool), np.array(item, np.int16)


class Collected:
    """A run's trials sorted into sets, from its journal alone.

    `whole` sets are in play order, and their trials in the order of patch and row. `left_out`
    gives the reason for each set that was started and does not count.
    """

    def __init__(self, run: Run) -> None:
        started = started_sets(run)
        self.run = run
        self.left_out = {n: why for n, records in started.items() if (why := flaw(records))}
        self.not_played = max(0, run.header.planned_sets - len(started))
        self.whole = [
            sorted(records, key=lambda record: (record.trial.patch, record.trial.item))
            for number, records in started.items()
            if number not in self.left_out
        ]
        judged = [records for records in self.whole if any(r.trial.slot.windows for r in records)]
        self.scored = [records for records in judged if not records[0].trial.control]
        self.controls = [records for records in judged if records[0].trial.control]

    @cached_property
    def repeated(self) -> list[tuple[TrialRecord, TrialRecord]]:
        """Successive trials with the very same current, which should fire or are not judged."""
        alike = defaultdict(list)
        # Where the designs are lost, nothing shows that two currents were the same.
        with contextlib.suppress(InputError):
            design = cache(lambda *key: hash(self.run.plan.design(*key).tobytes()))
            for record in (record for record in self.run.trials if not record.rejected):
                trial = record.trial
                if not trial.control and (should_fire(record) or not trial.slot.windows):
                    sent = (
                        trial.slot,
                        trial.timeline,
                        trial.scale_pa,
                        record.bias_pa,
                        record.electrode,
                    )
                    key = trial.condition, design(trial.condition, trial.repeat), *sent
                    alike[key].append(record)
        return [pair for same in alike.values() for pair in itertools.pairwise(same)]

    @property
    def duration_s(self) -> float:
        """From the first sweep, test pulses included, to the end of the last; less any break."""
        sittings: dict[int, list[float]] = defaultdict(list)
        sweeps: list[ProbeRecord | TrialRecord] = [*self.run.probes, *self.run.attempts]
        for sweep in sweeps:
            end_s = sweep.start_s + sweep.samples / self.run.header.rate_hz
            sittings[sweep.sitting] += [sweep.start_s, end_s]
        return sum(max(times_s) - min(times_s) for times_s in sittings.values())

    @cached_property
    def calibrated_pa(self) -> list[float]:
        """For each scored set, the firing scale that the run had last measured; else nothing."""
        measured = [d for d in self.run.decisions if d.values.get("firing_scale_pa", 0) > 0]
        # Cells that share a set have a firing scale each, and the set has none.
        if not measured or self.run.header.electrodes:
            return []
        times_s = [decision.at_s for decision in measured]
        starts_s = (min(record.start_s for record in records) for records in self.scored)
        latest = (max(0, bisect.bisect_right(times_s, start_s) - 1) for start_s in starts_s)
        return [measured[index].values["firing_scale_pa"] for index in latest]


def as_sets(cells: Sequence[Collected], control: bool = False) -> Sets:
    """The scored sets of some runs, or their control sets, with one cell a run."""
    scoring = cells[0].run.protocol.scoring
    stimuli: dict[tuple[int, int, int], int] = {}
    found: list[WholeSet] = []
    cell, stimulus = [], []
    for number, collected in enumerate(cells):
        protocol = collected.run.protocol
        for records in collected.controls if control else collected.scored:
            trial = records[0].trial
            key = (protocol.seed, trial.condition, 1 if protocol.frozen else trial.repeat)
            found.append(records)
            cell.append(number)
            stimulus.append(stimuli.setdefault(key, len(stimuli)))
    if not found:
        return make_sets(np.zeros((0, 1, 1), int), False, 0, 0.0, scoring)
    trials = [record for records in found for record in records if record.trial.slot.windows]
    counts, latency_s = count_spikes(
        np.array([len(record.spike_times_s) for record in trials]),
        np.array([time_s for record in trials for time_s in sorted(record.spike_times_s)]),
        np.array([[(w.start_s, w.stop_s) for w in r.trial.slot.windows] for r in trials]),
    )
    expected = [expectations([r.trial.slot for r in records], scoring) for records in found]
    fires, item = map(np.array, zip(*expected, strict=True))
    return make_sets(
        counts.reshape(fires.shape),
        fires,
        item,
        [statistics.median(r.trial.scale_pa for r in records) for records in found],
        scoring,
        cell=cell,
        stimulus=stimulus,
        latency_s=latency_s.reshape(fires.shape),
        lowest_vm_mv=[
            min((r.min_vm_mv for r in records if r.min_vm_mv is not None), default=math.nan)
            for records in found
        ],
    )
