import json

import pytest
import tomli_w

import bioiface
from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from tests.support import small

RIG = 'kind = "simulated"\n[cell]\nmodel = "izhikevich"\ncapacitance_pf = 80\n'
PROTOCOL = tomli_w.dumps(small.protocol_values(scales_pa=[5]))


def test_a_labs_cell_is_played_by_name(lab, cli, tmp_path):
    (tmp_path / "rig.toml").write_text(RIG)
    (tmp_path / "protocol.toml").write_text(PROTOCOL)
    refused = cli("check", "memory", "--rig", tmp_path / "rig.toml", status=2)
    assert "'izhikevich' is not known" in refused.stderr
    lab("check", "protocol.toml", "--rig", "rig.toml")
    lab("run", "protocol.toml", "--rig", "rig.toml", "--out", "run")
    run = tmp_path / "run"
    cell = json.loads((run / "run.json").read_text())["rig"]["cell"]
    assert (cell["model"], cell["capacitance_pf"], cell["peak_mv"]) == ("izhikevich", 80, 35)
    # The run needs the package no more.
    assert json.loads(cli("score", run, "--json").stdout)["overall"]["accuracy"] == 1
    cli("report", run)
    cli("export", run, "--csv", tmp_path / "trials.csv")
    assert len((tmp_path / "trials.csv").read_text().splitlines()) == 5


def test_an_emulator_finds_it_too(lab, tmp_path):
    rig = read_toml(locate("rig", "ni-emulated"))
    rig["emulator"] = {"clock": "host", "cell": {"model": "izhikevich", "rest_mv": -64.0}}
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(rig))
    (tmp_path / "protocol.toml").write_text(PROTOCOL)
    lab("run", "protocol.toml", "--rig", "rig.toml", "--out", "run")
    run = bioiface.load_run(tmp_path / "run")
    assert run.sweep(run.trials[0]).vm_mv[:100].mean() == pytest.approx(-64, abs=1)
