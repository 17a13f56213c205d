"""The analog side of an emulated rig: command volts in, through amplifier and cell, volts out."""

import copy
import math
import time
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.electrode import SteppedCell
from bioiface.emulators.pipette import Pipette
from bioiface.ephys.amplifier_state import Mode
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.hardware import Emulator

# The MultiClamp's defaults in voltage clamp.
CLAMP_MV_PER_V, CLAMP_OUTPUT_V_PER_NA = 20.0, 0.5
_PIPETTE_MOHM = 5.0
_OUTPUT_FACTORS = {"gain-times-ten": 10.0, "gain-tenth": 0.1}
_COMMAND_FACTORS = {"command-times-five": 5.0, "inverted": -1.0}
# By then any cell has settled, so a longer wait need not be simulated.
_LONGEST_IDLE_S = 1.0


class Bench:
    def __init__(self, emulator: Emulator, amplifier: Amplifier, rate_hz: float) -> None:
        self.swept_s = 0.0
        self._emulator = emulator
        self.amplifier = amplifier
        self._rate_hz = rate_hz
        self._cell = SteppedCell(emulator.cell, rate_hz, emulator.seed)
        self._resistance_mohm = emulator.cell.input_resistance_mohm()
        self.pipette = Pipette(emulator, rate_hz)
        self._switched_to: Mode = "current-clamp"
        self._output_on: bool | None = None
        self.idle(0.0, _LONGEST_IDLE_S)

    @property
    def fault(self) -> str | None:
        """The injected fault, once its time has come."""
        return self._emulator.fault if self.swept_s >= self._emulator.fault_after_s else None

    @property
    def until_fault_s(self) -> float:
        is_coming = self._emulator.fault and not self.fault
        return self._emulator.fault_after_s - self.swept_s if is_coming else math.inf

    @property
    def mode(self) -> Mode:
        is_stuck = self.fault == "voltage-clamp" and not self._in_i_zero
        return "voltage-clamp" if is_stuck else self._switched_to

    @property
    def _in_i_zero(self) -> bool:
        return self._switched_to == "i=0"

    @property
    def command_factor(self) -> float:
        """How many times the current that the rig file expects the cell really gets."""
        return 0.0 if self._in_i_zero else _COMMAND_FACTORS.get(self.fault or "", 1.0)

    @property
    def clamp_scalings(self) -> tuple[float, float]:
        """In voltage clamp: the command's mV/V, and the output's pA/V."""
        return (
            self.amplifier.clamp_command_mv_per_v or CLAMP_MV_PER_V,
            (self.amplifier.clamp_output_pa_per_v or 1e3 / CLAMP_OUTPUT_V_PER_NA)
            / self.output_factor,
        )

    @property
    def output_factor(self) -> float:
        return _OUTPUT_FACTORS.get(self.fault or "", 1.0)

    def switch_to(self, mode: Mode) -> None:
        self._switched_to = mode

    def set_i_zero(self) -> None:
        self.switch_to("i=0")
        self._log(np.zeros(1))

    def injected_pa(self, command_v: Floats) -> Floats:
        """What passes through the electrode, as a current monitor shows it."""
        holding_pa = 0.0 if self._in_i_zero else self.amplifier.holding_pa
        return self.amplifier.command_pa(command_v) * self.command_factor + holding_pa

    def step(self, command_v: Floats) -> Floats:
        """The amplifier's output during a sweep. Sample k is taken before command k acts."""
        output_v = self._respond(command_v)
        self.swept_s += len(command_v) / self._rate_hz
        return output_v

    def preview(self, command_v: Floats) -> Floats:
        """What `step` would return, with nothing changed or logged."""
        return self._output_v(*copy.deepcopy((self._cell, self.pipette)), command_v)

    def idle(self, command_v: float, duration_s: float) -> float:
        """Hold a command between sweeps, and return the amplifier's output at the end."""
        samples = max(1, round(min(duration_s, _LONGEST_IDLE_S) * self._rate_hz))
        return float(self._respond(np.full(samples, command_v))[-1])

    def _respond(self, command_v: Floats) -> Floats:
        self._log(self.amplifier.command_pa(command_v) * abs(self.command_factor) + 0.0)
        return self._output_v(self._cell, self.pipette, command_v)

    def _output_v(self, cell: SteppedCell, pipette: Pipette, command_v: Floats) -> Floats:
        if self._switched_to == "voltage-clamp":
            mv_per_v, pa_per_v = self.clamp_scalings
            return pipette.clamp_pa(command_v * mv_per_v) / pa_per_v
        current_pa = self.injected_pa(command_v).astype(float)
        is_inside = pipette.stage == "whole cell"
        vm_mv = cell.step(current_pa) if is_inside else pipette.outside_mv(current_pa)
        if self.mode == "voltage-clamp":
            clamp_na = command_v * CLAMP_MV_PER_V / self._resistance_mohm
            return clamp_na * CLAMP_OUTPUT_V_PER_NA
        if self.fault == "lost-seal":
            vm_mv = 0.03 * vm_mv + self.amplifier.command_pa(command_v) * _PIPETTE_MOHM / 1000
        return self.amplifier.output_v(vm_mv) * self.output_factor

    def _log(self, command_pa: Floats) -> None:
        if self._emulator.output_log is None:
            return
        output_on = bool(command_pa[-1] != 0)
        if output_on != self._output_on:
            self._output_on = output_on
            with Path(self._emulator.output_log).open("a", encoding="ascii") as log:
                log.write(f"{time.time():.6f} {command_pa[-1]:.3f}\n")
