"""Leaky and adaptive exponential integrate-and-fire cells, whose spikes are painted on."""

import contextlib
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from bioiface.base.arrays import Floats
from bioiface.cells.engines import scheme
from bioiface.cells.model import CellModel, Stepper
from bioiface.cells.population import HIGHEST_THRESHOLD_MV

Preset = Literal["naud-adapting", "naud-tonic", "naud-rs", "naud-cna", "naud-cad", "brette-rs"]
DEFAULT_PRESET: Preset = "naud-tonic"
# As Naud et al. (2008) and Brette & Gerstner (2005) give them:
# C (pF), gL (nS), EL (mV), VT (mV), DeltaT (mV), a (nS), tau_w (ms), b (pA), Vr (mV).
_PUBLISHED: dict[Preset, tuple[float, ...]] = {
    "naud-adapting": (200, 12, -70, -50, 2, 2, 300, 60, -58),
    "naud-tonic": (200, 10, -70, -50, 2, 2, 30, 0, -58),
    "naud-rs": (104, 4.3, -65, -52, 0.8, -0.8, 88, 65, -53),
    "naud-cna": (59, 2.9, -62, -42, 3, 1.8, 16, 61, -54),
    "naud-cad": (83, 1.7, -59, -56, 5.5, 2, 41, 55, -54),
    "brette-rs": (281, 30, -70.6, -50.4, 2, 4, 144, 80.5, -70.6),
}


def _preset_keys(preset: Preset) -> dict[str, float]:
    capacitance_pf, leak_ns, *others = _PUBLISHED[preset]
    keys = (
        *("resistance_mohm", "tau_ms", "rest_mv", "threshold_mv", "slope_mv", "adaptation_ns"),
        *("adaptation_tau_ms", "adaptation_jump_pa", "reset_mv"),
    )
    values = (1000 / leak_ns, capacitance_pf / leak_ns, *others)
    return {key: round(float(value), 3) for key, value in zip(keys, values, strict=True)}


_Duration = Annotated[float, Field(ge=0.5, le=60_000)]
_Potential = Annotated[float, Field(ge=-150, le=-10)]
_Rise = Annotated[float, Field(ge=0, le=500)]


class _Membrane(CellModel):
    resistance_mohm: float = Field(100.0, ge=1, le=20_000)
    """R = 1/gL."""
    tau_ms: float = Field(20.0, ge=0.5, le=1000)
    """The membrane's time constant, C/gL."""
    rest_mv: _Potential = -70.0
    """EL. Every trial starts here, with no adaptation."""
    threshold_mv: _Potential = -50.0
    """VT, before any of the moving terms."""
    reset_mv: _Potential = -70.0
    """Vm after a spike."""
    refractory_ms: float = Field(2.0, ge=0, le=1000)
    """How long Vm is held there."""
    noise_pa: float = Field(0.0, ge=0, le=10_000)
    """The SD of an Ornstein-Uhlenbeck current of 5 ms, drawn every 1 ms at any rate."""

    threshold_jump_mv: _Rise = 0.0
    """The threshold's rise at each spike."""
    threshold_decay_ms: _Duration = 20.0
    """The time constant with which that rise decays."""
    threshold_slow_jump_mv: _Rise = 0.0
    """A second rise at each spike."""
    threshold_slow_decay_ms: _Duration = 500.0
    """The time constant of the second rise."""
    threshold_coupling: float = Field(0.0, ge=0, le=2)
    """The threshold rises toward this times (Vm - rest - slack), where that is positive."""
    threshold_slack_mv: _Rise = 0.0
    """The depolarisation that does not move the threshold."""
    threshold_lag_ms: _Duration = 5.0
    """The time constant with which the threshold follows Vm."""

    def stepper(self, rate_hz: float, seed: int) -> Stepper:
        return _Stepper(self, rate_hz, seed)

    def input_resistance_mohm(self) -> float:
        """Adaptation adds to the leak."""
        return 1000 / (1000 / self.resistance_mohm + getattr(self, "adaptation_ns", 0.0))

    def rheobase_pa(self) -> float:
        """The steady current past which the cell cannot rest, or infinity if there is none.

        An abrupt step can draw a spike with less, before adaptation or the threshold catches up.
        """
        resistance_gohm = self.input_resistance_mohm() / 1000
        slope_mv, gap_mv = 0.0, self.threshold_mv - self.rest_mv
        gain = 1.0
        if isinstance(self, AdexCell):
            slope_mv = self.slope_mv
            # Rest is lost at a saddle-node or a Hopf bifurcation (Touboul & Brette, 2008).
            gain += min(
                self.adaptation_ns * self.resistance_mohm / 1000,
                self.tau_ms / self.adaptation_tau_ms,
            )
        depolarisation_mv = gap_mv + slope_mv * math.log(gain)
        beyond_slack_mv = depolarisation_mv - self.threshold_slack_mv
        if beyond_slack_mv > 0 and self.threshold_coupling > 0:
            if self.threshold_coupling >= 1:
                return math.inf
            depolarisation_mv += beyond_slack_mv * (1 / (1 - self.threshold_coupling) - 1)
        upswing_pa = 1000 * slope_mv * gain / self.resistance_mohm
        return max(depolarisation_mv / resistance_gohm - upswing_pa, 0.0)

    def resembling(
        self, resistance_mohm: float, tau_ms: float, rest_mv: float, rheobase_pa: float
    ) -> Self | None:
        # Every conductance and current changes with the cell's size.
        size = self.input_resistance_mohm() / resistance_mohm
        keys = {"resistance_mohm": self.resistance_mohm / size, "tau_ms": tau_ms}
        for key in vars(self).keys() & {"adaptation_ns", "adaptation_jump_pa"}:
            keys[key] = getattr(self, key) * size
        cell = self.model_copy(update=keys | {"rest_mv": rest_mv})
        low_mv, high_mv = rest_mv - 100, rest_mv + 200
        for _ in range(32):
            cell = cell.model_copy(update={"threshold_mv": (low_mv + high_mv) / 2})
            if cell.rheobase_pa() < rheobase_pa:
                low_mv = cell.threshold_mv
            else:
                high_mv = cell.threshold_mv
        reached = math.isclose(cell.rheobase_pa(), rheobase_pa, rel_tol=1e-4)
        # The reset keeps its place between rest and threshold, or its distance beyond either.
        old, new = [self.rest_mv, self.threshold_mv], [rest_mv, cell.threshold_mv]
        inside_mv = min(max(self.reset_mv, old[0]), old[1])
        reset_mv = float(np.interp(inside_mv, old, new)) + self.reset_mv - inside_mv
        if reached and cell.threshold_mv <= HIGHEST_THRESHOLD_MV:
            with contextlib.suppress(ValidationError):
                return self.model_validate(cell.model_dump() | {"reset_mv": max(reset_mv, -150.0)})
        return None


