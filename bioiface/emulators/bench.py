"""The analog side of an emulated rig: command volts in, through amplifier and cell, volts out."""

import copy
import time
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.electrode import SteppedCell
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.hardware import Emulator

# The MultiClamp's defaults in voltage clamp.
_CLAMP_MV_PER_V, _CLAMP_OUTPUT_V_PER_NA = 20.0, 0.5
_PIPETTE_MOHM = 5.0
_OUTPUT_FACTORS = {"gain-times-ten": 10.0, "gain-tenth": 0.1}
# By then any cell has settled, so a longer wait need not be simulated.
_LONGEST_IDLE_S = 1.0


class Bench:
    def __init__(self, emulator: Emulator, amplifier: Amplifier, rate_hz: float) -> None:
        self.swept_s = 0.0
        self._emulator = emulator
        self._amplifier = amplifier
        self._rate_hz = rate_hz
        self._cell = SteppedCell(emulator.cell, rate_hz, emulator.seed)
        self._resistance_mohm = emulator.cell.input_resistance_mohm()
        self._output_on: bool | None = None
        self.idle(0.0, _LONGEST_IDLE_S)

    @property
    def fault(self) -> str | None:
        """The injected fault, once its time has come."""
        return self._emulator.fault if self.swept_s >= self._emulator.fault_after_s else None

    def step(self, command_v: Floats) -> Floats:
        """The amplifier's output during a sweep. Sample k is taken before command k acts."""
        output_v = self._respond(command_v)
        self.swept_s += len(command_v) / self._rate_hz
        return output_v

    def preview(self, command_v: Floats) -> Floats:
        """What `step` would return, with nothing changed or logged."""
        return self._output_v(copy.deepcopy(self._cell), command_v)

    def idle(self, command_v: float, duration_s: float) -> float:
        """Hold a command between sweeps, and return the amplifier's output at the end."""
        samples = max(1, round(min(duration_s, _LONGEST_IDLE_S) * self._rate_hz))
        return float(self._respond(np.full(samples, command_v))[-1])

    def _respond(self, command_v: Floats) -> Floats:
        self._log(self._amplifier.command_pa(command_v))
        return self._output_v(self._cell, command_v)

    def _output_v(self, cell: SteppedCell, command_v: Floats) -> Floats:
        command_pa = self._amplifier.command_pa(command_v)
        current_pa = (-command_pa if self.fault == "inverted" else command_pa).astype(float)
        vm_mv = cell.step(current_pa + self._amplifier.holding_pa)
        if self.fault == "voltage-clamp":
            clamp_na = command_v * _CLAMP_MV_PER_V / self._resistance_mohm
            return clamp_na * _CLAMP_OUTPUT_V_PER_NA
        if self.fault == "lost-seal":
            vm_mv = 0.03 * vm_mv + current_pa * _PIPETTE_MOHM / 1000
        return self._amplifier.output_v(vm_mv) * _OUTPUT_FACTORS.get(self.fault or "", 1.0)

    def _log(self, command_pa: Floats) -> None:
        if self._emulator.output_log is None:
            return
        output_on = bool(command_pa[-1] != 0)
        if output_on != self._output_on:
            self._output_on = output_on
            with Path(self._emulator.output_log).open("a", encoding="ascii") as log:
                log.write(f"{time.time():.6f} {command_pa[-1]:.3f}\n")
