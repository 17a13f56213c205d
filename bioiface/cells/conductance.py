"""Conductance-based cells of one compartment, after Pospischil et al. (2008), behind a pipette."""

import contextlib
import copy
import functools
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.cells.engines import channels, scheme
from bioiface.cells.model import CellModel, Stepper

Preset = Literal[
    "pyramidal",
    "regular-spiking",
    "fast-spiking",
    "bursting",
    "low-threshold",
    "rebounding",
    "cultured",
]
_PRESET_KEYS = (
    *("capacitance_pf", "leak_mv", "vt_mv", "leak_ns_per_pf", "potassium_ns_per_pf"),
    *("m_current_ns_per_pf", "l_type_ns_per_pf", "t_type_ns_per_pf", "h_current_ns_per_pf"),
)
_PRESETS: dict[Preset, tuple[float, ...]] = {
    # As in the model files that the authors published.
    "regular-spiking": (289.53, -70, -55, 0.1, 5, 0.07, 0, 0, 0),
    "fast-spiking": (141.03, -70, -55, 0.15, 10, 0, 0, 0, 0),
    "bursting": (289.53, -85, -55, 0.01, 5, 0.03, 0.17, 0, 0),
    "low-threshold": (289.53, -85, -55, 0.01, 5, 0.03, 0, 0.4, 0),
    # Ours. docs/conductance-cells.md gives the recordings that they were set to.
    "rebounding": (289.53, -60, -55, 0.01, 5, 0.03, 0, 0.4, 0),
    "pyramidal": (112, -68.6, -48, 0.0178, 5, 0.03, 0, 0, 0.12),
    "cultured": (27, -58, -48, 0.031, 5, 0.015, 0, 0, 0),
}
_DENSITIES = ("leak", "sodium", "potassium", "m_current", "l_type", "t_type", "h_current")
_SLOW = ("m_current", "l_type", "t_type", "h_current")
_LEAST_LEAK = 0.0005
_Density = Annotated[float, Field(ge=0, le=10)]


class ConductanceCell(CellModel):
    """Keys left out come from `preset`. A density in nS/pF is the same number in mS/cm2."""

    model: Literal["conductance"] = "conductance"
    preset: Preset = "pyramidal"
    """A kind of cell, which sets the defaults of the membrane's keys."""
    capacitance_pf: float = Field(100.0, ge=2, le=5000)
    """The membrane's capacitance."""
    leak_ns_per_pf: float = Field(0.05, ge=_LEAST_LEAK, le=2)
    """The leak's density. In nS/pF it is the same number as in mS/cm² at 1 µF/cm²."""
    leak_mv: float = Field(-70.0, ge=-150, le=0)
    """The leak's reversal potential."""
    vt_mv: float = Field(-55.0, ge=-90, le=-20)
    """Shifts the sodium and potassium kinetics, and so the threshold."""
    sodium_ns_per_pf: float = Field(50.0, ge=0, le=200)
    """The density of the sodium current."""
    potassium_ns_per_pf: float = Field(5.0, ge=0, le=100)
    """The density of the delayed rectifier."""
    m_current_ns_per_pf: _Density = 0.0
    """The density of the M current, which gives adaptation."""
    m_current_tau_ms: float = Field(1000.0, ge=10, le=10_000)
    """The M current's τmax."""
    l_type_ns_per_pf: _Density = 0.0
    """The density of the L-type calcium current, which gives bursts."""
    t_type_ns_per_pf: _Density = 0.0
    """The density of the T-type calcium current, which gives rebounds."""
    h_current_ns_per_pf: _Density = 0.0
    """The density of the h current, which gives sag and reverses at -45 mV."""
    noise_pa: float = Field(0.0, ge=0, le=10_000)
    """The SD of an Ornstein-Uhlenbeck current with a correlation time of 5 ms."""

    series_mohm: float = Field(15.0, ge=0, le=500)
    """The access resistance."""
    pipette_pf: float = Field(1.0, ge=0, le=50)
    """The pipette's capacitance that is left after neutralisation."""
    bridge_error_mohm: float = Field(1.5, ge=-500, le=500)
    """What the bridge leaves unbalanced; negative is overbalanced."""
    hum_mv: float = Field(0.05, ge=0, le=50)
    """The amplitude of mains hum. Its phase follows the sweep's seed."""
    hum_hz: float = Field(60.0, ge=1, le=500)
    """The frequency of the mains."""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        preset = str(values.get("preset")).casefold()
        known = [row for name, row in _PRESETS.items() if name == preset]
        row = known[0] if known else _PRESETS["pyramidal"]
        return {**dict(zip(_PRESET_KEYS, map(float, row), strict=True)), **values}

    def stepper(self, rate_hz: float, seed: int) -> Stepper:
        return _Stepper(self, rate_hz, seed)

    def rest_mv(self) -> float:
        """The lowest potential at which the steady currents cancel."""
        return _rest_mv(self)

    def input_resistance_mohm(self) -> float:
        """Of the membrane alone, at rest, once every gate has settled."""
        return 1000 / (self.capacitance_pf * self._outward(self.rest_mv())[1])

    def rheobase_pa(self) -> float:
        return CellModel.rheobase_pa(self.model_copy(update={"noise_pa": 0.0}))

    def drifted(self, resistance_factor: float, threshold_mv: float, rest_mv: float) -> Self:
        if (resistance_factor, threshold_mv, rest_mv) == (1, 0, 0):
            return self
        slope = self._outward(self.rest_mv())[1] / resistance_factor
        cell = self.model_copy(update={"vt_mv": self.vt_mv + threshold_mv})
        cell = cell._with_leak(self.rest_mv() + rest_mv, slope)
        is_there = math.isclose(cell.rest_mv(), self.rest_mv() + rest_mv, abs_tol=0.01)
        if cell.leak_ns_per_pf == _LEAST_LEAK or not is_there:
            raise InputError(
                "no leak gives this cell the resistance and rest that it should drift to. "
                "Use a smaller drift."
            )
        return cell

    def resized(self, resistance_mohm: float, tau_ms: float, rest_mv: float) -> Self | None:
        """With this input resistance and rest, and a capacitance of tau_ms / resistance_mohm."""
        # The slow currents keep their strength beside the leak, and so the cell keeps its ways.
        share = 1 / (tau_ms * self._outward(self.rest_mv())[1])
        keys = {key: share * getattr(self, key) for key in (f"{name}_ns_per_pf" for name in _SLOW)}
        cell = self.model_copy(update=keys | {"capacitance_pf": 1000 * tau_ms / resistance_mohm})
        cell = cell._with_leak(rest_mv, 1 / tau_ms)
        with contextlib.suppress(ValidationError):
            if math.isclose(cell.input_resistance_mohm(), resistance_mohm, rel_tol=0.01):
                return self.model_validate(cell.model_dump())
        return None

    def resembling(
        self, resistance_mohm: float, tau_ms: float, rest_mv: float, rheobase_pa: float
    ) -> Self | None:
        kind = self
        for _ in range(6):
            cell = kind.resized(resistance_mohm, tau_ms, rest_mv)
            if cell is None or abs(short_pa := rheobase_pa - cell.rheobase_pa()) == math.inf:
                break
            if abs(short_pa) < 0.05 * rheobase_pa:
                return cell
            rise_mv = float(np.clip(0.7 * short_pa * resistance_mohm / 1000, -10, 10))
            kind = kind.model_copy(update={"vt_mv": kind.vt_mv + rise_mv})
        return None

    def _with_leak(self, rest_mv: float, slope: float) -> Self:
        """The leak that puts rest here, with this slope, or the least that a cell may have."""
        outward, own_slope = self.model_copy(update={"leak_ns_per_pf": 0.0})._outward(rest_mv)
        leak = max(slope - own_slope, _LEAST_LEAK)
        return self.model_copy(update={"leak_ns_per_pf": leak, "leak_mv": rest_mv + outward / leak})

    def _outward(self, v_mv: float) -> tuple[float, float]:
        """The steady current in pA/pF, and its slope."""
        below, at, above = self._steady(v_mv + np.array([-0.01, 0, 0.01])).tolist()
        return at, (above - below) / 0.02

    def _steady(self, v: Floats) -> Floats:
        m, h, n, p, q, r, s, u, y = channels.gates(v, self.vt_mv, self.m_current_tau_ms)[0]
        potassium = self.potassium_ns_per_pf * n**4 + self.m_current_ns_per_pf * p
        calcium = self.l_type_ns_per_pf * q**2 * r + self.t_type_ns_per_pf * s**2 * u
        return (
            self.leak_ns_per_pf * (v - self.leak_mv)
            + self.sodium_ns_per_pf * m**3 * h * (v - channels.SODIUM_MV)
            + potassium * (v - channels.POTASSIUM_MV)
            + calcium * (v - channels.CALCIUM_MV)
            + self.h_current_ns_per_pf * y * (v - channels.H_MV)
        )


