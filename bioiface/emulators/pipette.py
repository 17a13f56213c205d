"""An emulated pipette on its way from the bath into a cell, as resistors and capacitors."""

import math
from itertools import pairwise
from typing import Literal

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.rig.hardware import Emulator

_PA_PER_MV_MOHM = 1e3
# What compensation leaves of the pipette's capacitance, and how fast that charges.
_STRAY_PF, _STRAY_TAU_S = 1.0, 40e-6
_PIPETTE_PF, _TOUCH_FACTOR, _NOISE_MV = 5.0, 1.3, 0.05
_CELL_TAU_MS, _HOLDING_MV = 20.0, -70.0
# A patcher brings the holding potential down as the seal grows, and is there by this resistance.
_HELD_FROM_MOHM = 200.0


class _Lag:
    """A value that follows a target with a time constant. Exact, for a target in steps."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self.value = rate_hz, 0.0

    def follow(self, target: Floats, tau_s: float) -> Floats:
        """Sample k is taken before target k acts."""
        values = np.empty(len(target))
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(target)) + 1), len(target)]):
            decay = np.exp(-np.arange(stop - start + 1) / (tau_s * self._rate_hz))
            course = target[start] + (self.value - target[start]) * decay
            values[start:stop], self.value = course[:-1], course[-1]
        return values


class Pipette:
    """In voltage clamp the cell is passive, and rests at the potential that the amplifier holds."""

    def __init__(self, emulator: Emulator, rate_hz: float) -> None:
        self.stage: Literal["bath", "seal", "whole cell"] = "whole cell"
        self._given, self._rate_hz = emulator.pipette, rate_hz
        cell = emulator.cell
        self._cell_mohm = cell.input_resistance_mohm()
        by_tau_pf = 1e3 * getattr(cell, "tau_ms", _CELL_TAU_MS) / self._cell_mohm
        self._cell_pf = float(getattr(cell, "capacitance_pf", by_tau_pf))
        self._rng = np.random.default_rng(emulator.seed)
        self._membrane, self._stray, self._tip = (_Lag(rate_hz) for _ in range(3))
        self._sealing_s, self._command_mv = math.inf, 0.0

    def replace(self) -> None:
        self.stage = "bath"

    def seal(self) -> None:
        if self.stage == "bath":
            self.stage, self._sealing_s = "seal", 0.0

    def break_in(self) -> None:
        if self.stage == "seal":
            self.stage, self._sealing_s = "whole cell", math.inf

    def clamp_pa(self, command_mv: Floats) -> Floats:
        """The current in voltage clamp. Sample k is taken before command k acts."""
        acting_mv = np.append(self._command_mv, command_mv[:-1])
        self._command_mv = float(command_mv[-1])
        stray_mv = acting_mv - self._stray.follow(command_mv, _STRAY_TAU_S)
        current_pa = stray_mv * _STRAY_PF / (1e3 * _STRAY_TAU_S)
        current_pa += self._rng.normal(0, self._given.noise_pa, len(command_mv))
        outside_mohm = self._outside_mohm(len(command_mv))
        if self.stage != "bath":
            current_pa += _PA_PER_MV_MOHM * _HOLDING_MV / np.maximum(outside_mohm, _HELD_FROM_MOHM)
        if self.stage != "whole cell":
            return current_pa + _PA_PER_MV_MOHM * acting_mv / outside_mohm
        access_mohm = self._given.access_mohm
        share = self._cell_mohm / (self._cell_mohm + access_mohm)
        tau_s = 1e-6 * self._cell_pf * access_mohm * share
        across_mv = acting_mv - self._membrane.follow(share * command_mv, tau_s)
        return current_pa + _PA_PER_MV_MOHM * (across_mv / access_mohm + acting_mv / outside_mohm)

    def outside_mv(self, current_pa: Floats) -> Floats:
        """The voltage in current clamp, before the pipette has broken in."""
        resistance_mohm = float(self._outside_mohm(len(current_pa)).mean())
        target_mv = current_pa * resistance_mohm / _PA_PER_MV_MOHM
        noise_mv = self._rng.normal(0, _NOISE_MV, len(current_pa))
        return self._tip.follow(target_mv, 1e-6 * resistance_mohm * _PIPETTE_PF) + noise_mv

    def _outside_mohm(self, samples: int) -> Floats:
        """From the pipette to the bath, over the next samples. A seal grows by equal factors."""
        given = self._given
        if self.stage == "bath":
            return np.full(samples, given.bath_mohm)
        times_s = self._sealing_s + np.arange(samples) / self._rate_hz
        self._sealing_s += samples / self._rate_hz
        touch_mohm = _TOUCH_FACTOR * given.bath_mohm
        growth = 1e3 * given.seal_gohm / touch_mohm
        return touch_mohm * growth ** np.minimum(times_s / given.sealing_s, 1)
