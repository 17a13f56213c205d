"""Starts the emulated board in a process of its own, and gives its port."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from bioiface.base.errors import RigError
from bioiface.emulators.serial.core import OTHER_RIGS, build
from bioiface.rig.serial.settings import SerialSettings

# Longer than the longest watchdog, which the board waits for if it is still playing.
_EXIT_WAIT_S = 10.0


@contextlib.contextmanager
def emulated_port(settings: SerialSettings, rate_hz: float) -> Iterator[str]:
    if not hasattr(os, "openpty"):
        raise RigError(
            "the emulated serial rig needs a pseudo-terminal and a C compiler, and Windows has no "
            f"pseudo-terminals. {OTHER_RIGS}"
        )
    order = {"settings": settings.model_dump(), "rate_hz": rate_hz, "library": str(build())}
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "bioiface.emulators.serial.board"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            # Ctrl-C at the terminal must not reach it, as it would not reach a real board.
            start_new_session=True,
        ) as board,
    ):
        assert board.stdin is not None and board.stdout is not None
        port, patience_s = "", 0.0
        try:
            with contextlib.suppress(BrokenPipeError):
                board.stdin.write(json.dumps(order).encode() + b"\n")
            port = board.stdout.readline().decode().strip()
            if not port:
                board.wait()
                errors.seek(0)
                cause = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise RigError(f"the emulated board did not start: {cause}")
            patience_s = _EXIT_WAIT_S
            yield port
        finally:
            try:
                # A byte, since a forked child could keep the pipe from closing.
                with contextlib.suppress(BrokenPipeError, subprocess.TimeoutExpired):
                    board.stdin.write(b"\n")
                    board.wait(patience_s)
            finally:
                board.kill()