@functools.lru_cache(maxsize=64)
def _rest_mv(cell: ConductanceCell) -> float:
    low_mv, high_mv = -151.0, 121.0
    for _ in range(3):
        v_mv = np.linspace(low_mv, high_mv, 273)
        first = max(int(np.argmax(cell._steady(v_mv) >= 0)), 1)
        low_mv, high_mv = v_mv[first - 1 : first + 1]
    return float(high_mv)


@functools.lru_cache(maxsize=64)
def _at_rest(cell: ConductanceCell, rate_hz: float) -> tuple[Any, Floats, Floats]:
    """The kernel's record, tables and state."""
    grid, rest_mv = scheme.grid_for(rate_hz), cell.rest_mv()
    splits = math.ceil(grid.step_ms / channels.SPIKING_STEP_MS - 1e-3)
    values = dict(cell) | grid._asdict() | {"splits": splits}
    values |= {name: values[f"{name}_ns_per_pf"] for name in _DENSITIES}
    values["hum_turn"] = 2 * math.pi * cell.hum_hz / rate_hz
    record = np.array(
        [tuple(values.get(name, 0) for name in channels.CELL.names or ())], channels.CELL
    )
    steady = channels.gates(np.array([rest_mv]), cell.vt_mv, cell.m_current_tau_ms)[0]
    table = channels.tables(cell.vt_mv, cell.m_current_tau_ms, grid.step_ms, splits)
    return record, table, np.array([rest_mv, *steady.ravel(), 1, 0, 0])


class _Stepper:
    def __init__(self, cell: ConductanceCell, rate_hz: float, seed: int) -> None:
        record, self._table, state = _at_rest(cell, rate_hz)
        self._record, self.state = record.copy(), state.copy()
        self._record["key"] = key = scheme.stream_keys([seed])
        phase = 2 * math.pi * int(key[0]) / 2**64
        self._record["hum_cos"], self._record["hum_sin"] = math.cos(phase), math.sin(phase)
        # Compile now, not in the middle of a real-time loop.
        self.step(np.empty(0))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin._record, twin.state = self._record.copy(), self.state.copy()
        return twin

    def step(self, current_pa: Floats) -> Floats:
        vm_mv = np.empty(len(current_pa))
        channels.trace(self._record, self._table, self.state, current_pa, vm_mv)
        return vm_mv
