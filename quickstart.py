"""Sets bioiface up in .venv beside this file, then runs the main job or the tests.

python quickstart.py                the paper's memory experiment
python quickstart.py test [...]     the tests; further arguments go to pytest
python quickstart.py test -m slow   the slow tests, which that leaves out
"""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")


def python(*arguments: str, folder: Path = ROOT) -> None:
    if status := subprocess.call([str(PYTHON), *arguments], cwd=folder):
        sys.exit(status)


def install(extras: str) -> None:
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    print(f"Installing into {ENVIRONMENT}. The first time takes a few minutes.", flush=True)
    # Not editable: on Windows, Python 3.11 cannot find such an install under a path with accents.
    python("-m", "pip", "install", "--quiet", f".{extras}")


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("bioiface needs Python 3.11 or later.")
    if not arguments:
        install("")
        python("-m", "bioiface", "run", "memory", folder=Path.cwd())
    elif arguments[0] == "test":
        install("[dev,ni,live,cluster]")
        # More workers than cores, since emulated rigs spend much of their time waiting.
        workers = "--numprocesses", "4", "--dist", "worksteal"
        python("-m", "pytest", *workers, "-m", "not slow", *arguments[1:])
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
