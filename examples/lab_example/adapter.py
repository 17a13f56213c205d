"""A rig of a lab's own. A rig file names it with kind = "lab-daq", and gives its [amplifier]."""

import time
from collections.abc import Callable

import numpy as np

import bioiface


class Daq:
    """Stands in for a vendor's library, with an amplifier (400 pA/V, 10 mV/mV) and a LIF cell."""

    rate_hz, vm_mv, rng = 10_000.0, -70.0, np.random.default_rng(0)

    def exchange(self, command_v: np.ndarray) -> np.ndarray:
        """Play some samples, and return the input's. The output then keeps its last value."""
        seen_mv = self.rng.normal(0, 0.01, len(command_v))
        for index, current_pa in enumerate(400 * command_v):
            seen_mv[index] += self.vm_mv
            if self.vm_mv > -50:
                self.vm_mv = -70.0 if self.vm_mv > 0 else 30.0
            else:
                self.vm_mv += (-70 + 0.1 * current_pa - self.vm_mv) / 200.5
        return seen_mv / 100


class LabAdapter(bioiface.Adapter):
    def __init__(self, amplifier: bioiface.Amplifier) -> None:
        self.amplifier = amplifier

    def open(self) -> None:
        self.daq = Daq()
        self.rate_hz = self.daq.rate_hz  # always the device's own word

    def zero(self) -> None:
        self.daq.exchange(np.zeros(1000))  # the output stays there

    def close(self) -> None:
        del self.daq

    def play(
        self, stimulus: bioiface.Stimulus, watch: Callable[[np.ndarray], None]
    ) -> bioiface.Capture:
        started_at, blocks_mv = time.time(), []
        command_v, block = self.amplifier.command_v(stimulus.current_pa), round(0.02 * self.rate_hz)
        for start in range(0, len(command_v), block):
            input_v = self.daq.exchange(command_v[start : start + block])
            blocks_mv.append(self.amplifier.vm_mv(input_v))
            watch(blocks_mv[-1])  # it raises to stop the sweep
        sweep = bioiface.Sweep(np.concatenate(blocks_mv), self.rate_hz, stimulus.current_pa)
        return bioiface.Capture(sweep, started_at)


class LabRig(bioiface.RigSettings):
    """The keys of the rig file, beside those that every rig has."""

    kind: str = "lab-daq"
    amplifier: bioiface.Amplifier

    def adapter(self) -> LabAdapter:
        return LabAdapter(self.amplifier)

    @property
    def holding_pa(self) -> float:
        return self.amplifier.holding_pa  # so that it counts toward the limit
