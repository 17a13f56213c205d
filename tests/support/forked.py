"""Runs the command in a fork of a process that has imported the large libraries, but none of ours.

Importing them is most of what a short command costs.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

IS_POSSIBLE = sys.platform == "linux"
LIBRARIES = [
    "h5py",
    "jinja2",
    "matplotlib.backends.backend_svg",
    "matplotlib.figure",
    "neo",
    "numba",
    "pandas",
    "pydantic.main",
    "pynwb",
    "scipy.fft",
    "scipy.linalg",
    "scipy.optimize",
    "scipy.signal",
    "scipy.stats",
    "typer",
    __name__,
]


def run_forked(arguments, cwd=None, encoding="utf-8", timeout=600):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        orders = arguments, cwd or Path.cwd(), dict(os.environ), outputs
        process = context.Process(target=_command, args=orders)
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(arguments, timeout)
        texts = (path.read_text(encoding) for path in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _command(arguments, cwd, environment, outputs):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    sys.argv[1:] = arguments
    runpy.run_module("bioiface", run_name="__main__")
