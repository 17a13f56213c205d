"""The contract of a task: its keys, its trials and their currents, its answers and its words."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, validate
from bioiface.cvnn.network import Network
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline, Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_TRIAL_S = 120.0
MAX_SCALES = 200
MAX_SEED = 2**63 - 1


class Timing(Settings):
    baseline_s: float = Field(0.5, ge=0.05, le=MAX_TRIAL_S)
    """Silence at the start of a trial."""
    asynchrony_s: float = Field(1.0, ge=0, le=MAX_TRIAL_S)
    """How long the cell hears the network before the cue."""
    tail_s: float = Field(0.25, ge=0, le=MAX_TRIAL_S)
    """The network after a target. Within a second, synchrony takes the other patches over."""
    silence_s: float = Field(0.5, ge=0.05, le=MAX_TRIAL_S)
    """Silence at the end of a trial."""
    interval_s: float = Field(0.5, ge=0, le=600)
    """The pause between trials. A slow cell is given longer."""
    check_every_s: float = Field(0.0, ge=0, le=120)
    """With 0, a living cell gets a test pulse after each trial; else between sets, so often."""

    def timeline(self, epochs_s: Sequence[float], targets_s: Sequence[float]) -> Timeline:
        """An input opens each epoch. `targets_s` count from the first input."""
        cue_s = self.baseline_s + self.asynchrony_s
        *inputs_s, stop_s = (round(cue_s + float(t), 9) for t in np.cumsum([0, *epochs_s]))
        return Timeline(
            start_s=self.baseline_s,
            inputs_s=tuple(inputs_s),
            targets_s=tuple(round(cue_s + time_s, 9) for time_s in targets_s),
            stop_s=stop_s,
            duration_s=round(stop_s + self.silence_s, 9),
        )

    def around(self, stimulus_s: float) -> Timeline:
        """A plain stimulus, between the baseline and the silence."""
        stop_s = round(self.baseline_s + stimulus_s, 9)
        return Timeline(self.baseline_s, (), (), stop_s, round(stop_s + self.silence_s, 9))


class Auto(Settings):
    """The bounds within which automatic scales work."""

    hold_mv: float | None = Field(None, ge=-100, le=-40)
    """The potential to hold; by default, the rest at the start."""
    max_bias_pa: float = Field(100.0, ge=0, le=1000)
    """The bound on the bias current that holds it; 0 turns holding off."""
    min_vm_mv: float = Field(-120.0, ge=-1000, le=-80)
    """No scale is chosen that would take Vm lower, or within 5 mV of the rig's limit."""


