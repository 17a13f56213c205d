"""One stretch of a current-clamp recording."""

import math
from dataclasses import dataclass

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked


@checked
@dataclass(frozen=True, eq=False)
class Sweep:
    """One recorded trace of Vm, and the current that went with it.

    Parameters
    ----------
    vm_mv : array or neo.AnalogSignal
        Sample k is taken as current sample k begins, so it cannot yet show its effect.
    rate_hz : float or quantity
    current_pa : array or neo.AnalogSignal, optional

    Examples
    --------
    >>> vm, current = run.to_neo().segments[0].analogsignals
    >>> sweep = bioiface.Sweep(vm, vm.sampling_rate, current)
    """

    vm_mv: Floats
    rate_hz: float
    current_pa: Floats | None = None

    def __post_init__(self) -> None:
        if self.vm_mv.ndim != 1 or not 0 < self.rate_hz < math.inf:
            raise InputError(
                f"Sweep: vm_mv has the shape {self.vm_mv.shape}, at {self.rate_hz:g} Hz. Give one "
                "sweep of one channel, and its samples per second."
            )

    @property
    def duration_s(self) -> float:
        return len(self.vm_mv) / self.rate_hz


@dataclass(frozen=True, eq=False)
class ExtraSignal:
    """An input recorded beside Vm, sample for sample, such as the bath's temperature.

    Parameters
    ----------
    name, unit : str
    values : array
        One for each sample of Vm.

    Examples
    --------
    >>> bath = bioiface.ExtraSignal("bath", "degC", np.full(1000, 32.0))
    """

    name: str
    unit: str  # as `quantities` spells it
    values: Floats
