"""A model cell as an electrode records it, with noise and quantisation."""

from collections.abc import Iterator, Sequence

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.cells.engines.scheme import require_finite, stream_keys
from bioiface.cells.model import CellModel


class Electrode(Settings):
    noise_mv: float = Field(0.03, ge=0, le=20)
    """The SD of white noise on each sample."""
    # A power of two, so that traces compress. Zero turns quantisation off.
    step_mv: float = Field(1 / 32, ge=0, le=5)
    """The step to which Vm is rounded; 0 for none."""

    def read(self, cell: CellModel, model_mv: Floats, key: Ints, span: range) -> Floats:
        """A model's Vm for a span of its sweep's samples, as recorded."""
        from bioiface.cells.engines.kernels import digitise

        vm_mv = np.array(model_mv, dtype=np.float64)
        is_whole = vm_mv.shape == (len(span),)
        if not (is_whole and digitise(vm_mv, key, span.start, self.noise_mv, self.step_mv)):
            raise InputError(
                f'model "{cell.model}" did not give a finite Vm for each sample of current. '
                "Check its keys, or mend its stepper."
            )
        return vm_mv


DEFAULT_ELECTRODE = Electrode()
# Any cell has settled by then, so a longer pause need not be simulated.
_LONGEST_PAUSE_S = 5.0


class SteppedCell:
    """Any model behind an electrode, played a block at a time, as a live cell is."""

    def __init__(
        self, cell: CellModel, rate_hz: float, seed: int, electrode: Electrode = DEFAULT_ELECTRODE
    ) -> None:
        self._cell, self._rate_hz, self._electrode = cell, rate_hz, electrode
        self._stepper = cell.stepper(rate_hz, seed)
        self._key, self._samples = stream_keys([seed]), 0
        # Compile now, not in the middle of a real-time loop.
        electrode.read(cell, np.empty(0), self._key, range(0))

    def step(self, current_pa: Floats) -> Floats:
        """Vm in mV for a block of current. Sample k is taken before current sample k acts."""
        current_pa = np.array(current_pa, dtype=np.float64, ndmin=1)
        require_finite(current_pa)
        span = range(self._samples, self._samples + len(current_pa))
        self._samples = span.stop
        return self._electrode.read(self._cell, self._stepper.step(current_pa), self._key, span)

    def take_over(self, last: "SteppedCell", since_its_start_s: float) -> None:
        """Begin where the last sweep and the pause after it leave a model that keeps a state."""
        if hasattr(self._stepper, "state") and hasattr(last._stepper, "state"):
            pause_s = min(since_its_start_s - last._samples / self._rate_hz, _LONGEST_PAUSE_S)
            if (samples := round(pause_s * self._rate_hz)) > 0:
                last._stepper.step(np.zeros(samples))
            self._stepper.state = last._stepper.state


def recorded(
    cell: CellModel,
    currents_pa: Sequence[Floats],
    rate_hz: float,
    seeds: Sequence[int],
    electrode: Electrode = DEFAULT_ELECTRODE,
) -> Iterator[Floats]:
    """Vm for each current, played from rest."""
    if not cell.plays_together():
        for current_pa, seed in zip(currents_pa, seeds, strict=True):
            yield SteppedCell(cell, rate_hz, seed, electrode).step(current_pa)
        return
    padded_pa = np.zeros((len(currents_pa), max(map(len, currents_pa))))
    for row, current_pa in zip(padded_pa, currents_pa, strict=True):
        row[: len(current_pa)] = current_pa
    require_finite(padded_pa)
    traces_mv = cell.together(padded_pa, rate_hz, seeds)
    for model_mv, samples, seed in zip(traces_mv, map(len, currents_pa), seeds, strict=True):
        yield electrode.read(cell, model_mv[:samples], stream_keys([seed]), range(samples))
