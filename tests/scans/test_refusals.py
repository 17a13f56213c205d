import sys

import pytest

import bioiface
from bioiface.rig.settings import parse_rig
from bioiface.scans import work
from tests.support.scans import rig_values, small_scan

DRIFTING = parse_rig(rig_values() | {"drift": {"rest_mv": 5}}, "rig")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "relay"}, "closed loop"),
        ({"protocol": "memory-auto"}, "automatic scales"),
        ({"rig": "serial-emulated"}, "model cells"),
        ({"rig": DRIFTING}, "cannot drift"),
        ({"cells": 0}, "--cells 0"),
        ({"cells": 10**9}, "1 to 50,000"),
        ({"cells": 50_000}, "past the limit of 20,000,000"),
        ({"seeds": 10_000, "scales_pa": [5]}, "160,000 files"),
        ({"seeds": 2, "seed": 2**63 - 1}, "lower --seed"),
        ({"threads": 0}, "--threads 0"),
        ({"threads": 1, "scheduler": "tcp://127.0.0.1:1"}, "--threads is for this PC"),
        ({"resume": True}, "no such scan"),
        ({"scales_pa": [4, 4]}, "listed twice"),
        ({"scales_pa": [4, 30]}, "at a scale of 30 pA.*limit of 1,000 pA"),
        ({"vary": {"network.nodes": [321, 800]}}, "network.nodes = 800.*limit of 1,000 pA"),
        ({"vary": {"network.phi": [1.0]}}, "cannot be reached"),
        ({"vary": {"network.phi": [0.9, 1.0]}}, "No other point"),
        ({"vary": {"network.fi": [1.5]}}, "unknown key 'network.fi'"),
        ({"vary": {"phi": [1.5]}}, r"belongs under \[network\]"),
        ({"vary": {"tau_ms": [10]}}, "as in cell.tau_ms"),
        ({"vary": {"gate.delay_s": [1.5]}}, "unknown key 'gate'"),
        ({"vary": {"network.phi": [float("nan")]}}, "finite"),
        ({"vary": {"network.phi": 1.5}}, "give a list"),
        ({"vary": {"network.phi": []}}, "give some values"),
        ({"vary": {"network.phi": [1.5, 1.5]}}, "listed twice"),
        ({"vary": {"seed": [1, 2]}}, "Use --seed"),
        ({"vary": {"cell.tau": [10]}}, "Did you mean 'tau_ms'"),
        ({"vary": {"cell.tau_ms": [10, -1]}}, "cell.tau_ms = -1 is not allowed"),
        ({"vary": {"cell.model": ["hh"]}}, "not known"),
        ({"vary": {"cell.threshold_mv": [-68]}, "cells": 30}, r"in cell \d+ of the population"),
        ({"vary": {"cell.tau_ms": range(1, 41), "repeats": range(1, 41)}}, "1,600 points"),
    ],
)
def test_what_cannot_be_swept_is_refused_before_a_folder_is_made(options, message, tmp_path):
    with pytest.raises(bioiface.InputError, match=message):
        bioiface.scan(**{"protocol": "memory", "out": tmp_path / "out", **options})
    assert not (tmp_path / "out").exists()


def test_too_many_spikes_stop_the_scan_and_are_not_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(work, "MAX_PART_SPIKES", 8)
    with pytest.raises(bioiface.InputError, match="too many spikes"):
        small_scan(tmp_path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(bioiface.InputError, match=r"pip install .*\[cluster\]"):
        small_scan(tmp_path, scheduler="tcp://127.0.0.1:1")
