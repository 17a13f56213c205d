from dataclasses import replace

import numpy as np
import pytest

import bioiface
from tests.support.made_runs import decoder, make_run


def by_target(record):
    """A cell with no noise: its spike times follow from the target alone."""
    return [
        replace(record, spike_times_s=tuple(t + record.trial.repeat for t in record.spike_times_s))
    ]


def test_reliability_compares_only_the_same_current(tmp_path):
    fresh = bioiface.spike_timing(make_run(tmp_path / "fresh", edit=by_target))
    assert fresh.pairs.tolist() == [0] and np.isnan(fresh.reliability[0])
    frozen = make_run(tmp_path / "frozen", frozen=True)
    assert bioiface.spike_timing(frozen)[["pairs", "reliability"]].values.tolist() == [[4, 1]]
    assert "Spike timing" in bioiface.write_report(frozen).read_text(encoding="utf-8")
    jittery = bioiface.spike_timing(make_run(tmp_path / "late", edit=by_target, frozen=True))
    assert abs(jittery.reliability[0]) < 0.05


def test_a_cell_that_fires_only_the_first_time_is_unreliable(tmp_path):
    path = make_run(tmp_path / "a", lambda trial: [trial.repeat == 1], frozen=True)
    assert bioiface.spike_timing(path).reliability.tolist() == [0]


def test_distances_tell_cued_trials_apart_where_all_fire(tmp_path):
    frame = bioiface.spike_timing(make_run(tmp_path / "a", decoder(6, 10), scales_pa=[4, 8, 20]))
    assert frame.separation.tolist() == pytest.approx([0.5, 1, 1], abs=0.02)
    # Two spikes one time constant apart, against none.
    assert frame.distance_between[1] == pytest.approx(np.sqrt(2 + 2 / np.e))
    assert frame.distance_within.tolist() == pytest.approx([0, 0, 0], abs=1e-6)
