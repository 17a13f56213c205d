"""A second process that Ctrl-C and a closed console do not reach, tied to ours by a pipe."""

import contextlib
import os
import signal
import subprocess
import sys
from typing import IO, cast

from bioiface.base.errors import RigError
from bioiface.rig.signals import STOP_SIGNALS

_READY = "ready:"
_EXIT_WAIT_S = 15.0


class Helper:
    """Runs a module, which sees the end of its standard input when we close or die."""

    def __init__(self, module: str, role: str, *, shares_stderr: bool) -> None:
        self._role = role
        self._process = _spawn(module, None if shares_stderr else subprocess.STDOUT)
        self._to_helper = cast(IO[bytes], self._process.stdin)
        self._from_helper = cast(IO[bytes], self._process.stdout)

    def start(self, orders: str) -> str:
        """Send one line of orders, and wait for what the helper passes to `report_ready`."""
        with contextlib.suppress(OSError):
            self.send(f"{orders}\n".encode())
        last_line = "it gave no reason"
        with self._from_helper:
            for raw in self._from_helper:
                last_line = raw.decode(errors="replace").strip() or last_line
                if last_line.startswith(_READY):
                    return last_line.removeprefix(_READY)
        raise RigError(f"the {self._role} did not start, so nothing was played: {last_line}")

    def send(self, message: bytes) -> None:
        self._to_helper.write(message)
        self._to_helper.flush()

    def close(self) -> None:
        for pipe in (self._to_helper, self._from_helper):
            with contextlib.suppress(OSError):
                pipe.close()
        try:
            self._process.wait(_EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def kill(self) -> None:
        self._process.kill()
        self.close()


def _spawn(module: str, stderr: int | None) -> subprocess.Popen[bytes]:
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
        own_console = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        # Some terminals and editors end every process of a job, and some forbid leaving it.
        with contextlib.suppress(PermissionError):
            return spawn(own_console | subprocess.CREATE_BREAKAWAY_FROM_JOB)
        return spawn(own_console)
    return spawn()


def take_orders() -> bytes:
    """In the helper: ignore requests to stop that are meant for the run, and read the orders."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    orders = sys.stdin.buffer.readline()
    if not orders.endswith(b"\n"):
        sys.exit()
    return orders


def report_ready(answer: str = "") -> None:
    # If the run is gone already, the end of standard input comes next.
    with contextlib.suppress(OSError):
        os.write(sys.stdout.fileno(), f"{_READY}{answer}\n".encode())
