"""A task with no network: does the cell fire for two close pulses, and not for two far apart?"""

from typing import Any

import numpy as np
from pydantic import Field

import bioiface

START_S, PULSE_S, LISTEN_S = 0.1, 0.003, 0.05


class Pulses(bioiface.Settings):
    gaps_ms: list[float] = Field([4.0, 6.0, 60.0, 100.0], min_length=2)
    close_ms: float = Field(10.0, gt=0)


class Coincidence(bioiface.Task):
    task: str = "coincidence"
    # The pulses are 1 pA high, so a scale is their height.
    scales_pa: list[float] = Field([600.0, 900.0])
    pulses: Pulses = Pulses()

    def timeline(self) -> bioiface.Timeline:
        stop_s = START_S + max(self.pulses.gaps_ms) / 1000 + LISTEN_S
        return bioiface.Timeline(START_S, (), (), stop_s, duration_s=stop_s + 0.1)

    def slots(self, condition: int) -> list[bioiface.Slot]:
        stop_s, slots = self.timeline().stop_s, []
        for item, gap_ms in enumerate(self.pulses.gaps_ms, start=1):
            window = bioiface.Window(START_S, stop_s, item, gap_ms <= self.pulses.close_ms)
            slots.append(bioiface.Slot(item, windows=(window,)))
        return slots

    def waveforms(self, design: np.ndarray, condition: int, rate_hz: float) -> np.ndarray:
        times_s = self.timeline().times_s(rate_hz)
        currents = np.zeros((len(self.pulses.gaps_ms), len(times_s)))
        for current, gap_ms in zip(currents, self.pulses.gaps_ms, strict=True):
            for onset_s in (START_S, START_S + gap_ms / 1000):
                current[(onset_s <= times_s) & (times_s < onset_s + PULSE_S)] = 1.0
        return currents

    @property
    def labels(self) -> bioiface.Labels:
        names = tuple(f"{gap_ms:g} ms apart" for gap_ms in self.pulses.gaps_ms)
        return bioiface.Labels("Coincidence detection", item="Pulses", names=names)

    def findings(self, run: Any) -> list[str]:
        fired = [self.pulses.gaps_ms[r.trial.item - 1] for r in run.trials if r.spike_times_s]
        return [f"The longest gap that drew a spike was {max(fired):g} ms."] if fired else []
