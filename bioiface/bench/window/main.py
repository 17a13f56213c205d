"""The window's process: messages on standard input, and commands on standard output."""

import contextlib
import os
import queue
import sys
import threading
from typing import IO

import pyqtgraph as pg
from pyqtgraph.Qt import QtCore

from bioiface.bench.window.window import BenchWindow
from bioiface.display.messages import Message, read_messages, write_message

_FRAME_MS = 40


def connected_window(from_bench: IO[bytes], to_bench: IO[bytes]) -> BenchWindow:
    """A window on show, which closes when the bench has gone."""
    inbox: queue.Queue[Message | None] = queue.Queue(maxsize=500)

    def send(message: Message) -> None:
        with contextlib.suppress(OSError):
            write_message(to_bench, message)
            to_bench.flush()

    def receive() -> None:
        with from_bench:
            for message in read_messages(from_bench):
                inbox.put(message)
        inbox.put(None)

    def frame() -> None:
        for _ in range(inbox.qsize()):
            if (message := inbox.get()) is None:
                window.state["activity"] = "opening"
                window.close()
                return
            window.take(message)
        window.redraw()

    pg.mkQApp("bioiface")
    window = BenchWindow(send)
    timer = QtCore.QTimer(window, interval=_FRAME_MS)
    timer.timeout.connect(frame)
    timer.start()
    threading.Thread(target=receive, daemon=True).start()
    window.show()
    window.setFocus()
    return window


def standard_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Standard output is the bench's alone: whatever a library prints goes to standard error."""
    to_bench = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    return os.fdopen(os.dup(sys.stdin.fileno()), "rb"), to_bench


def main() -> None:
    if sys.platform != "win32":
        # Drawing must yield to a closed loop. On Windows, the bench starts us at a low priority.
        os.nice(10)
    from_bench, to_bench = standard_pipes()
    window = connected_window(from_bench, to_bench)
    to_bench.write(b"open\n")
    to_bench.flush()
    pg.exec()
    del window
    os._exit(0)


if __name__ == "__main__":
    main()
