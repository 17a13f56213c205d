import ast
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

import bioiface

FOLDER = Path(__file__).parents[2] / "analysis"
SMALL = {
    "fig1_chimera": ["--grid", "4"],
    "fig2_xor": [],
    "fig3_memory": [],
    "fig4_message": [],
    "fig5_neuron": ["--repeats", "1"],
    "spectrum": [],
    "long_chimera": [],
    "noise": ["--draws", "2"],
    "capacity": ["--draws", "1", "--sizes", "1", "--longest", "2"],
    "topologies": ["--cues", "1", "--networks", "1"],
    "adder": [],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_a_script_draws_its_figure(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *SMALL[name]])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05


@pytest.mark.parametrize("name", [*SMALL, "drawing"])
def test_a_script_uses_only_the_public_names(name):
    for node in ast.walk(ast.parse((FOLDER / f"{name}.py").read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("bioiface")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "bioiface":
            assert node.attr in bioiface.__all__
