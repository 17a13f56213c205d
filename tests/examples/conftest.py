import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def lab_environment(tmp_path_factory):
    """The environment of a process for which examples/ is installed, as a package of its own."""
    target = tmp_path_factory.mktemp("site-packages")
    options = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, EXAMPLES], check=True)
    paths = [str(target), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


@pytest.fixture
def lab(cli, lab_environment, tmp_path):
    """The command line in `tmp_path`, with examples/ installed. Plain `cli` is without it."""
    return partial(cli, env=lab_environment, cwd=tmp_path)
