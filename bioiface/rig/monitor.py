"""Compares the current that the amplifier measured with the one that was commanded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.rig.adapter import Capture

TOLERANCE = 0.15
# Long beside the monitor's filter and delay, and short beside any stimulus.
_BIN_S = 0.005
_FEWEST_BINS = 8


@dataclass(frozen=True)
class MonitorGain:
    """The monitor's swing over the command's, and the standard error of that."""

    gain: float
    error: float

    @property
    def agrees(self) -> bool:
        """Whether the command is shown to be right. A noisy monitor shows neither way."""
        return abs(self.gain - 1) + 2 * self.error <= TOLERANCE

    @property
    def problem(self) -> str | None:
        if abs(self.gain - 1) - 4 * self.error <= TOLERANCE:
            return None
        advice = "Check that command_pa_per_v and monitor_pa_per_v match the amplifier's gains"
        if abs(self.gain) < TOLERANCE:
            advice = "Check the cables of the command and the monitor"
        return (
            f"the current monitor reads {round(self.gain, 2) + 0:g} times the command, so the cell "
            f"may not get the current that was sent. {advice}, that the external command is on, "
            "and that the amplifier is in current clamp and not in I=0."
        )


def monitor_gain(captures: Sequence[Capture]) -> MonitorGain | None:
    """None with no monitor, or no change of current. An offset, such as holding, is ignored."""
    sent: list[Floats] = []
    seen: list[Floats] = []
    for capture in captures:
        width = max(1, round(_BIN_S * capture.sweep.rate_hz))
        command_pa, monitor_pa = capture.sweep.current_pa, capture.monitor_pa
        if command_pa is None or monitor_pa is None:
            continue
        if (bins := min(len(command_pa), len(monitor_pa)) // width) >= _FEWEST_BINS:
            for rows, trace_pa in ((sent, command_pa), (seen, monitor_pa)):
                means_pa = np.reshape(trace_pa[: bins * width], (bins, width)).mean(1, dtype=float)
                rows.append(means_pa - means_pa.mean())
    if not sent:
        return None
    sent_pa, seen_pa = np.concatenate(sent), np.nan_to_num(np.concatenate(seen))
    if (power := float(sent_pa @ sent_pa)) < 1:
        return None
    gain = float(sent_pa @ seen_pa) / power
    # From the steps between bins, so that a current missing for a while does not pass for noise.
    noise_pa = 1.05 * float(np.median(np.abs(np.diff(seen_pa - gain * sent_pa))))
    return MonitorGain(gain, noise_pa / power**0.5)
