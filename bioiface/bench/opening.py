"""Opens the bench: its window, its day's folder and its rig."""

import importlib.util
from datetime import date
from pathlib import Path

from bioiface.base.errors import InputError, RunError
from bioiface.base.process import Helper
from bioiface.bench.control import serve
from bioiface.bench.day import Day
from bioiface.bench.link import Link
from bioiface.rig.settings import RigSource, load_rig


def open_bench(
    rig: RigSource, out: Path | None, window: str = "bioiface.bench.window.main"
) -> Path:
    """Work until the window is closed, and give the day's folder."""
    settings = load_rig(rig)
    settings.require_one_electrode("the bench")
    if importlib.util.find_spec("pyqtgraph") is None:
        raise InputError(
            'the bench needs the live extra. In the bioiface folder, run: pip install ".[live]"'
        )
    helper = Helper(window, "bench window", low_priority=True)
    try:
        # The rig is not opened for a window that cannot be.
        if not helper.from_helper.readline():
            raise RunError(
                "the bench's window did not open, so nothing was played. It needs a desktop, and "
                'a working Qt: pip install ".[live]"'
            )
        day = Day(out or Path("days", date.today().isoformat()))
        serve(settings, day, Link(helper.to_helper, helper.from_helper))
    finally:
        helper.kill()
    return day.folder
