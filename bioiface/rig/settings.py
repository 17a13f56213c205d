"""What every rig file holds. Each kind of rig adds its own keys."""

import math
from abc import abstractmethod
from typing import Self

from pydantic import Field, model_validator

from bioiface.base.settings import Settings
from bioiface.ephys.quality import QualityLimits
from bioiface.rig.adapter import Adapter
from bioiface.rig.cell_check import CellCheck
from bioiface.rig.limits import Limits


class Loop(Settings):
    """A controller has lead_ms - block_ms to answer each block.

    A chain aims its switch switch_ms ahead. That can be short: a late host only delays it.
    """

    block_ms: float = Field(1.0, ge=0.1, le=100)
    lead_ms: float = Field(5.0, ge=0.1, le=1000)
    switch_ms: float = Field(5.0, ge=0.1, le=100)

    @model_validator(mode="after")
    def _leaves_time_to_answer(self) -> Self:
        if self.lead_ms <= self.block_ms:
            raise ValueError("lead_ms must be longer than block_ms, or no reply could be in time.")
        return self

    def samples(self, rate_hz: float) -> tuple[int, int]:
        """The block and the lead."""
        block = max(1, round(self.block_ms * rate_hz / 1000))
        return block, max(block, round(self.lead_ms * rate_hz / 1000))

    def switch_samples(self, rate_hz: float) -> int:
        return max(self.samples(rate_hz)[0], round(self.switch_ms * rate_hz / 1000))


class RigSettings(Settings):
    kind: str
    rate_hz: float = Field(10_000.0, ge=2000, le=100_000)
    limits: Limits = Limits()
    quality: QualityLimits = QualityLimits()
    cell_check: CellCheck = CellCheck()
    loop: Loop = Loop()

    @abstractmethod
    def adapter(self) -> Adapter:
        """A new adapter, not yet open. Vendor libraries are imported here, not before."""

    @property
    def real_time(self) -> bool:
        """Whether a sweep takes as long as it lasts, and the cell is checked as a living one."""
        return True

    @property
    def waits_for_host(self) -> bool:
        """Whether the rig's clock stands still while the host works, so that it is never late."""
        return not self.real_time

    @property
    def device(self) -> str | None:
        """Names the hardware, for the lock. None where no living cell can be attached."""
        return self.kind

    @property
    def holding_pa(self) -> float:
        return 0.0

    @property
    def reach_pa(self) -> float:
        """The largest command that the device's range allows, where the rig file tells."""
        return math.inf
