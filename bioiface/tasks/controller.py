"""Trials in which a user's own controller, and not the network, makes the current."""

from typing import Literal

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats
from bioiface.base.settings import Settings
from bioiface.tasks.network_task import NetworkSettings
from bioiface.tasks.task import MAX_TRIAL_S, Task
from bioiface.tasks.trial import Slot, Timeline, sample_at


class ControllerTrials(Settings):
    name: str = ""
    """The controller's name, for the record."""
    duration_s: float = Field(5.0, ge=0.05, le=MAX_TRIAL_S)
    """How long the controller drives each trial."""


class ControllerTask(Task):
    task: Literal["controller"] = "controller"
    scales_pa: list[float] = Field([1.0], max_length=1)
    controller: ControllerTrials = ControllerTrials()
    """What `run_controller` records of its trials."""
    targets: Literal["random", "quiet"] = "random"
    """Unused; stored runs hold it."""
    network: NetworkSettings = NetworkSettings()
    """Unused; stored runs hold it."""

    @property
    def feedback(self) -> Literal["stream"]:
        return "stream"

    def timeline(self) -> Timeline:
        return Timeline(0.0, (), (), self.controller.duration_s, self.controller.duration_s)

    def slots(self, condition: int) -> list[Slot]:
        return [Slot(item=0, patch=0, nodes=(0, 0), windows=())]

    def waveforms(self, design: np.ndarray, condition: int, rate_hz: float) -> Floats:
        return np.zeros((1, sample_at(self.controller.duration_s, rate_hz)))
