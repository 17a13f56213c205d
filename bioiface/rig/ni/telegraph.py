"""The Axopatch 200B's telegraphs: voltages that tell how its front panel is set."""

from collections.abc import Mapping
from typing import TypeVar

from bioiface.base.errors import RigError
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.ni.board import Board

_MODES = {1.0: "I-CLAMP FAST", 2.0: "I-CLAMP NORMAL", 3.0: "I=0", 4.0: "TRACK", 6.0: "V-CLAMP"}
_GAINS = {
    0.5 * (step + 1): gain
    for step, gain in enumerate((0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500))
}
_LOWEST_ALPHA = 0.5
_TOLERANCE_V = 0.2
_RANGE_V = 10.0

_Setting = TypeVar("_Setting")


def telegraphed(board: Board, amplifier: Amplifier) -> Amplifier:
    """The amplifier with the gain that it reports. Raises unless it is in current clamp."""
    if channel := board.wiring.mode_telegraph_channel:
        mode = _read(board, channel, "mode", _MODES)
        if not mode.startswith("I-CLAMP"):
            raise CellCheckError(
                f"the amplifier is in {mode}, not in current clamp, so nothing was played. Turn "
                "its MODE switch to I-CLAMP NORMAL or FAST."
            )
    if channel := board.wiring.gain_telegraph_channel:
        gain = _read(board, channel, "gain", _GAINS)
        if gain < _LOWEST_ALPHA:
            raise RigError(
                f"the gain telegraph shows {gain:g}, which needs beta = 0.1, where the command is "
                "ten times as strong. Turn CONFIG to WHOLE CELL (beta = 1)."
            )
        return amplifier.model_copy(update={"vm_output_mv_per_mv": float(gain)})
    return amplifier


def _read(board: Board, channel: str, name: str, settings: Mapping[float, _Setting]) -> _Setting:
    (volts,) = board.read_once([channel], _RANGE_V)
    for level_v, setting in settings.items():
        if abs(volts - level_v) <= _TOLERANCE_V:
            return setting
    raise RigError(
        f"the {name} telegraph on {channel} reads {volts:.2f} V, which is no setting of an "
        "Axopatch 200B. Check its cable and that the amplifier is on, or remove "
        f"{name}_telegraph_channel from the rig file."
    )
