"""One model cell that is played a sample or a block at a time, as a live cell is."""

import copy
from typing import Any, Self

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.electrode import DEFAULT_ELECTRODE, Electrode, spike_shape
from bioiface.cells.engines.noise import stream_keys
from bioiface.cells.engines.scheme import columns_of, constants_for, grid_for, require_finite
from bioiface.cells.parameters import Cell


class SteppedCell:
    """Gives the samples of `brian.simulate`, however the current is cut into blocks."""

    def __init__(
        self, cell: Cell, rate_hz: float, seed: int, electrode: Electrode = DEFAULT_ELECTRODE
    ) -> None:
        from bioiface.cells.engines import kernels

        self._trace = kernels.trace
        self._grid = grid_for(rate_hz)
        self._shape = spike_shape(rate_hz)
        self._record = np.zeros(1, kernels.TRACED_CELL)
        for name in ("steps_per_sample", "steps_per_noise", "noise_kept", "noise_new"):
            self._record[name] = getattr(self._grid, name)
        self._record["electrode_noise_mv"] = electrode.noise_mv
        self._record["electrode_step_mv"] = electrode.step_mv
        self._record["spike_age"] = len(self._shape)
        self._record["key"] = stream_keys([seed])
        self._record["rest_mv"] = cell.rest_mv
        self.become(cell)
        # Compile now, not in the middle of a real-time loop.
        self.step(np.empty(0))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin._record = self._record.copy()
        return twin

    def become(self, cell: Cell) -> None:
        """Take on other parameters from the next sample, as a drifting cell does."""
        self._record["v"] += self._record["rest_mv"] - cell.rest_mv
        for name, value in constants_for(columns_of([cell]), self._grid)._asdict().items():
            self._record[name] = value

    def step(self, current_pa: Floats) -> Floats:
        """Vm in mV for a block of current. Sample k is taken before current sample k acts."""
        current_pa = np.array(current_pa, dtype=np.float64, ndmin=1)
        vm_mv = np.empty(len(current_pa))
        if not self._trace(self._record, self._shape, current_pa, vm_mv):
            require_finite(current_pa)
        return vm_mv
