"""Gathers what the board reports of one sweep, and refuses whatever does not add up."""

import struct
from collections.abc import Iterable

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import SweepLostError
from bioiface.ephys.sweep import Sweep
from bioiface.rig.chain import Switch
from bioiface.rig.serial import messages
from bioiface.rig.serial.converters import Converters
from bioiface.rig.serial.frames import Frame
from bioiface.rig.serial.messages import Reason, Type

CABLE_ADVICE = "If it happens again, use a shorter USB cable with no hub, away from power supplies."
_SAMPLE_BYTES = 4


class Recording:
    def __init__(self, converters: Converters) -> None:
        self.switches: list[Switch] = []
        self.reason: Reason | None = None
        self._converters = converters
        self._pairs = bytearray()

    def __len__(self) -> int:
        return len(self._pairs) // _SAMPLE_BYTES

    def add(self, frames: Iterable[Frame | None]) -> Floats:
        """Take frames in, and return the Vm that they bring."""
        start = len(self._pairs)
        try:
            for frame in frames:
                if self.reason is None:
                    self._add(frame)
            codes = np.frombuffer(self._pairs[start:], messages.CODE)
            return self._converters.vm_mv.take(codes[::2])
        except (ValueError, IndexError, struct.error):
            raise _lost("a malformed frame") from None

    def sweep(self, rate_hz: float) -> Sweep:
        codes = np.frombuffer(self._pairs, messages.CODE)
        if codes[1::2].max(initial=0) >= len(self._converters.current_pa):
            raise _lost("a malformed frame")
        return Sweep(
            self._converters.vm_mv[codes[::2]], rate_hz, self._converters.current_pa[codes[1::2]]
        )

    def _add(self, frame: Frame | None) -> None:
        if frame is None:
            raise _lost("a damaged or missing frame")
        if frame.type == Type.SAMPLES:
            (first,) = messages.SAMPLES.unpack_from(frame.payload)
            pairs = frame.payload[messages.SAMPLES.size :]
            if first * _SAMPLE_BYTES != len(self._pairs) or len(pairs) % _SAMPLE_BYTES:
                raise _lost("samples missing")
            self._pairs += pairs
        elif frame.type == Type.SWITCH:
            (spike,) = messages.SWITCH.unpack(frame.payload)
            if spike < max([len(self), *(last.input_sample for last in self.switches[-1:])]):
                raise _lost("a switch out of order")
            self.switches.append(Switch(spike, spike + 1))
        elif frame.type == Type.END:
            samples, reason = messages.END.unpack(frame.payload)
            if samples != len(self):
                raise _lost("samples missing")
            self.reason = Reason(reason)
        else:
            raise _lost("a frame out of turn")


def _lost(defect: str) -> SweepLostError:
    return SweepLostError(
        f"the sweep was lost: the board's data came with {defect}. {CABLE_ADVICE}"
    )