class LifCell(_Membrane):
    """A leaky integrate-and-fire cell."""

    model: Literal["lif"] = "lif"

    @model_validator(mode="after")
    def _check_potentials(self) -> Self:
        for key, fault in (("rest_mv", "fire with no input"), ("reset_mv", "never stop firing")):
            if getattr(self, key) >= self.threshold_mv:
                raise ValueError(
                    f"{key} = {getattr(self, key):g} is not below threshold_mv = "
                    f"{self.threshold_mv:g}, so the cell would {fault}. "
                    f"Lower {key} or raise threshold_mv."
                )
        return self


class AdexCell(_Membrane):
    """An adaptive exponential integrate-and-fire cell. Keys left out come from `preset`."""

    model: Literal["adex"] = "adex"
    preset: Preset = DEFAULT_PRESET
    """A published cell, which sets the defaults of the other keys."""
    refractory_ms: float = Field(0.0, ge=0, le=1000)
    slope_mv: float = Field(2.0, ge=0, le=10)
    """ΔT, the sharpness of a spike's onset."""
    adaptation_ns: float = Field(0.0, le=1000)
    """a, the adaptation that follows Vm."""
    adaptation_tau_ms: _Duration = 100.0
    """τw, the time constant of adaptation."""
    adaptation_jump_pa: float = Field(0.0, ge=0, le=10_000)
    """b, the adaptation that each spike adds."""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        known = [name for name in _PUBLISHED if name == str(values.get("preset")).casefold()]
        return {**_preset_keys(known[0] if known else DEFAULT_PRESET), **values}

    @model_validator(mode="after")
    def _check_stability(self) -> Self:
        spike_mv = self.threshold_mv + scheme.SPIKE_AT_SLOPES * self.slope_mv
        for key in ("rest_mv", "reset_mv"):
            if getattr(self, key) >= spike_mv:
                raise ValueError(
                    f"{key} = {getattr(self, key):g} is not below {spike_mv:g} mV, where this "
                    f"cell spikes, so it would never stop firing. Lower {key} or raise "
                    "threshold_mv."
                )
        leak_ns = 1000 / self.resistance_mohm
        if self.adaptation_ns <= -leak_ns:
            raise ValueError(
                f"adaptation_ns = {self.adaptation_ns:g} cancels the leak of {leak_ns:.3g} nS, so "
                f"Vm would run away. Keep it above {-leak_ns:.3g}."
            )
        return self


def has_kernel(model: type[CellModel]) -> bool:
    """Whether an engine of many trials plays what this model's stepper would."""
    return model.stepper is _Membrane.stepper


class _Stepper:
    def __init__(self, cell: _Membrane, rate_hz: float, seed: int) -> None:
        from bioiface.cells.engines import kernels

        grid, self._shape = scheme.grid_for(rate_hz), scheme.spike_shape(rate_hz)
        values = scheme.constants_for(scheme.columns_of([cell]), grid)._asdict() | grid._asdict()
        values |= {"spike_age": len(self._shape), "key": scheme.stream_keys([seed])}
        self._trace, self._record = kernels.trace, np.zeros(1, kernels.TRACED_CELL)
        for name in values.keys() - {"step_ms"}:
            self._record[name] = values[name]
        # Compile now, not in the middle of a real-time loop.
        self.step(np.empty(0))

    def step(self, current_pa: Floats) -> Floats:
        vm_mv = np.empty(len(current_pa))
        self._trace(self._record, self._shape, current_pa, vm_mv)
        return vm_mv
