"""A second process that zeroes the board when ours dies or stalls with current on.

The loop that reads Vm sends the heartbeat itself: a thread would beat on past a hung controller.
"""

import contextlib
import queue
import sys
import threading
import time
from collections.abc import Sequence

import nidaqmx

from bioiface.base.errors import RigError
from bioiface.base.process import Helper, report_ready, taking_orders
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.amplifiers.panel import Panel, set_i_zero
from bioiface.rig.limits import I_ZERO_IS_SET, SWITCH_TO_I_ZERO
from bioiface.rig.ni.alarm import announce, console_processes
from bioiface.rig.ni.board import Board
from bioiface.rig.ni.errors import explained
from bioiface.rig.ni.wiring import Wiring

_PLAYING, _AT_ZERO, _GONE = b"1", b"0", b""
_BEAT_EVERY_S = 0.05
_SILENCE_S, _GRACE_S = 0.8, 0.2
_ATTEMPTS, _RETRY_AFTER_S = 5, 0.1


class Guard:
    """Our end of the guard."""

    def __init__(self) -> None:
        self._helper = Helper(__name__, "guard process")
        self._next_beat_at = 0.0

    def start(
        self,
        wirings: Sequence[Wiring],
        address: str | None,
        amplifiers: Sequence[Amplifier],
        commander_at: str | None,
    ) -> None:
        self._helper.start(
            {
                "wirings": [wiring.model_dump() for wiring in wirings],
                "address": address,
                "amplifiers": [amplifier.model_dump() for amplifier in amplifiers],
                "commander_at": commander_at,
                "console": console_processes(),
            }
        )

    def beat(self) -> None:
        """Say that current may be flowing, and that we are watching it."""
        now = time.perf_counter()
        if now < self._next_beat_at:
            return
        try:
            self._helper.send(_PLAYING)
        except OSError:
            raise RigError(
                "the guard process has ended, so nothing would zero the output if this program "
                "were killed. Run again, and check that no virus scanner is ending it."
            ) from None
        self._next_beat_at = now + _BEAT_EVERY_S

    def stand_down(self) -> None:
        """Say that the output is at zero."""
        self._next_beat_at = 0.0
        with contextlib.suppress(OSError):
            self._helper.send(_AT_ZERO)

    def close(self) -> None:
        self._helper.close()


def main() -> None:
    with taking_orders() as orders:
        wiring, *others = (Wiring(**each) for each in orders["wirings"])
        board = Board(wiring, orders["address"], others)
        panels = [Panel(Amplifier(**each), orders["commander_at"]) for each in orders["amplifiers"]]
        # The driver's first task is slow to make, so it is made now, not when time matters.
        with explained(board.wiring.name):
            board.rehearse_zero()
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    report_ready()
    playing = False
    while True:
        message = _next_in_time(messages, board) if playing else messages.get()
        if playing and not message:
            cause = "stalled" if message is None else "ended"
            is_zero, outcome = _rescue(board, panels)
            is_urgent = not is_zero and orders["address"] is None
            announce(f"bioiface {cause} during a sweep. {outcome}", orders["console"], is_urgent)
        if message == _GONE:
            return board.close()
        playing = message == _PLAYING


def _listen(messages: queue.SimpleQueue[bytes]) -> None:
    with contextlib.suppress(OSError):
        while message := sys.stdin.buffer.read(1):
            messages.put(message)
    messages.put(_GONE)


def _next_in_time(messages: queue.SimpleQueue[bytes], board: Board) -> bytes | None:
    with contextlib.suppress(queue.Empty):
        return messages.get(timeout=_SILENCE_S)
    # If the driver or the whole PC was what stalled, the run resumes once the driver answers.
    with contextlib.suppress(nidaqmx.errors.Error):
        board.model()
    with contextlib.suppress(queue.Empty):
        return messages.get(timeout=_GRACE_S)
    return None


def _rescue(board: Board, panels: list[Panel]) -> tuple[bool, str]:
    """Returns whether the output is at zero, and what to tell the user."""
    for _ in range(_ATTEMPTS):
        try:
            with explained(board.wiring.name):
                _take_over(board)
            return True, "The guard set the output to zero."
        except RigError as error:
            cause = error
            time.sleep(_RETRY_AFTER_S)
    advice = I_ZERO_IS_SET if set_i_zero(panels) else SWITCH_TO_I_ZERO
    return False, f"THE GUARD COULD NOT SET THE OUTPUT TO ZERO. {advice} Cause: {cause}"


def _take_over(board: Board) -> None:
    try:
        board.zero()
    except nidaqmx.DaqError:
        # The run's task still reserves the channel, and only a reset ends another process's task.
        board.reset()
        board.zero()


if __name__ == "__main__":
    main()
