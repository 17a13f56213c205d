"""What every protocol file holds. Each task adds its own table, trials and inputs."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.settings import Settings
from bioiface.cvnn.network import MAX_NODES, Network
from bioiface.tasks.trial import Slot, Timeline
from bioiface.tasks.waveforms import set_waveforms

MAX_TRIAL_S = 120.0
MAX_SCALES = 200
MAX_SEED = 2**63 - 1

Epsilon = Annotated[float, Field(ge=0, le=10_000)]
Phi = Annotated[float, Field(ge=-2 * math.pi, le=2 * math.pi)]


class NetworkSettings(Settings):
    nodes: int = Field(321, ge=2, le=MAX_NODES)
    epsilon: Epsilon = 45.0
    phi: Phi = 1.55
    frequency_hz: float = Field(10.0, gt=0, le=500)
    alpha: float = Field(1.0, ge=0, le=20)

    def build(self) -> Network:
        return Network(**self.model_dump())


class Timing(Settings):
    baseline_s: float = Field(0.5, ge=0.05, le=MAX_TRIAL_S)
    asynchrony_s: float = Field(1.0, ge=0, le=MAX_TRIAL_S)
    # Short, because the synchronous mode takes the other patches over within a second.
    tail_s: float = Field(0.25, ge=0, le=MAX_TRIAL_S)
    silence_s: float = Field(0.5, ge=0.05, le=MAX_TRIAL_S)
    interval_s: float = Field(0.5, ge=0, le=600)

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


class Auto(Settings):
    """The bounds within which automatic scales work."""

    hold_mv: float | None = Field(None, ge=-100, le=-40)
    max_bias_pa: float = Field(100.0, ge=0, le=1000)
    min_vm_mv: float = Field(-120.0, ge=-1000, le=-80)


class Task(Settings):
    """What to play. One repeat holds one set for each condition at each scale."""

    task: str
    notes: str = Field("", max_length=10_000)
    seed: int = Field(1, ge=0, le=MAX_SEED)
    repeats: int = Field(2, ge=1, le=10_000)
    scales_pa: list[float] | Literal["auto"] = Field([4.0, 6.0, 8.0, 10.0, 14.0, 20.0])
    targets: Literal["random", "quiet"] = "random"
    frozen: bool = False
    floor_pa: float | None = Field(None, le=0)
    network: NetworkSettings = NetworkSettings()
    timing: Timing = Timing()
    auto: Auto = Auto()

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

    @property
    def conditions(self) -> int:
        return 1

    @property
    def closed_loop(self) -> bool:
        """Whether the current depends on what the cell does within a trial."""
        return False

    def is_control(self, condition: int) -> bool:
        return False

    def waveforms(
        self, network: Network, design: Complexes, condition: int, rate_hz: float
    ) -> Floats:
        """A set's currents for a scale of 1 pA: slots × samples."""
        return set_waveforms(network, design, self.timeline(), self.slots(condition), rate_hz)

    @abstractmethod
    def timeline(self) -> Timeline: ...

    @abstractmethod
    def slots(self, condition: int) -> list[Slot]:
        """The trials of one set."""

    @abstractmethod
    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        """The state at the stimulus's start and just after each input.

        Episodes × (1 + inputs) × nodes. An episode is one run of the network.
        """
