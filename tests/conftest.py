import ctypes
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import forked

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Tests start hundreds of processes, which should neither compile the package anew nor spin idle.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test data, which holds reference/ and recordings/."""
    folder = os.environ.get("BIOIFACE_TEST_DATA")
    if not folder:
        pytest.skip("set BIOIFACE_TEST_DATA to the folder that holds reference/ and recordings/")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cli():
    """Runs the real command in a process of its own, and checks its exit status.

    Any option but `cwd` and `encoding`, such as `timeout`, makes that a fresh interpreter.
    """
    if sys.platform == "win32":
        # Wine starts its desktop on first use. In a child, that would hold our pipes open for ever.
        ctypes.windll.user32.GetDesktopWindow()

    def run(*arguments, status=0, **options):
        if forked.IS_POSSIBLE and set(options) <= {"cwd", "encoding"}:
            done = forked.run_forked(list(map(str, arguments)), **options)
        else:
            done = subprocess.run(
                [sys.executable, "-m", "bioiface", *map(str, arguments)],
                capture_output=True,
                **{"text": True, "timeout": 600, **options},
            )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in str(done.stderr)
        return done

    return run
