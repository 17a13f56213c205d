"""One stretch of a current-clamp recording."""

from dataclasses import dataclass

from bioiface.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Sweep:
    """Vm sample k is taken as current sample k begins, so it cannot yet show its effect."""

    vm_mv: Floats
    rate_hz: float
    current_pa: Floats | None = None

    @property
    def duration_s(self) -> float:
        return len(self.vm_mv) / self.rate_hz


@dataclass(frozen=True, eq=False)
class ExtraSignal:
    """An input recorded beside Vm, sample for sample, such as the bath's temperature.

    Examples
    --------
    >>> bath = bioiface.ExtraSignal("bath", "degC", np.full(1000, 32.0))
    """

    name: str
    unit: str  # as `quantities` spells it
    values: Floats
