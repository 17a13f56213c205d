"""Imports brian2, leaving the rest of the process as it was."""

import contextlib
import functools
import logging
import signal
import sys
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch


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
    logging.getLogger("brian2").setLevel(logging.WARNING)
    logger = brian2.BrianLogger
    if logger.file_handler is not None:
        logging.getLogger("brian2").removeHandler(logger.file_handler)
        logger.file_handler.close()
    for name in filter(None, (logger.tmp_log, logger.tmp_script)):
        with contextlib.suppress(OSError):
            Path(name).unlink()
    logger.file_handler = logger.tmp_log = logger.tmp_script = None
    return brian2
