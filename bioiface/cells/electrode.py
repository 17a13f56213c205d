"""A model cell as an electrode records it, with noise and quantisation."""

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.cells.engines.scheme import require_finite, stream_keys
from bioiface.cells.model import CellModel


class Electrode(Settings):
    noise_mv: float = Field(0.03, ge=0, le=20)
    # A power of two, so that traces compress. Zero turns quantisation off.
    step_mv: float = Field(1 / 32, ge=0, le=5)


DEFAULT_ELECTRODE = Electrode()


class SteppedCell:
    """Any model behind an electrode, played a block at a time, as a live cell is."""

    def __init__(
        self, cell: CellModel, rate_hz: float, seed: int, electrode: Electrode = DEFAULT_ELECTRODE
    ) -> None:
        from bioiface.cells.engines.kernels import digitise

        self._stepper, self._model = cell.stepper(rate_hz, seed), cell.model
        self._digitise, self._key, self._samples = digitise, stream_keys([seed]), 0
        self._electrode = electrode.noise_mv, electrode.step_mv
        # Compile now, not in the middle of a real-time loop.
        digitise(np.empty(0), self._key, 0, *self._electrode)

    def step(self, current_pa: Floats) -> Floats:
        """Vm in mV for a block of current. Sample k is taken before current sample k acts."""
        current_pa = np.array(current_pa, dtype=np.float64, ndmin=1)
        require_finite(current_pa)
        vm_mv = np.array(self._stepper.step(current_pa), dtype=np.float64)
        if vm_mv.shape != current_pa.shape or not self._digitise(
            vm_mv, self._key, self._samples, *self._electrode
        ):
            raise InputError(
                f'model "{self._model}" did not give a finite Vm for each sample of current. '
                "Check its keys, or mend its stepper."
            )
        self._samples += len(vm_mv)
        return vm_mv
