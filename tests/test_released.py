"""What is released must keep working. Add to these lists; never take from them."""

import inspect
import json
import shutil
from pathlib import Path

import pytest
import typer

import bioiface
from bioiface.cli.app import app
from docs.reference import generate

DATA = Path(__file__).parent / "data"
SURFACE = json.loads((DATA / "surface.json").read_text(encoding="utf-8"))


def parameters(name):
    target = bioiface
    for part in name.split("."):
        target = getattr(target, part)
    if inspect.isclass(target) and issubclass(target, Exception):
        return []
    return [
        ("*" if p.kind is p.KEYWORD_ONLY else "") + p.name + ("" if p.default is p.empty else "=")
        for p in inspect.signature(target).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def flags(command, prefix=""):
    if not hasattr(command, "commands"):
        return {prefix.strip(): [o for p in command.params for o in p.opts if o.startswith("--")]}
    parts = (flags(each, f"{prefix} {name}") for name, each in command.commands.items())
    return {name: found for part in parts for name, found in part.items()}


def test_every_public_name_is_pinned():
    assert set(bioiface.__all__) == {name.split(".")[0] for name in SURFACE["python"]}


@pytest.mark.parametrize(("name", "released"), SURFACE["python"].items())
def test_a_released_call_still_binds(name, released):
    now = parameters(name)
    positional = [parameter for parameter in released if not parameter.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all(parameter.endswith("=") for parameter in set(now) - set(released))


def test_every_released_flag_is_still_there_and_documented():
    now = flags(typer.main.get_command(app))
    manual = generate.commands()
    for command, released in SURFACE["commands"].items():
        assert set(released) <= set(now[command])
        assert [flag for flag in now[command] if flag not in manual] == []


def test_a_run_of_format_version_1_opens_whole(tmp_path):
    run = bioiface.load_run(shutil.copytree(DATA / "run-v1", tmp_path / "run"))
    assert (run.protocol.notes, run.ending.status, len(run.probes)) == ("32 °C", "complete", 6)
    cued, uncued = run.to_neo().segments
    assert cued.spiketrains[0].magnitude.tolist() == [0.43775, 0.45375, 0.47275]
    assert (cued.annotations["patch"], uncued.annotations["patch"]) == (2, 1)
    vm, current = (signal.magnitude.astype(float) for signal in cued.analogsignals)
    assert (vm.sum(), current.max()) == pytest.approx((-175516.4847, 400.2))
    planned_pa = run.plan.current_pa(run.trials[0].trial, run.header.rate_hz)
    assert current[:, 0] == pytest.approx(planned_pa, abs=0.31)
    assert bioiface.score(run).to_json()["scales"][0]["accuracy"] == 1
    assert "32 °C" in bioiface.write_report(run).read_text(encoding="utf-8")
    bioiface.export_nwb(run, tmp_path / "run.nwb")


def test_a_key_and_a_ciphertext_of_version_1_still_read(cli):
    done = cli("message", "decrypt", DATA / "ciphertext-v1.json", "--key", DATA / "key-v1.json")
    assert done.stdout.strip() == "V"
