"""The bench's side of the pipes to its window. Nothing here waits for the window."""

import contextlib
import logging
import queue
import threading
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from bioiface.display.messages import Message, read_messages, write_message

# A window that is this far behind misses traces, and nothing else.
_MOST_BEHIND = 200


class Link(logging.Handler):
    """Carries messages out and commands in. As a handler, it shows the package's warnings."""

    def __init__(self, to_window: IO[bytes], from_window: IO[bytes]) -> None:
        super().__init__(logging.WARNING)
        # Stop is also a flag, since a sweep under way must hear of it at once.
        self.stop_pressed, self.window_gone = threading.Event(), threading.Event()
        self._outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        threading.Thread(target=self._write, args=(to_window,), daemon=True).start()
        threading.Thread(target=self._read, args=(from_window,), daemon=True).start()

    def send(self, kind: str, **values: Any) -> None:
        if not self.window_gone.is_set():
            self._outbox.put(Message(kind, values))

    def offer(self, kind: str, trace: np.ndarray, **values: Any) -> None:
        """Send a trace, unless the window has fallen behind."""
        if not self.window_gone.is_set() and self._outbox.qsize() < _MOST_BEHIND:
            self._outbox.put(Message(kind, values, (trace.astype(np.float32),)))

    def say(self, text: str, is_problem: bool = False) -> None:
        self.send("said", text=text, is_problem=is_problem)

    def commands(self, wait_s: float = 0.0) -> Iterator[Message]:
        """Those that have come. The first is waited for."""
        with contextlib.suppress(queue.Empty):
            yield self._inbox.get(timeout=max(wait_s, 0.0))
            while True:
                yield self._inbox.get_nowait()

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage(), is_problem=True)

    def close(self) -> None:
        self._outbox.put(None)
        super().close()

    def _write(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(OSError), pipe:
            for message in iter(self._outbox.get, None):
                write_message(pipe, message)
                if self._outbox.empty():
                    pipe.flush()

    def _read(self, pipe: IO[bytes]) -> None:
        try:
            with contextlib.suppress(OSError, ValueError), pipe:
                for command in read_messages(pipe):
                    if command.kind == "stop":
                        self.stop_pressed.set()
                    self._inbox.put(command)
        finally:
            self.window_gone.set()
