"""Gets the guard's word to the person at the rig. On Windows its own console is hidden."""

import contextlib
import ctypes
import os
import sys
import time
from pathlib import Path

from bioiface.base.errors import RigError
from bioiface.base.process import Helper, report_ready, taking_orders

_MOST_PROCESSES = 64
# An error's icon and sound, in front of every other window.
_BOX_STYLE = 0x10 | 0x1000 | 0x10000 | 0x40000


def console_processes() -> list[int]:
    """In the run: who shares the Windows console that its errors go to. The shell outlives it."""
    if sys.platform == "win32" and sys.__stderr__ is not None and sys.__stderr__.isatty():
        ids = (ctypes.c_uint32 * _MOST_PROCESSES)()
        return list(ids[: ctypes.windll.kernel32.GetConsoleProcessList(ids, _MOST_PROCESSES)])
    return []


def log_path() -> Path:
    folder = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_STATE_HOME")
    return Path(folder or Path.home() / ".local" / "state") / "bioiface" / "guard.log"


def announce(text: str, console: list[int], is_urgent: bool) -> None:
    """In the guard: write to the log and the run's console. A box makes up for a closed one."""
    with contextlib.suppress(OSError, RuntimeError):
        path = log_path()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="utf-8") as log:
            log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")
        text = f"{text} (Logged in {path})"
    if not console:
        # The terminal may have closed with the run.
        with contextlib.suppress(OSError):
            print(text, file=sys.stderr, flush=True)
    elif not _written_to_console(text, console):
        is_urgent = True
    if is_urgent and sys.platform == "win32":
        # In a process of its own, which stays until the box is closed.
        with contextlib.suppress(OSError, RigError):
            Helper(__spec__.name, "alarm", shares_stderr=False).start(text)


def _written_to_console(text: str, processes: list[int]) -> bool:
    if sys.platform == "win32":
        kernel32 = ctypes.windll.kernel32
        kernel32.FreeConsole()
        if any(kernel32.AttachConsole(process) for process in processes):
            try:
                with contextlib.suppress(OSError):
                    Path("CONOUT$").write_text(f"\n{text}\n", encoding="utf-8")
                    return True
            finally:
                # Whoever is attached to a console ends when it is closed.
                kernel32.FreeConsole()
    return False


if __name__ == "__main__" and sys.platform == "win32":
    with taking_orders() as message:
        report_ready()
    ctypes.windll.user32.MessageBoxW(None, message, "bioiface", _BOX_STYLE)
