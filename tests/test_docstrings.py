"""Runs the example in each public name's docstring, in a folder that holds what they name."""

import doctest
import shutil
import time
import types
from pathlib import Path

import numpy as np
import pytest

import bioiface
from bioiface.base.registry import READERS, RIGS
from tests.support import small

NAMES = [name for name in bioiface.__all__ if name != "__version__"]


class WhereShown(doctest.OutputChecker):
    """An example need not print a table or a path that it gives."""

    def check_output(self, want, got, flags):
        return not want or super().check_output(want, got, flags)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    small.saved(folder / "my-protocol.toml", small.protocol_values())
    long = small.protocol_values(scales_pa=[3, 9], repeats=4, frozen=True, memory={"delay_s": 4.0})
    run = small.played(folder / "runs/a", long)
    shutil.copytree(run.path, folder / "runs/pilot")
    small.played(folder / "runs/auto", small.protocol_values(scales_pa="auto"))
    shutil.copytree(Path(__file__).parent / "data/relay-v1", folder / "runs/relay")
    for seed, name in enumerate(["cells/wt/1", "cells/ko/1", "days/2026-03-14/1"]):
        values = small.protocol_values(seed=seed, repeats=2, timing={"interval_s": 20.0})
        bioiface.note(small.played(folder / name, values), "drug on", trial=9)
    bioiface.scan(
        small.protocol_values(), out=folder / "scans/tau", vary={"cell.tau_ms": [10, 300]}
    )
    sweep = run.sweep(1)
    table = np.column_stack([np.arange(len(sweep.vm_mv)) / sweep.rate_hz, sweep.vm_mv])
    np.savetxt(folder / "cell.csv", table, delimiter=",", header="t (s),Vm (mV)", comments="")
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_a_public_names_example_runs(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for registry in (READERS, RIGS):
        monkeypatch.setattr(registry, "_classes", dict(registry._classes))
    names = {"bioiface": bioiface, "np": np, "time": time, "types": types}
    names["run"] = bioiface.load_run("runs/pilot")
    test = doctest.DocTestParser().get_doctest(getattr(bioiface, name).__doc__, names, name, "", 0)
    assert test.examples, f"{name} has no example"
    failures = []
    # Importing pyabf, as other tests do, changes these for the whole process.
    with np.printoptions(precision=8, suppress=False, threshold=1000):
        doctest.DocTestRunner(WhereShown()).run(test, out=failures.append)
    assert not failures, "".join(failures)
