"""Stops a sweep in which Vm stays near 0 mV, as it does with no seal or in voltage clamp."""

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.sweep import Sweep
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.settings import RigSettings

# Of the last 150 ms, Vm must be high for 100, and for 40 of those near the bath's potential with no
# current to explain it. A plateau potential lies lower.
_WINDOW_S, _HIGH_S, _UNDRIVEN_S = 0.15, 0.1, 0.04
_OVER_REST_MV, _DRIVEN_MV, _NEAR_BATH_MV = 5.0, 10.0, 10.0


class SealError(CellCheckError):
    """`sweep` is what had been recorded. `at_once` if the fault may be older than the sweep."""

    def __init__(self, sweep: Sweep, at_once: bool) -> None:
        vm_mv = float(np.median(sweep.vm_mv[-round(_HIGH_S * sweep.rate_hz) :]))
        super().__init__(
            f"Vm stayed near {round(vm_mv)} mV for {1000 * _HIGH_S:.0f} ms, so the stimulus was "
            "stopped. Either the amplifier is in voltage clamp, or its gain was changed: switch it "
            "back. Or the seal is lost: patch a new cell."
        )
        self.sweep, self.at_once = sweep, at_once


class SealWatch:
    """Takes one sweep's Vm block by block, and raises SealError."""

    def __init__(
        self,
        settings: RigSettings,
        rate_hz: float,
        resistance_mohm: float,
        current_pa: Floats | bool,
    ) -> None:
        """Where the current is not known ahead, `current_pa` says whether it may be steady."""
        self._rate_hz, self._current_pa = rate_hz, current_pa
        self._high_mv = settings.cell_check.max_rest_mv + _OVER_REST_MV
        self._driving_pa = 1000 * _DRIVEN_MV / max(resistance_mohm, 1.0)
        amplifier = getattr(settings, "amplifier", None)
        self._bath_mv = -getattr(amplifier, "junction_potential_mv", 0.0)
        self._window = round(_WINDOW_S * rate_hz)
        self._blocks: list[Floats] = []
        self._samples = self._high_samples = 0

    def __call__(self, vm_mv: Floats) -> None:
        self._blocks.append(np.array(vm_mv))
        self._samples += len(vm_mv)
        high = int(np.count_nonzero(vm_mv > self._high_mv))
        self._high_samples += high
        # Nearly every block ends here, which keeps a closed loop quick.
        if high and self._high_samples >= _HIGH_S * self._rate_hz:
            self._judge(len(vm_mv))

    def _judge(self, new: int) -> None:
        self._blocks = [whole_mv := np.concatenate(self._blocks)]
        first = max(0, self._samples - new - self._window)
        vm_mv, current_pa = whole_mv[first:], self._current_pa
        high = vm_mv > self._high_mv
        sent_pa = None if isinstance(current_pa, bool) else current_pa[: self._samples]
        driven = current_pa if sent_pa is None else sent_pa[first:] > self._driving_pa
        at_bath = high & (np.abs(vm_mv - self._bath_mv) < _NEAR_BATH_MV)
        is_lost = self._within_window_s(high) >= _HIGH_S
        is_lost &= self._within_window_s(at_bath & np.logical_not(driven)) >= _UNDRIVEN_S
        # Whatever the current, no cell stays there for the whole window.
        is_lost |= self._within_window_s(at_bath) >= 0.99 * _WINDOW_S
        if is_lost.any():
            stop = first + int(is_lost.argmax()) + 1
            sent_pa = None if sent_pa is None else sent_pa[:stop]
            raise SealError(
                Sweep(whole_mv[:stop], self._rate_hz, sent_pa), whole_mv[0] > self._high_mv
            )
        self._high_samples = int(np.count_nonzero(high[-self._window :]))

    def _within_window_s(self, marked: np.ndarray) -> Floats:
        """At each sample, for how long of the window before it the mark was set."""
        so_far = np.cumsum(marked)
        return (so_far - np.pad(so_far, (self._window, 0))[: len(so_far)]) / self._rate_hz
