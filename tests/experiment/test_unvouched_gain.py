"""With no telegraph and no monitor, only the operator can tell a wrong gain."""

import os
import re

import pytest

import bioiface
from tests.support.live_rig import QuickBench, bench, recorded


@pytest.fixture(autouse=True)
def living(monkeypatch):
    monkeypatch.setattr(QuickBench, "device", f"bench {os.getpid()}")


def test_a_no_to_the_measured_resistance_plays_no_trial(tmp_path):
    asked = []

    def confirm(question):
        asked.append(question)
        return "MOhm" not in question

    with pytest.raises(KeyboardInterrupt):
        recorded(tmp_path, bench(cell={"resistance_mohm": 500}), confirm=confirm)
    assert float(re.search(r"reads (\d+) MOhm", asked[-1])[1]) == pytest.approx(500, rel=0.15)
    assert not bioiface.load_run(tmp_path).attempts


@pytest.mark.parametrize("vouched", [False, True])
def test_it_is_asked_once_unless_the_amplifier_vouches(tmp_path, vouched):
    run = recorded(tmp_path, bench(reported={"gain_vouched": vouched}))
    assert run.ending.status == "complete"
    assert sum(each.action == "confirm resistance" for each in run.decisions) == (not vouched)
