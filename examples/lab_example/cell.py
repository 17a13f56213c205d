"""A cell model of a lab's own: Izhikevich's (2007) simple model, set for a regular-spiking cell.

Name it in a rig file, under [cell] or [emulator.cell], with model = "izhikevich".
"""

import math

import numpy as np
from pydantic import Field

import bioiface

LONGEST_STEP_MS = 0.2


class IzhikevichCell(bioiface.CellModel):
    """Each field is a key of the [cell] table. [drift] moves `rest_mv` and `threshold_mv`."""

    model: str = "izhikevich"
    capacitance_pf: float = Field(100.0, gt=0)
    rest_mv: float = -60.0
    threshold_mv: float = -40.0
    gain_ns_per_mv: float = 0.7
    recovery_tau_ms: float = Field(33.3, gt=0)
    recovery_ns: float = -2.0
    recovery_jump_pa: float = 100.0
    reset_mv: float = -50.0
    peak_mv: float = 35.0

    def stepper(self, rate_hz: float, seed: int) -> "IzhikevichStepper":
        return IzhikevichStepper(self, rate_hz)


class IzhikevichStepper:
    """Remembers the cell between blocks, which may be of any length."""

    def __init__(self, cell: IzhikevichCell, rate_hz: float) -> None:
        self.cell = cell
        self.steps = math.ceil(1000 / rate_hz / LONGEST_STEP_MS)
        self.step_ms = 1000 / rate_hz / self.steps
        self.state = (cell.rest_mv, 0.0)

    def step(self, current_pa: np.ndarray) -> np.ndarray:
        cell, vm_mv = self.cell, []
        v, recovery_pa = self.state
        for injected_pa in current_pa.tolist():
            vm_mv.append(v)
            if v >= cell.peak_mv:
                v, recovery_pa = cell.reset_mv, recovery_pa + cell.recovery_jump_pa
            for _ in range(self.steps):
                inward_pa = cell.gain_ns_per_mv * (v - cell.rest_mv) * (v - cell.threshold_mv)
                aim_pa = cell.recovery_ns * (v - cell.rest_mv)
                v += self.step_ms * (inward_pa - recovery_pa + injected_pa) / cell.capacitance_pf
                v = min(v, cell.peak_mv)
                recovery_pa += self.step_ms * (aim_pa - recovery_pa) / cell.recovery_tau_ms
        self.state = (v, recovery_pa)
        return np.array(vm_mv)
