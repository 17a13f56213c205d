"""The contract of a model neuron, and how a [cell] table finds its model."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Protocol, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.registry import CELLS
from bioiface.base.settings import Settings
from bioiface.ephys.spikes import peak_times_s

_PROBE_HZ = 10_000
_BUNDLED = ("lif", "adex", "conductance", "brian2")


class Stepper(Protocol):
    def step(self, current_pa: Floats) -> Floats:
        """Vm in mV for the next block of current. Sample k is taken before current k acts."""


class CellModel(Settings):
    """A model neuron: its fields are the keys of a [cell] table, and `stepper` plays it.

    Examples
    --------
    >>> class Resistor(bioiface.CellModel):
    ...     model: str = "resistor"
    ...     resistance_mohm: float = 100.0
    ...
    ...     def stepper(self, rate_hz, seed):
    ...         return types.SimpleNamespace(step=lambda pa: -70 + pa * self.resistance_mohm / 1000)
    """

    # Whether it steps fast enough, and can be copied, to stand behind an emulator.
    keeps_up_with_a_device: ClassVar[bool] = True

    model: str
    """The name of the cell model."""

    @abstractmethod
    def stepper(self, rate_hz: float, seed: int) -> Stepper:
        """The cell at rest: an object whose `step(current_pa)` returns a block of Vm, in mV.

        What it keeps in an attribute `state` is handed on to the stepper of the next sweep.
        """

    def together(self, currents_pa: Floats, rate_hz: float, seeds: Sequence[int]) -> Floats:
        """Optional: what a new stepper gives for each row of current, but faster."""
        raise NotImplementedError

    @classmethod
    def plays_together(cls) -> bool:
        """Whether there is a `together`, and no override of `stepper` that it would miss."""
        owner = next(c for c in cls.__mro__ if {"stepper", "together"} & vars(c).keys())
        return "together" in vars(owner)

    def drifted(self, resistance_factor: float, threshold_mv: float, rest_mv: float) -> Self:
        """The cell after some drift, which moves the keys that have these three names."""
        keys = {"resistance_mohm": resistance_factor - 1, "threshold_mv": threshold_mv}
        update = {}
        for key, change in (keys | {"rest_mv": rest_mv}).items():
            if change and key not in type(self).model_fields:
                raise InputError(f'model "{self.model}" has no {key} to drift. Remove that drift.')
            if change:
                now = getattr(self, key)
                update[key] = now * resistance_factor if key == "resistance_mohm" else now + change
        return self.model_copy(update=update)

    def resembling(
        self, resistance_mohm: float, tau_ms: float, rest_mv: float, rheobase_pa: float
    ) -> Self | None:
        """A cell of this kind for a population, or None if none has these properties."""
        raise InputError(
            f'model "{self.model}" draws no population. Use --vary on its keys in place of --cells.'
        )

    def input_resistance_mohm(self) -> float:
        """What a small, long step measures."""
        rest_mv, held_mv = (vm_mv[-_PROBE_HZ // 5 :].mean() for vm_mv in self._held([0.0, -5.0]))
        return float(rest_mv - held_mv) * 1000 / 5

    def rheobase_pa(self) -> float:
        """The least current that fires the cell in a step of 1 s, or infinity if none does."""
        # Strong currents are tried only if weak ones fail, since a small cell may not bear them.
        high_pa = self._first_to_fire(2.0 ** np.arange(2, 9))
        high_pa = high_pa or self._first_to_fire(2.0 ** np.arange(9, 13))
        if high_pa is None:
            return np.inf
        span_pa = high_pa / 2 if high_pa > 4 else high_pa
        for parts in [128] if self.plays_together() else [2] * 7:
            span_pa /= parts
            high_pa = self._first_to_fire(high_pa - span_pa * np.arange(1, parts)[::-1]) or high_pa
        return high_pa

    def _first_to_fire(self, levels_pa: Floats) -> float | None:
        played = zip(levels_pa.tolist(), self._held(levels_pa.tolist()), strict=True)
        return next((pa for pa, vm_mv in played if len(peak_times_s(vm_mv, _PROBE_HZ))), None)

    def _held(self, levels_pa: list[float]) -> Iterable[Floats]:
        currents_pa = np.outer(levels_pa, np.ones(_PROBE_HZ))
        if self.plays_together():
            return self.together(currents_pa, _PROBE_HZ, [0] * len(levels_pa))
        return (np.asarray(self.stepper(_PROBE_HZ, 0).step(row)) for row in currents_pa)


def _as_its_model(values: Any) -> Any:
    if isinstance(values, CellModel):
        # It is stored and sent by its name, which must lead back to its class.
        CELLS.add(type(values))
    if not isinstance(values, Mapping):
        return values
    name = values.get("model", "lif")
    if isinstance(name, str) and name not in CELLS:
        name = next((known for known in CELLS if known.casefold() == name.casefold()), name)
    if not isinstance(name, str) or name not in CELLS:
        known = " or ".join(f'"{known}"' for known in CELLS)
        raise ValueError(f"model = {name!r} is not known. Write {known}, or install its package.")
    for key in sorted(values.keys() - CELLS[name].model_fields.keys(), key=str):
        if owners := [f'"{other}"' for other in _BUNDLED if key in CELLS[other].model_fields]:
            raise ValueError(
                f'model "{name}" has no key {key}. Remove it, or set model = {" or ".join(owners)}.'
            )
    return CELLS[name].model_validate({**values, "model": name})


Cell = Annotated[SerializeAsAny[CellModel], BeforeValidator(_as_its_model)]
