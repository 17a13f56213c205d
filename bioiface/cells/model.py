"""The contract of a model neuron, and how a [cell] table finds its model."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Protocol, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.registry import CELLS
from bioiface.base.settings import Settings
from bioiface.ephys.spikes import peak_times_s

_PROBE_HZ = 10_000
_MOST_RHEOBASE_PA = 4096.0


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
        rest_mv, held_mv = (self._held(pa)[-_PROBE_HZ // 5 :].mean() for pa in (0.0, -5.0))
        return float(rest_mv - held_mv) * 1000 / 5

    def rheobase_pa(self) -> float:
        """The least current that fires the cell in a step of 1 s, or infinity if none does."""
        low_pa, high_pa = 0.0, 4.0
        while not len(peak_times_s(self._held(high_pa), _PROBE_HZ)):
            low_pa, high_pa = high_pa, 2 * high_pa
            if high_pa > _MOST_RHEOBASE_PA:
                return np.inf
        for _ in range(7):
            middle_pa = (low_pa + high_pa) / 2
            fires = len(peak_times_s(self._held(middle_pa), _PROBE_HZ))
            low_pa, high_pa = (low_pa, middle_pa) if fires else (middle_pa, high_pa)
        return high_pa

    def _held(self, current_pa: float) -> Floats:
        return np.asarray(self.stepper(_PROBE_HZ, 0).step(np.full(_PROBE_HZ, current_pa)))


def _as_its_model(values: Any) -> Any:
    if isinstance(values, CellModel):
        # It is stored and sent by its name, which must lead back to its class.
        CELLS.add(type(values))
    if not isinstance(values, Mapping):
        return values
    name = values.get("model", "lif")
    if not isinstance(name, str) or name not in CELLS:
        known = " or ".join(f'"{known}"' for known in CELLS)
        raise ValueError(f"model = {name!r} is not known. Write {known}, or install its package.")
    if name == "lif":
        adex_only = CELLS["adex"].model_fields.keys() - CELLS["lif"].model_fields.keys()
        if keys := sorted(adex_only & values.keys()):
            raise ValueError(
                f'{keys[0]} belongs to an AdEx cell. Remove it, or set model = "adex".'
            )
    return CELLS[name].model_validate(values)


Cell = Annotated[SerializeAsAny[CellModel], BeforeValidator(_as_its_model)]
