"""Follows a cell's access and input resistance from pulse to pulse, against `[quality]`."""

import statistics
from collections import deque
from collections.abc import Iterator

from bioiface.ephys.properties import PulseResponse
from bioiface.ephys.quality import QualityLimits
from bioiface.rig.cell_check import Pulse

_PULSES_IN_MEDIAN = 3
# A jump of Vm this small, with this share of the noise, cannot be told from none.
_LEAST_JUMP_MV, _NOISE_SHARE = 0.05, 0.2


class Health:
    """The input resistance is judged against that of the first check which the cell passed."""

    def __init__(self, limits: QualityLimits) -> None:
        self._limits = limits
        self._first_mohm: float | None = None
        self._recent: deque[tuple[float, float]] = deque(maxlen=_PULSES_IN_MEDIAN)
        self._warned: set[str] = set()

    def problem(self, response: PulseResponse, pulse: Pulse) -> str | None:
        """What is past a limit in one measurement."""
        found = self._past("reject", response.input_resistance_mohm, response, pulse)
        return next((message for _, message in found), None)

    def warnings(self, response: PulseResponse, pulse: Pulse) -> Iterator[str]:
        """Take a measurement in. Each kind of warning comes once, from the last few together."""
        self._recent.append((response.input_resistance_mohm, response.access_mohm))
        if self._first_mohm is None:
            self._first_mohm = response.input_resistance_mohm
            # The check is several pulses already.
            self._recent.extend([self._recent[0]] * _PULSES_IN_MEDIAN)
        mohm, access_mohm = map(statistics.median, zip(*self._recent, strict=True))
        lately = PulseResponse(response.rest_mv, mohm, 0.0, response.noise_mv, access_mohm)
        for kind, message in self._past("warn", mohm, lately, pulse):
            if kind not in self._warned:
                self._warned.add(kind)
                yield message[0].upper() + message[1:]

    def _past(
        self, level: str, mohm: float, response: PulseResponse, pulse: Pulse
    ) -> Iterator[tuple[str, str]]:
        key = f"access_{level}_mohm"
        doubt_mv = _LEAST_JUMP_MV + _NOISE_SHARE * response.noise_mv
        sure_mohm = abs(response.access_mohm) + 1000 * doubt_mv / pulse.amplitude_pa
        if sure_mohm > (limit := getattr(self._limits, key)):
            message = (
                f"the access resistance that the bridge leaves unbalanced is "
                f"{response.access_mohm:.0f} MOhm ({key} = {limit:g} under [quality]). Balance the "
                "bridge, or clear the pipette."
            )
            yield "access", message
        key = f"resistance_{level}_factor"
        factor, first_mohm = getattr(self._limits, key), self._first_mohm
        if first_mohm and not first_mohm / factor <= max(mohm, 1e-3) <= first_mohm * factor:
            message = (
                f"the input resistance has gone from {first_mohm:.0f} to {mohm:.0f} MOhm ({key} = "
                f"{factor:g} under [quality]). Check the seal, and the amplifier's gains."
            )
            yield "resistance", message