class Task(Settings):
    """What to play, and what the cell should make of it. The fields are a protocol file's keys.

    A repeat holds one set of trials for each condition at each scale. A subclass names itself in
    `task`, adds its own keys, and gives `timeline`, `slots` and `waveforms`. The rest is optional.

    Examples
    --------
    >>> class Pulse(bioiface.Task):
    ...     task: str = "pulse"
    ...
    ...     def timeline(self):
    ...         return bioiface.Timeline(0.1, (), (), stop_s=0.3, duration_s=0.4)
    ...
    ...     def slots(self, condition):
    ...         return [bioiface.Slot(item=1)]
    ...
    ...     def waveforms(self, design, condition, rate_hz):
    ...         times_s = self.timeline().times_s(rate_hz)
    ...         return [200.0 * ((0.1 <= times_s) & (times_s < 0.3))]
    >>> bioiface.check(Pulse()).peak_current_pa
    200.0
    """

    task: str
    """The name of the task."""
    notes: str = Field("", max_length=10_000)
    """Free text for the report."""
    seed: int = Field(1, ge=0, le=MAX_SEED)
    """Fixes the targets, the order of trials and a model's noise; `--seed` overrides it."""
    repeats: int = Field(2, ge=1, le=10_000)
    """How often each condition is played at each scale."""
    scales_pa: list[float] | Literal["auto"] = Field([1.0])
    """Up to 200 different factors on the current, or "auto" for the cell to set one."""
    frozen: bool = False
    """Whether every repeat plays the same targets, or the same noise."""
    floor_pa: float | None = Field(None, le=0)
    """The stimulus never goes under this. It raises the mean, so the cell fires sooner."""
    decoders: Literal["each", "shared"] = "each"
    """With several cells: each hears every patch, or they share a set's patches out."""
    timing: Timing = Timing()
    """The parts of a trial, and the pauses."""
    auto: Auto = Auto()
    """The bounds on automatic scales."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, value in vars(cls).items():
            if inspect.isfunction(value) and isinstance(vars(Task).get(name), property):
                raise InputError(f"{cls.__name__}.{name} is a property. Write @property above it.")

    @field_validator("scales_pa", mode="before")
    @classmethod
    def _scales_are_usable(cls, scales: Any) -> Any:
        if isinstance(scales, str) and scales == "auto":
            return scales
        if not isinstance(scales, list) or any(type(s) not in (int, float) for s in scales):
            raise ValueError('give a list of numbers, as in [4, 6, 8], or "auto".')
        if not 1 <= len(scales) <= MAX_SCALES:
            raise ValueError(f"give from 1 to {MAX_SCALES} scales.")
        if not all(0 < scale < 1e6 for scale in scales):
            raise ValueError("each scale is a current per node, over 0 and under 1,000,000 pA.")
        if len(set(scales)) < len(scales):
            raise ValueError("a scale is listed twice. Use repeats to play it again.")
        return scales

    @model_validator(mode="after")
    def _trial_is_not_too_long(self) -> Self:
        if (duration_s := self.timeline().duration_s) > MAX_TRIAL_S:
            raise ValueError(
                f"a trial would last {duration_s:g} s, past the limit of {MAX_TRIAL_S:g} s. "
                "Shorten the delay or the times under [timing]."
            )
        return self

    def changed(self, values: Mapping[str, Any], source: str = "protocol") -> Self:
        """A checked copy, of the same class, with new values for some dotted keys."""
        settings = self.model_dump(serialize_as_any=True)
        for key, value in values.items():
            *tables, name = key.split(".")
            table = settings
            for step in tables:
                if not isinstance(table.get(step), dict):
                    table[step] = {}
                table = table[step]
            table[name] = value
        for name, field in type(self).model_fields.items():
            # A table that was given as a subclass stays one.
            kind = type(getattr(self, name))
            if issubclass(kind, Settings) and kind is not field.annotation:
                settings[name] = validate(kind, settings[name], source)
        return validate(type(self), settings, source)

    # The stimulus

    @abstractmethod
    def timeline(self) -> Timeline:
        """The times of every trial."""

    @abstractmethod
    def slots(self, condition: int) -> list[Slot]:
        """The trials of one set, with their right answers."""

    @abstractmethod
    def waveforms(self, design: np.ndarray, condition: int, rate_hz: float) -> Floats:
        """A set's currents in pA at a scale of 1: slots × samples, zero outside the stimulus."""

    def design(self, condition: int, rng: np.random.Generator) -> np.ndarray:
        """Whatever a set draws at random or reads from a file. The run stores it."""
        return np.empty(0)

    def keep_files(self, folder: Path) -> None:
        """Write the files that the stored settings name into the folder that stores them."""

    def designed_as(self, condition: int) -> int:
        """The condition whose design and waveforms this one shares."""
        return condition

    def repertoire(self, condition: int) -> list[Slot]:
        """A slot for each waveform, with the right answer to it. Scales are calibrated on these."""
        return self.slots(condition)

    def row(self, trial: Trial) -> int:
        """Which of its set's waveforms a trial plays."""
        return self.repertoire(trial.condition).index(trial.slot)

    def build_network(self) -> Network | None:
        return None

    @property
    def conditions(self) -> int:
        return 1

    @property
    def shuffled(self) -> bool:
        """Whether the trials of a set are played in a random order."""
        return True

    @property
    def peak_bound(self) -> float | None:
        """A size that no waveform can exceed. With None, the samples are searched for it."""
        return None

    @property
    def adaptive(self) -> bool:
        """Whether the run chooses the scales."""
        return self.scales_pa == "auto"

    # The answers

    @property
    def scoring(self) -> Scoring:
        is_judged = any(slot.windows for slot in self.slots(0))
        return Scoring() if is_judged else Scoring("none", "none")

    @property
    def labels(self) -> Labels:
        return Labels(self.task.capitalize())

    def is_control(self, condition: int) -> bool:
        """Whether a condition's sets are scored apart from the rest."""
        return False

    def findings(self, run: Any) -> list[str]:
        """Sentences of the task's own about a `Run`, for its report."""
        return []

    def draw(self, run: Any, figure: "Figure") -> str:
        """Draw a figure of the task's own for a `Run`'s report. Gives its caption, or ''."""
        return ""

    # Feedback from the cell

    @property
    def feedback(self) -> Literal["none", "trials", "chains", "stream"]:
        """How the cell shapes its current: through `next_trial`, `branches` or a controller."""
        return "none"

    @property
    def closed_loop(self) -> bool:
        """Whether there is feedback, so that the currents cannot be played blind."""
        return self.feedback != "none"

    def next_trial(self, trial: Trial, spike_times_s: Mapping[int, Sequence[float]]) -> Trial:
        """The trial to play in a planned one's place, given each earlier trial's spikes."""
        return trial

    def branches(
        self, trial: Trial, current_pa: Floats, rate_hz: float
    ) -> list[tuple[Floats, range]]:
        """A trial's current in parts, each with the samples at which a spike starts the next."""
        return [(current_pa, range(0))]

    @property
    def spike_threshold_mv(self) -> float:
        """The Vm at which a spike starts the next branch."""
        return 0.0

    def as_played(
        self,
        trial: Trial,
        inputs_s: Sequence[float],
        duration_s: float,
        spike_times_s: Sequence[float] = (),
    ) -> Trial:
        """A planned trial as it went, with its later branches begun at `inputs_s`."""
        return trial

    def heard(self, trial: Trial) -> list[tuple[int, ...]]:
        """The nodes that the cell hears after each input. The last go on to the end."""
        return [trial.slot.nodes]
