"""Conductance-based cells behind a badly compensated pipette, whose own Vm is the truth."""

import numpy as np
import pytest

from benchmarks.pipette_artefacts import draw_case, false_and_missed
from bioiface.ephys import spikes
from bioiface.ephys.spikes import detect_spikes


@pytest.fixture(scope="module")
def cases():
    return [draw_case(seed) for seed in range(200)]


def errors(cases, is_known=False):
    found = [
        detect_spikes(case.vm_mv, case.rate_hz, current_pa=case.current_pa if is_known else None)
        for case in cases
    ]
    return np.sum(list(map(false_and_missed, cases, found)), axis=0).tolist()


@pytest.mark.parametrize("is_known", [False, True])
def test_no_artefact_is_counted_and_no_spike_lost(cases, is_known):
    assert errors(cases, is_known) == [0, 0]


def test_the_cases_hold_artefacts_and_spikes_on_the_edge(cases, monkeypatch):
    on_edge = [(np.abs(case.spikes_s - 0.03 - case.step_ms / 1e3) < 1e-3).any() for case in cases]
    assert sum(on_edge) >= 5
    monkeypatch.setattr(spikes.Mirrors, "explain", lambda _, peaks, low: np.zeros(len(peaks), bool))
    assert errors(cases)[0] >= 5
