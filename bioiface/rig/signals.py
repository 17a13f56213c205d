"""Makes every request to stop arrive as KeyboardInterrupt, and never during a clean-up."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from bioiface.base.process import STOP_SIGNALS


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with contextlib.ExitStack() as restore:
        for number in STOP_SIGNALS:
            previous = signal.getsignal(number)
            # nohup ignores SIGHUP on purpose.
            if previous is signal.SIG_IGN and number.name == "SIGHUP":
                continue
            restore.callback(signal.signal, number, previous or signal.SIG_DFL)
            signal.signal(number, handler)
        yield


def interruptible() -> contextlib.AbstractContextManager[None]:
    def interrupt(number: int, frame: FrameType | None) -> None:
        raise KeyboardInterrupt

    return _handled_by(interrupt)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Holds a request to stop back until the block is done."""
    requests: list[int] = []
    with _handled_by(lambda number, frame: requests.append(number)):
        yield
    if requests:
        raise KeyboardInterrupt
