import json
from dataclasses import replace

import numpy as np
import pytest
import tomli_w

import bioiface
from examples.lab_example.adapter import LabAdapter, LabRig
from tests.support import small

RIG = {"kind": "lab-daq", "amplifier": {"command_pa_per_v": 400, "vm_output_mv_per_mv": 10}}


class TestLabRig(bioiface.RigContract):
    rig = LabRig(**RIG)


def test_the_contract_fails_an_adapter_that_is_one_sample_late():
    class Late(LabAdapter):
        def play(self, stimulus, watch):
            capture = super().play(bioiface.Stimulus(np.roll(stimulus.current_pa, 1)), watch)
            return replace(capture, sweep=replace(capture.sweep, current_pa=stimulus.current_pa))

    class LateRig(LabRig):
        def adapter(self):
            return Late(self.amplifier)

    class Contract(bioiface.RigContract):
        pass

    with (
        bioiface.open_rig(LateRig(**RIG)) as Contract.opened,
        pytest.raises(AssertionError, match="not less than"),
    ):
        Contract().test_vm_follows_the_membrane_to_the_sample_and_all_of_it_is_watched()


def test_the_rig_is_used_by_name_from_the_command_line(lab, cli, tmp_path):
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(RIG))
    (tmp_path / "p.toml").write_text(tomli_w.dumps(small.protocol_values(scales_pa=[9])))
    assert "4 trials" in lab("check", "p.toml", "--rig", "rig.toml").stdout
    assert "closed loop" in lab("check", "relay", "--rig", "rig.toml", status=2).stderr
    lab("run", "p.toml", "--rig", "rig.toml", "--out", "run", "--yes")
    # The rest needs no package.
    cli("report", "run", "--out", "again.html", cwd=tmp_path)
    cli("export", "run", "--csv", "trials.csv", cwd=tmp_path)
    assert "lab-daq" in (tmp_path / "again.html").read_text(encoding="utf-8")
    assert len((tmp_path / "trials.csv").read_text(encoding="utf-8").splitlines()) == 5
    assert (
        json.loads(cli("score", "run", "--json", cwd=tmp_path).stdout)["overall"]["accuracy"] == 1
    )
