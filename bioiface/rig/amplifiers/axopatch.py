"""The Axopatch 200B's telegraphs: voltages that tell how its front panel is set."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from bioiface.base.errors import RigError
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.cell_check import CellCheckError

_MODES = {1.0: "I-CLAMP FAST", 2.0: "I-CLAMP NORMAL", 3.0: "I=0", 4.0: "TRACK", 6.0: "V-CLAMP"}
_GAINS = {
    0.5 * (step + 1): gain
    for step, gain in enumerate((0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500))
}
_LOWEST_ALPHA = 0.5
_TOLERANCE_V = 0.2

_Setting = TypeVar("_Setting")


def telegraphed(
    amplifier: Amplifier,
    read_v: Callable[[str], float],
    mode_channel: str | None,
    gain_channel: str | None,
) -> Amplifier:
    """The amplifier with the gain that it reports. Raises unless it is in current clamp."""
    if mode_channel:
        mode = _decode(read_v(mode_channel), mode_channel, "mode", _MODES)
        if not mode.startswith("I-CLAMP"):
            raise CellCheckError(
                f"the amplifier is in {mode}, not in current clamp, so nothing was played. Turn "
                "its MODE switch to I-CLAMP NORMAL or FAST."
            )
    if gain_channel:
        gain = _decode(read_v(gain_channel), gain_channel, "gain", _GAINS)
        if gain < _LOWEST_ALPHA:
            raise RigError(
                f"the gain telegraph shows {gain:g}, which needs beta = 0.1, where the command is "
                "ten times as strong. Turn CONFIG to WHOLE CELL (beta = 1)."
            )
        return amplifier.model_copy(update={"vm_output_mv_per_mv": float(gain)})
    return amplifier


def _decode(volts: float, channel: str, name: str, settings: Mapping[float, _Setting]) -> _Setting:
    for level_v, setting in settings.items():
        if abs(volts - level_v) <= _TOLERANCE_V:
            return setting
    raise RigError(
        f"the {name} telegraph on {channel} reads {volts:.2f} V, which is no setting of an "
        "Axopatch 200B. Check its cable and that the amplifier is on, or remove "
        f"{name}_telegraph_channel from the rig file."
    )
