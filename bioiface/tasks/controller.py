"""Trials in which a user's own controller, and not the network, makes the current."""

from typing import Literal

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Complexes
from bioiface.base.settings import Settings
from bioiface.tasks.task import MAX_TRIAL_S, Task
from bioiface.tasks.trial import Slot, Timeline


class ControllerTrials(Settings):
    name: str = ""
    duration_s: float = Field(5.0, ge=0.05, le=MAX_TRIAL_S)


class ControllerTask(Task):
    task: Literal["controller"] = "controller"
    scales_pa: list[float] = Field([1.0], max_length=1)
    controller: ControllerTrials = ControllerTrials()

    @property
    def closed_loop(self) -> bool:
        return True

    def timeline(self) -> Timeline:
        duration_s = self.controller.duration_s
        return Timeline(
            start_s=0.0, inputs_s=(), targets_s=(), stop_s=duration_s, duration_s=duration_s
        )

    def slots(self, condition: int) -> list[Slot]:
        return [Slot(item=0, patch=0, nodes=(0, 0), windows=())]

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        return np.empty((0, 1, self.network.nodes), dtype=complex)
