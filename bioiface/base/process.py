"""A second process that Ctrl-C and a closed console do not reach, tied to ours by a pipe."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import IO, Any, cast

from bioiface.base.errors import BioifaceError, RigError

# SIGHUP is a closed terminal on POSIX, and SIGBREAK is Ctrl-Break on Windows.
STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
_READY, _FAILED = "ready:", "failed:"
# Longer than the firmware's longest watchdog, which an emulated board waits for.
_EXIT_WAIT_S = 15.0


class Helper:
    """Runs a module, which sees the end of its standard input when we close or die."""

    def __init__(
        self, module: str, role: str, *, shares_stderr: bool = True, low_priority: bool = False
    ) -> None:
        self._role = role
        self._process = _spawn(module, None if shares_stderr else subprocess.STDOUT, low_priority)
        self.to_helper = cast(IO[bytes], self._process.stdin)
        self.from_helper = cast(IO[bytes], self._process.stdout)

    def start(self, orders: Any) -> str:
        """Send `orders` as JSON, and wait for what the helper passes to `report_ready`."""
        with contextlib.suppress(OSError):
            self.send(f"{json.dumps(orders)}\n".encode())
        last_line = "it gave no reason"
        with self.from_helper:
            for raw in self.from_helper:
                last_line = raw.decode(errors="replace").strip() or last_line
                if last_line.startswith(_READY):
                    return last_line.removeprefix(_READY)
                if last_line.startswith(_FAILED):
                    raise RigError(json.loads(last_line.removeprefix(_FAILED)))
        raise RigError(f"the {self._role} did not start, so nothing was played: {last_line}")

    def send(self, message: bytes) -> None:
        self.to_helper.write(message)
        self.to_helper.flush()

    def close(self) -> None:
        """Close the pipes, and give the helper time to end by itself."""
        try:
            for pipe in (self.to_helper, self.from_helper):
                with contextlib.suppress(OSError):
                    pipe.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_WAIT_S)
        finally:
            self.kill()

    def kill(self) -> None:
        """End the helper at once. The pipes are left to whoever uses them."""
        self._process.kill()
        self._process.wait()


def _spawn(module: str, stderr: int | None, low_priority: bool) -> subprocess.Popen[bytes]:
    def spawn(flags: int = 0) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.fspath, sys.path))},
            start_new_session=True,
            creationflags=flags,
        )

    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        if low_priority:
            flags |= subprocess.BELOW_NORMAL_PRIORITY_CLASS
        # Some terminals and editors end every process of a job, and some forbid leaving it.
        with contextlib.suppress(PermissionError):
            return spawn(flags | subprocess.CREATE_BREAKAWAY_FROM_JOB)
        return spawn(flags)
    return spawn()


@contextlib.contextmanager
def taking_orders() -> Iterator[Any]:
    """In the helper: ignore requests to stop that are meant for the run, and give the orders.

    One of our errors, raised inside, becomes the error of `Helper.start`.
    """
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    orders = sys.stdin.buffer.readline()
    if not orders.endswith(b"\n"):
        sys.exit()
    try:
        yield json.loads(orders)
    except BioifaceError as error:
        _report(_FAILED + json.dumps(str(error)))
        sys.exit(1)


def report_ready(answer: str = "") -> None:
    _report(_READY + answer)


def _report(line: str) -> None:
    # If the run is gone already, the end of standard input comes next.
    with contextlib.suppress(OSError):
        os.write(sys.stdout.fileno(), f"{line}\n".encode())
