"""The Axopatch 200B's telegraphs: voltages that tell how its front panel is set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from bioiface.base.errors import RigError
from bioiface.ephys.amplifier_state import AmplifierState, Mode

_MODES: dict[float, tuple[str, Mode]] = {
    1.0: ("I-CLAMP FAST", "current-clamp"),
    2.0: ("I-CLAMP NORMAL", "current-clamp"),
    3.0: ("I=0", "i=0"),
    4.0: ("TRACK", "i=0"),
    6.0: ("V-CLAMP", "voltage-clamp"),
}
_GAINS = {
    0.5 * (step + 1): gain
    for step, gain in enumerate((0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500))
}
_LOWEST_ALPHA = 0.5
_TOLERANCE_V = 0.2

_Setting = TypeVar("_Setting")


class TelegraphError(RigError):
    """One amplifier's telegraph shows no setting, as when it is switched off."""


@dataclass(frozen=True)
class Axopatch:
    """Neither telegraph tells beta, so the command's scaling is never vouched for."""

    read_v: Callable[[str], float]
    mode_channel: str | None
    gain_channel: str | None

    def read(self, state: AmplifierState) -> AmplifierState:
        """`state` is the rig file's word. Returns it with what the telegraphs tell."""
        if self.gain_channel:
            gain = float(self._decode(self.gain_channel, "gain", _GAINS))
            state = replace(state, vm_output_mv_per_mv=gain)
            if gain < _LOWEST_ALPHA:
                problem = (
                    f"the gain telegraph shows {gain:g}, which needs beta = 0.1, where the command "
                    "is ten times as strong. Turn CONFIG to WHOLE CELL (beta = 1)."
                )
                state = replace(state, problem=problem)
        label, mode = (
            self._decode(self.mode_channel, "mode", _MODES) if self.mode_channel else ("", None)
        )
        if self.gain_channel and mode in (None, "voltage-clamp"):
            # In voltage clamp the telegraph shows alpha * beta, in mV/pA.
            state = replace(state, clamp_output_pa_per_v=1000 / state.vm_output_mv_per_mv)
        if mode in (None, "current-clamp"):
            return replace(state, mode=mode)
        problem = (
            f"the amplifier is in {label}, not in current clamp. Turn its MODE switch to I-CLAMP "
            "NORMAL or FAST."
        )
        return replace(state, mode=mode, problem=problem)

    def _decode(self, channel: str, name: str, settings: Mapping[float, _Setting]) -> _Setting:
        volts = self.read_v(channel)
        for level_v, setting in settings.items():
            if abs(volts - level_v) <= _TOLERANCE_V:
                return setting
        raise TelegraphError(
            f"the {name} telegraph on {channel} reads {volts:.2f} V, which is no setting of an "
            "Axopatch 200B. Check its cable and that the amplifier is on, or remove "
            f"{name}_telegraph_channel from the rig file."
        )
