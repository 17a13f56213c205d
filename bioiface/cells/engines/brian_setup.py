"""Imports brian2 and compiles with it, leaving the rest of the process as it was."""

import contextlib
import functools
import logging
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

from filelock import FileLock

log = logging.getLogger(__name__)

# brian2's own flags include fast-math, under which a trial would depend on its place in a batch.
_COMPILER_FLAGS = (
    ["/O2", "/w", "/fp:precise"]
    if sys.platform == "win32"
    else ["-w", "-O2", "-g0", "-ffp-contract=off", "-std=c++11"]
)
# brian2 keeps its preferences and its running state in globals.
_one_at_a_time = threading.RLock()


@functools.cache
def load_brian2() -> ModuleType:
    if "brian2" in sys.modules:
        return sys.modules["brian2"]
    install = signal.signal

    def install_unless_brian2s(number: int, handler: Any) -> Any:
        return None if type(handler).__module__ == "brian2" else install(number, handler)

    # Its Ctrl-C handler would end a run early with no error, and cannot be set from a thread.
    with patch("signal.signal", install_unless_brian2s), patch("sys.excepthook", sys.excepthook):
        import brian2
    logging.captureWarnings(False)
    logger = brian2.BrianLogger
    if logger.file_handler is not None:
        logging.getLogger("brian2").removeHandler(logger.file_handler)
        logger.file_handler.close()
    for name in filter(None, (logger.tmp_log, logger.tmp_script)):
        with contextlib.suppress(OSError):
            Path(name).unlink()
    logger.file_handler = logger.tmp_log = logger.tmp_script = None
    return brian2


@functools.cache
def cache_folder() -> Path:
    load_brian2()
    from brian2.codegen.runtime.cython_rt.extension_manager import get_cython_cache_dir

    return Path(get_cython_cache_dir()).expanduser().with_name("bioiface")


@contextlib.contextmanager
def our_preferences() -> Iterator[None]:
    with _one_at_a_time:
        prefs = load_brian2().prefs
        ours = {
            "codegen.cpp.extra_compile_args": _COMPILER_FLAGS,
            "codegen.runtime.cython.cache_dir": str(cache_folder() / "modules"),
            "core.default_float_dtype": load_brian2().float64,
            "core.stop_on_keyboard_interrupt": False,
        }
        theirs = {key: prefs[key] for key in ours}
        logger = logging.getLogger("brian2")
        level = logger.level
        try:
            logger.setLevel(logging.CRITICAL)
            prefs.update(ours)
            yield
        finally:
            prefs.update(theirs)
            logger.setLevel(level)


@functools.cache
def fastest_target(trial_run: Callable[[Any], object]) -> Any:
    """The Cython code object class if `trial_run` works with it, or else the numpy one."""
    brian2 = load_brian2()
    try:
        with _guarded_cache():
            trial_run(brian2.CythonCodeObject)
    except Exception:
        log.debug("brian2 could not compile.", exc_info=True)
        log.warning(
            "No working C++ compiler was found (or %s cannot be written), so the model cell runs "
            "on brian2's numpy target: the same model, only slower.",
            cache_folder(),
        )
        return brian2.NumpyCodeObject
    return brian2.CythonCodeObject


@contextlib.contextmanager
def _guarded_cache() -> Iterator[None]:
    # brian2 loads any module file that exists, even one that a killed linker left half written.
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    unfinished = folder / "unfinished"
    with FileLock(folder / "lock"):
        if unfinished.exists():
            shutil.rmtree(folder / "modules", ignore_errors=True)
        unfinished.touch()
        yield
        unfinished.unlink()
