"""Model neurons, as the [cell] table of a rig file gives them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from bioiface.base.settings import Settings

# This far above threshold an AdEx upswing has under a thousandth of tau_ms left to run.
SPIKE_AT_SLOPES = 7.0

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


class _Membrane(Settings):
    model: str
    resistance_mohm: float = Field(100.0, ge=1, le=20_000)
    tau_ms: float = Field(20.0, ge=0.5, le=1000)
    rest_mv: _Potential = -70.0
    threshold_mv: _Potential = -50.0
    reset_mv: _Potential = -70.0
    refractory_ms: float = Field(2.0, ge=0, le=1000)
    noise_pa: float = Field(0.0, ge=0, le=10_000)

    # Each spike raises the threshold by two jumps, which decay.
    threshold_jump_mv: _Rise = 0.0
    threshold_decay_ms: _Duration = 20.0
    threshold_slow_jump_mv: _Rise = 0.0
    threshold_slow_decay_ms: _Duration = 500.0
    # The threshold also follows this share of any depolarisation beyond the slack, with a lag.
    threshold_coupling: float = Field(0.0, ge=0, le=2)
    threshold_slack_mv: _Rise = 0.0
    threshold_lag_ms: _Duration = 5.0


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
    refractory_ms: float = Field(0.0, ge=0, le=1000)
    slope_mv: float = Field(2.0, ge=0, le=10)
    adaptation_ns: float = Field(0.0, le=1000)
    adaptation_tau_ms: _Duration = 100.0
    adaptation_jump_pa: float = Field(0.0, ge=0, le=10_000)

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        preset = values.get("preset", DEFAULT_PRESET)
        known = isinstance(preset, str) and preset in _PUBLISHED
        return {**_preset_keys(preset if known else DEFAULT_PRESET), **values}

    @model_validator(mode="after")
    def _check_stability(self) -> Self:
        spike_mv = self.threshold_mv + SPIKE_AT_SLOPES * self.slope_mv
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


def _name_model(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    model = values.get("model", "lif")
    adex_only = AdexCell.model_fields.keys() - LifCell.model_fields.keys()
    if model == "lif" and (keys := sorted(adex_only & values.keys())):
        raise ValueError(f'{keys[0]} belongs to an AdEx cell. Remove it, or set model = "adex".')
    if model not in ("lif", "adex"):
        raise ValueError(f'model = {model!r} is not known. Write "lif" or "adex".')
    return {**values, "model": model}


Cell = Annotated[LifCell | AdexCell, Field(discriminator="model"), BeforeValidator(_name_model)]


def input_resistance_mohm(cell: Cell) -> float:
    """What a small, long step would measure: adaptation adds to the leak."""
    adaptation_ns = cell.adaptation_ns if isinstance(cell, AdexCell) else 0.0
    return 1000 / (1000 / cell.resistance_mohm + adaptation_ns)


def rheobase_pa(cell: Cell) -> float:
    """The steady current past which the cell cannot rest, or infinity if there is none.

    An abrupt step can draw a spike with less, before adaptation or the threshold catches up.
    """
    resistance_gohm = input_resistance_mohm(cell) / 1000
    slope_mv, gap_mv = 0.0, cell.threshold_mv - cell.rest_mv
    gain = 1.0
    if isinstance(cell, AdexCell):
        slope_mv = cell.slope_mv
        # Rest is lost at a saddle-node or a Hopf bifurcation (Touboul & Brette, 2008).
        gain += min(
            cell.adaptation_ns * cell.resistance_mohm / 1000, cell.tau_ms / cell.adaptation_tau_ms
        )
    depolarisation_mv = gap_mv + slope_mv * math.log(gain)
    beyond_slack_mv = depolarisation_mv - cell.threshold_slack_mv
    if beyond_slack_mv > 0 and cell.threshold_coupling > 0:
        if cell.threshold_coupling >= 1:
            return math.inf
        depolarisation_mv += beyond_slack_mv * (1 / (1 - cell.threshold_coupling) - 1)
    upswing_pa = 1000 * slope_mv * gain / cell.resistance_mohm
    return max(depolarisation_mv / resistance_gohm - upswing_pa, 0.0)
