"""A protocol as trials in play order, and each trial as a current."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import as_array, checked, plain, require_rate
from bioiface.cvnn.network import Network
from bioiface.tasks.loading import ProtocolSource, load_protocol
from bioiface.tasks.network_task import states_at
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Slot, Trial, sample_at

MAX_TRIALS = 200_000
MAX_DESIGN_VALUES = 30_000_000
_CACHE_BYTES = 300_000_000
# Each use of the seed has its own stream, so that a change to one leaves the others alone.
_ORDER, _DESIGN, _NOISE, _CALIBRATION = range(4)

CALIBRATION_SETS = 8

DesignKey = tuple[int, int]  # condition, and repeat: negative for calibration


@checked
class Plan:
    """A protocol as trials in play order, each with its current. No rig is needed.

    Parameters
    ----------
    protocol
        A bundled name, a path, a dict of the file's keys, or a `Task`.
    designs : mapping, optional
        Those that a run stored, since tuned targets can differ from one PC to the next.

    Examples
    --------
    >>> plan = bioiface.Plan("memory")
    >>> current_pa = plan.current_pa(plan.trials[0], rate_hz=20_000)
    """

    def __init__(
        self, protocol: ProtocolSource, designs: Mapping[DesignKey, Complexes] | None = None
    ) -> None:
        protocol = protocol if isinstance(protocol, Task) else load_protocol(protocol)
        self.protocol = protocol
        self.timeline = protocol.timeline()
        self.slots = [protocol.slots(condition) for condition in range(protocol.conditions)]
        self.designs = dict(designs or {})
        self._waveforms: OrderedDict[tuple[DesignKey, float], Floats] = OrderedDict()
        # Sets come one repeat at a time, so a long run need hold no more than a short one.
        self._most_kept = protocol.conditions + len(self.calibration_keys)
        self._ranges: dict[float, Floats] = {}

    def __repr__(self) -> str:
        sizes = f"{self.trial_count:,} trials of {self.timeline.duration_s:g} s"
        return f"<Plan of {self.protocol.task}: {sizes}, scales_pa = {self.protocol.scales_pa}>"

    @cached_property
    def network(self) -> Network | None:
        return self.protocol.build_network()

    @property
    def scales_pa(self) -> list[float]:
        """With automatic scales, a placeholder of 1 that the runner replaces."""
        scales = self.protocol.scales_pa
        return [1.0] if scales == "auto" else [float(scale) for scale in scales]

    @property
    def trial_count(self) -> int:
        return self.protocol.repeats * len(self.scales_pa) * sum(map(len, self.slots))

    @property
    def period_s(self) -> float:
        return self.timeline.duration_s + self.protocol.timing.interval_s

    @property
    def design_keys(self) -> list[DesignKey]:
        repeats = 1 if self.protocol.frozen else self.protocol.repeats
        scored = [(c, r) for r in range(1, repeats + 1) for c in range(self.protocol.conditions)]
        return list(dict.fromkeys(self._key(*key) for key in self.calibration_keys + scored))

    @property
    def calibration_keys(self) -> list[DesignKey]:
        """Sets like the run's own, that automatic scales are found on. They are never scored."""
        count = CALIBRATION_SETS if self.protocol.scales_pa == "auto" else 0
        return [(index % self.protocol.conditions, -1 - index) for index in range(count)]

    def require_playable(self) -> None:
        """Refuse a plan too large to hold, or whose targets are out of the network's reach."""
        if self.trial_count > MAX_TRIALS:
            raise InputError(
                f"the plan has {self.trial_count:,} trials, past the limit of {MAX_TRIALS:,} for "
                "one run. Lower repeats, or use `bioiface scan`."
            )
        shapes = {tuple(len(s.windows) for s in slots if s.windows) for slots in self.slots}
        if len(shapes) > 1 or len(set(*shapes)) > 1 or not all(self.slots):
            raise InputError(
                f"{type(self.protocol).__name__}.slots gives sets that cannot be compared. Give "
                "each as many trials with windows, and each of those as many windows."
            )
        every = [slot for slots in self.slots for slot in slots]
        if problem := _slot_problem(every, self.protocol.labels.names, self.timeline.duration_s):
            raise InputError(f"{type(self.protocol).__name__}.slots gives {problem}")
        if self.design(0, 1).size * len(self.design_keys) > MAX_DESIGN_VALUES:
            raise InputError(
                f"the plan's targets hold more than {MAX_DESIGN_VALUES:,} values. "
                "Lower repeats or nodes, or set frozen = true."
            )

    @cached_property
    def trials(self) -> list[Trial]:
        """Whole sets, one after another, so that a cell lost half-way leaves whole sets."""
        self.require_playable()
        rng = self._rng(_ORDER)
        trials: list[Trial] = []
        for set_number, (repeat, condition, scale_pa) in enumerate(self._sets(rng), start=1):
            slots = self.slots[condition]
            order = rng.permutation(len(slots)) if self.protocol.shuffled else range(len(slots))
            for position in order:
                trials.append(
                    Trial(
                        number=len(trials) + 1,
                        set=set_number,
                        set_size=len(slots),
                        condition=condition,
                        repeat=repeat,
                        scale_pa=scale_pa,
                        slot=slots[position],
                        timeline=self.timeline,
                        control=self.protocol.is_control(condition),
                    )
                )
        return trials

    def next_trial(self, trial: Trial, spike_times_s: Mapping[int, Sequence[float]]) -> Trial:
        """The trial to play in a planned one's place, given earlier trials' spikes by number."""
        return self.protocol.next_trial(trial, spike_times_s)

    def _sets(self, rng: np.random.Generator) -> Iterator[tuple[int, int, float]]:
        # Each round plays every scale once, and walks the conditions as a Latin square does.
        scales_pa, conditions = self.scales_pa, self.protocol.conditions
        for repeat in range(1, self.protocol.repeats + 1):
            order, offsets = rng.permutation(conditions), rng.permutation(len(scales_pa))
            for round_number in range(conditions):
                for scale in rng.permutation(len(scales_pa)):
                    condition = order[(round_number + offsets[scale]) % conditions]
                    yield repeat, int(condition), scales_pa[scale]

    @checked
    def design(self, condition: int, repeat: int) -> Complexes:
        """The network's states for a set. Every scale shares them."""
        if not 0 <= condition < len(self.slots) or repeat == 0:
            raise InputError(
                f"there is no condition {condition}, repeat {repeat}. Conditions count from 0 to "
                f"{len(self.slots) - 1}, and repeats from 1."
            )
        key = self._key(condition, repeat)
        if key not in self.designs:
            rng = self._rng(_DESIGN, *key) if repeat > 0 else self._rng(_CALIBRATION, -repeat)
            self.designs[key] = self.protocol.design(condition, rng)
        return self.designs[key]

    def design_all(self, progress: Callable[[int, int], None] | None = None) -> None:
        self.require_playable()
        keys = self.design_keys
        for done, key in enumerate(keys, start=1):
            self.design(*key)
            if progress is not None:
                progress(done, len(keys))

    @checked
    def states(self, condition: int, repeat: int, times_s: Floats, episode: int = 0) -> Complexes:
        """The network, times × nodes, at times from the trial's start and within the stimulus."""
        if self.network is None:
            raise InputError(f'task = "{self.protocol.task}" has no network, and so no states.')
        design = self.design(condition, repeat)
        if not -len(design) <= episode < len(design):
            raise InputError(f"episode = {episode}: they count from 0 to {len(design) - 1}.")
        times_s = np.ravel(times_s)
        states = design[episode]
        return states_at(self.network, states, self.timeline, np.asarray(times_s, dtype=float))

    def waveforms(self, condition: int, repeat: int, rate_hz: float) -> Floats:
        """A set's currents for a scale of 1 pA: slots × samples."""
        key = (self._key(condition, repeat), rate_hz)
        if key not in self._waveforms:
            made = self.protocol.waveforms(self.design(condition, repeat), condition, rate_hz)
            made = self._checked(made, condition, rate_hz)
            room = min(self._most_kept, _CACHE_BYTES // max(made.nbytes, 1))
            while self._waveforms and len(self._waveforms) >= room:
                self._waveforms.popitem(last=False)
            self._waveforms[key] = made
        self._waveforms.move_to_end(key)
        return self._waveforms[key]

    def _checked(self, waveforms: Floats, condition: int, rate_hz: float) -> Floats:
        made = as_array(waveforms, "waveforms_pa")
        samples = sample_at(self.timeline.duration_s, rate_hz)
        # A task that picks its own rows may have fewer than it has slots.
        rows = (
            len(self.protocol.repertoire(condition)) if type(self.protocol).row is Task.row else 1
        )
        if made.shape[1:] != (samples,) or len(made) < rows or not np.isfinite(made).all():
            raise InputError(
                f"{type(self.protocol).__name__}.waveforms gave an array of shape {made.shape}. "
                f"It must give {samples:,} finite samples for each slot."
            )
        if made[:, -1].any():
            raise InputError(
                f"{type(self.protocol).__name__}.waveforms leaves a current on at the trial's "
                "end. Make it 0 outside the stimulus."
            )
        return made

    def compute_ahead(self, rate_hz: float) -> None:
        """Compute as many waveforms as the cache holds, so that a cell need not wait for them."""
        keys = self.design_keys
        self._most_kept = max(self._most_kept, len(keys))
        for key in keys[: _CACHE_BYTES // self.waveforms(*keys[0], rate_hz).nbytes]:
            self.waveforms(*key, rate_hz)

    @checked
    def current_pa(self, trial: object, rate_hz: float) -> Floats:
        """The current of a `Trial`, of a run's record of one, or of the trial with that number."""
        require_rate(rate_hz)
        trial = plain(getattr(trial, "trial", trial))
        if type(trial) is int and 0 < trial <= self.trial_count:
            trial = self.trials[trial - 1]
        if not isinstance(trial, Trial):
            raise InputError(
                f"trial = {trial!r:.60}: give one of `trials`, or its number. They count from 1 "
                f"to {self.trial_count:,}."
            )
        row = self.protocol.row(trial)
        return self.scaled(
            self.waveforms(trial.condition, trial.repeat, rate_hz)[row], trial.scale_pa
        )

    def scaled(self, waveform: Floats, scale_pa: float) -> Floats:
        current_pa = waveform.astype(float) * scale_pa
        floor_pa = self.protocol.floor_pa
        return current_pa if floor_pa is None else np.maximum(current_pa, floor_pa)

    def current_range_pa(self, scale_pa: float, rate_hz: float = 20_000.0) -> Floats:
        """The lowest and highest current at a scale: the task's bound, or else of its samples."""
        if (bound := self.protocol.peak_bound) is not None:
            return self.scaled(np.array([-bound, bound]), scale_pa)
        if rate_hz not in self._ranges:
            sets = (self.waveforms(*key, rate_hz) for key in self.design_keys)
            ends = np.array([(made.min(), made.max()) for made in sets])
            self._ranges[rate_hz] = np.array([ends.min(), ends.max()])
        return self.scaled(self._ranges[rate_hz], scale_pa)

    def noise_seed(self, *key: int) -> int:
        return int(self._rng(_NOISE, *key).integers(2**63))

    def _key(self, condition: int, repeat: int) -> DesignKey:
        repeat = min(repeat, 1) if self.protocol.frozen else repeat
        return self.protocol.designed_as(condition), repeat

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.protocol.seed, spawn_key=key))


def _slot_problem(slots: list[Slot], names: Sequence[str], duration_s: float) -> str | None:
    if names and {slot.item for slot in slots} == set(range(len(names))):
        return "items from 0, so each would get another's name. Count items from 1."
    for window in (window for slot in slots for window in slot.windows):
        if window.start_s >= duration_s or window.stop_s < window.start_s:
            return (
                f"a window from {window.start_s:g} to {window.stop_s:g} s, which no spike of a "
                f"{duration_s:g} s trial can fall in. Give its start and stop in seconds."
            )
    return None
