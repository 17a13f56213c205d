from dataclasses import replace

import numpy as np
import pytest

import bioiface
from bioiface.base.errors import RigError
from bioiface.experiment import cell as patched
from tests.support import small


def auto(**changes):
    return small.protocol_values(**{"scales_pa": "auto", "repeats": 8} | changes)


def decided(run, action, value):
    return [decision.values[value] for decision in run.decisions if decision.action == action]


def accuracy(run):
    return bioiface.score(run).to_json()["overall"]["accuracy"]


@pytest.mark.parametrize(
    "cell",
    [
        {"resistance_mohm": 420, "tau_ms": 38, "threshold_mv": -57},
        {"resistance_mohm": 70, "tau_ms": 6, "threshold_mv": -46},
    ],
)
def test_cells_tenfold_apart_both_decode_after_an_approach_from_below(tmp_path, cell):
    run = small.played(tmp_path, auto(), small.rig(cell=cell))
    probes = [probe.measures for probe in run.probes if probe.purpose == "calibration"]
    climb = probes[: next(i for i, probe in enumerate(probes) if probe["spikes"]) + 1]
    assert len(climb) > 3 and np.all(np.diff([probe["scale_pa"] for probe in climb]) > 0)
    assert accuracy(run) == 1
    assert len(run.trials) == 32 and run.trials[0].start_s < 60
    assert min(record.min_vm_mv for record in run.trials) > -120
    assert all(decision.reason for decision in run.decisions)


def test_calibration_has_targets_of_its_own(tmp_path):
    plan = small.played(tmp_path, auto(repeats=1, frozen=True)).plan
    assert len({design.tobytes() for design in plan.designs.values()}) == 9


def test_the_scale_follows_a_drifting_threshold(tmp_path):
    drifting = small.rig(drift={"over_s": 130.0, "threshold_mv": -8.0})
    run = small.played(tmp_path, auto(repeats=20), drifting)
    scales_pa = decided(run, "set scale", "scale_pa")
    assert scales_pa[-1] < 0.75 * scales_pa[0]


@pytest.mark.parametrize(("bound_pa", "rest_mv"), [(100, -70), (20, -66)])
def test_a_bounded_bias_holds_the_rest(tmp_path, bound_pa, rest_mv):
    drifting = small.rig(drift={"over_s": 40.0, "rest_mv": 6.0})
    run = small.played(tmp_path, auto(auto={"max_bias_pa": bound_pa}), drifting)
    last_set = run.trials[-4:]
    assert np.median([record.rest_mv for record in last_set]) == pytest.approx(rest_mv, abs=1.2)
    assert min(record.bias_pa for record in run.trials) >= -bound_pa
    sent_pa = run.sweep(last_set[0]).current_pa
    assert (sent_pa[0], sent_pa[-1]) == (pytest.approx(last_set[0].bias_pa, abs=0.1), 0)


def test_nothing_adapts_to_the_spikes_of_scored_trials(tmp_path, monkeypatch):
    drifting = small.rig(drift={"over_s": 60.0, "rest_mv": 4.0, "threshold_mv": -3.0})
    seeing = small.played(tmp_path / "a", auto(), drifting)
    measure = patched.measure_trial
    monkeypatch.setattr(patched, "measure_trial", lambda *a: replace(measure(*a), spike_times_s=()))
    blind = small.played(tmp_path / "b", auto(), drifting)
    assert accuracy(blind) == 0 < accuracy(seeing)
    assert blind.decisions == seeing.decisions


def test_a_lost_cell_stops_the_run_and_is_not_scored(tmp_path):
    with pytest.raises(RigError, match="seal"):
        small.played(tmp_path, auto(), small.rig(drift={"lost_after_s": 36.0}))
    run = bioiface.load_run(tmp_path)
    assert (run.ending.status, run.decisions[-1].action) == ("failed", "stop")
    assert all(record.rejected for record in run.trials if record.start_s >= 36)
    assert accuracy(run) == 1


def test_a_cell_that_cannot_fire_within_the_limits_is_not_pushed(tmp_path):
    with pytest.raises(RigError, match="did not fire"):
        small.played(tmp_path, auto(), small.rig(limits={"max_current_pa": 150}))
    run = bioiface.load_run(tmp_path)
    assert 140 < max(np.abs(run.sweep(probe).current_pa).max() for probe in run.probes) <= 150


def test_a_cell_far_from_threshold_is_held_higher_not_driven_deeper(tmp_path):
    cell = {"resistance_mohm": 300, "rest_mv": -80, "reset_mv": -80, "threshold_mv": -38}
    run = small.played(tmp_path / "a", auto(), small.rig(cell=cell))
    assert -76.5 < decided(run, "raise held potential", "hold_mv")[-1] <= -60
    assert accuracy(run) == 1
    assert min(record.min_vm_mv for record in run.trials) > -120
    with pytest.raises(RigError, match="raise hold_mv"):
        small.played(tmp_path / "b", auto(auto={"hold_mv": -80}), small.rig(cell=cell))


def test_a_resumed_simulation_makes_the_same_decisions(tmp_path):
    drifting = small.rig(drift={"over_s": 60.0, "rest_mv": 4.0})
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "a", auto(), drifting, observer=small.StopAfter(18))
    resumed = small.played(tmp_path / "a", auto(), drifting, resume=True)
    small.assert_same_data(resumed, small.played(tmp_path / "b", auto(), drifting))


@pytest.mark.parametrize("name", small.EMULATED)
def test_it_calibrates_through_a_real_adapter(tmp_path, name):
    assert accuracy(small.played(tmp_path, auto(repeats=2), small.rig(name))) == 1
