import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# For an extra that is not installed, the distribution cannot be looked up.
DISTRIBUTIONS = {"grpc": ["grpcio"], "PySide6": ["PySide6-Essentials"]}


def names(requirements):
    return {re.match(r"[\w-]+", each)[0].lower().replace("_", "-") for each in requirements}


def imported_modules():
    for path in (ROOT / "bioiface").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_what_is_declared_is_what_is_imported():
    known = packages_distributions() | DISTRIBUTIONS
    modules = set(imported_modules()) - sys.stdlib_module_names - {"bioiface"}
    imported = names(known.get(module, [module])[0] for module in modules)
    extras = [
        own
        for extra, own in PROJECT["optional-dependencies"].items()
        if extra not in ("dev", "docs")
    ]
    required, optional = names(PROJECT["dependencies"]), set().union(*map(names, extras))
    assert imported - required - optional == set()
    # pyqtgraph imports Qt, but leaves the choice of its binding to us.
    assert (required | optional) - imported <= {"pyside6-essentials"}
