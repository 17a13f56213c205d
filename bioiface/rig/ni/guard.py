"""A second process that zeroes the board when ours dies or stalls with current on.

The loop that reads Vm sends the heartbeat itself: a thread would beat on past a hung controller.
"""

import contextlib
import queue
import sys
import threading
import time

import nidaqmx

from bioiface.base.errors import RigError
from bioiface.base.process import Helper, report_ready, taking_orders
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

    def start(self, wiring: Wiring, address: str | None) -> None:
        self._helper.start({"wiring": wiring.model_dump(), "address": address})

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
        board = Board(Wiring(**orders["wiring"]), orders["address"])
    # Loads the driver now, not when time matters.
    board.model()
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    report_ready()
    playing = False
    while True:
        message = _next_in_time(messages, board) if playing else messages.get()
        if playing and not message:
            _rescue(board, "stalled" if message is None else "ended")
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


def _rescue(board: Board, cause: str) -> None:
    for _ in range(_ATTEMPTS):
        try:
            with explained(board.wiring.name):
                _take_over(board)
        except RigError as error:
            outcome = (
                "THE GUARD COULD NOT SET THE OUTPUT TO ZERO. Switch the amplifier to I=0 or turn "
                f"its external command off, now. Cause: {error}"
            )
            time.sleep(_RETRY_AFTER_S)
        else:
            outcome = "The guard set the output to zero."
            break
    # The console may have closed with the run.
    with contextlib.suppress(OSError):
        print(f"bioiface {cause} during a sweep. {outcome}", file=sys.stderr, flush=True)


def _take_over(board: Board) -> None:
    try:
        board.zero()
    except nidaqmx.DaqError:
        # The run's task still reserves the channel, and only a reset ends another process's task.
        board.reset()
        board.zero()


if __name__ == "__main__":
    main()
