import json
import tomllib

import numpy as np
import pytest
import tomli_w

from bioiface.base.errors import InputError
from bioiface.base.settings import validate
from bioiface.ephys.quality import QualityLimits, check_sweep
from bioiface.ephys.sweep import Sweep
from tests.support.traces import (
    RATE_HZ,
    lif_vm,
    noise,
    passive_vm,
    quantised,
    step_current,
    with_bells,
)

CLOCK_S = np.arange(20_000) / RATE_HZ
CURRENT_PA = step_current(1, 0.5, 1.5, 2) * 400 * np.sin(20 * np.pi * CLOCK_S - 2)
HEALTHY_MV = passive_vm(CURRENT_PA) + noise(20_000, 0.04)
DEFAULT, FOR_MODELS = QualityLimits(), QualityLimits.for_model_cells()


def verdicts(vm_mv, limits=DEFAULT, current_pa=CURRENT_PA, **options):
    options = {"baseline_s": (0, 0.5), "after_s": (1.5, 2), **options}
    findings = check_sweep(Sweep(vm_mv, RATE_HZ, current_pa), limits, **options)
    return {finding.check: finding.rejects for finding in findings}


def from_time(time_s):
    return time_s <= CLOCK_S


def test_a_healthy_sweep_has_no_finding():
    assert verdicts(HEALTHY_MV, reference_rest_mv=-69) == {}


@pytest.mark.parametrize(
    ("added_mv", "expected"),
    [
        (noise(20_000, 0.1, 1), {"fast_noise": False}),
        (np.sin(100 * np.pi * CLOCK_S), {"noise": False, "fast_noise": False}),
        (noise(20_000, 2, 1), {"noise": True, "fast_noise": False}),
        (2 * from_time(1), {"drift": False}),
        (10 * from_time(1), {"drift": True}),
        (-20 * from_time(1), {"drift": True}),
        (20 * np.maximum(1 - 2 * CLOCK_S, 0), {"drift": True}),
        (25, {"rest": False}),
        (50, {"rest": True}),
    ],
)
def test_a_fault_warns_and_a_worse_one_rejects(added_mv, expected):
    assert verdicts(HEALTHY_MV + added_mv) == expected
    assert verdicts(HEALTHY_MV + added_mv, FOR_MODELS) == {}


def test_a_lab_can_move_a_limit():
    vm_mv = HEALTHY_MV + noise(20_000, 1, 1)
    assert not verdicts(vm_mv)["noise"]
    assert verdicts(vm_mv, QualityLimits(noise_reject_mv=0.8))["noise"]


def test_rest_is_compared_with_the_reference():
    assert verdicts(HEALTHY_MV, reference_rest_mv=-77) == {"rest_shift": False}
    assert verdicts(HEALTHY_MV, reference_rest_mv=-58) == {"rest_shift": True}


@pytest.mark.parametrize(("size_mv", "tau_s"), [(-15, 0.1), (-12, 3), (8, 1)])
def test_what_firing_leaves_behind_does_not_reject(size_mv, tau_s):
    tail_mv = size_mv * from_time(1.45) * np.exp(-np.abs(CLOCK_S - 1.45) / tau_s)
    vm_mv = with_bells(HEALTHY_MV + tail_mv, RATE_HZ, [1.25, 1.35, 1.45])
    assert not any(verdicts(vm_mv).values())


@pytest.mark.parametrize("times_s", [[0.25], [0.0], [0.4999], np.arange(0.02, 0.5, 0.06)])
def test_a_spike_in_the_baseline_only_warns(times_s):
    lags_s = [CLOCK_S - time_s for time_s in times_s]
    dips_mv = np.min([-12 * (lag > 0) * np.exp(-np.abs(lag) / 0.05) for lag in lags_s], axis=0)
    found = verdicts(with_bells(HEALTHY_MV + dips_mv, RATE_HZ, times_s), reference_rest_mv=-70)
    assert "baseline_spikes" in found and "noise" not in found and not any(found.values())


@pytest.mark.parametrize("silence_s", [0.0, 0.001, 0.02, 0.1, 0.5])
@pytest.mark.parametrize("amplitude_pa", [-700, 190])
def test_vm_that_is_still_relaxing_is_not_drift(silence_s, amplitude_pa):
    current_pa = step_current(amplitude_pa, 0.5, 1.5, 1.5 + silence_s)
    vm_mv = passive_vm(current_pa, tau_ms=40) + noise(len(current_pa), 0.04)
    spans = {"baseline_s": (0.5 - silence_s, 0.5), "after_s": (1.5, 1.5 + silence_s)}
    assert verdicts(vm_mv, current_pa=current_pa, **spans) == {}


@pytest.mark.parametrize("limits", [DEFAULT, FOR_MODELS])
@pytest.mark.parametrize(
    "current_pa",
    [0 * CURRENT_PA, CURRENT_PA / 1000, 3 * CURRENT_PA]
    + [step_current(amplitude_pa, 0.5, 1.5, 2) for amplitude_pa in (-900, 150, 400)],
)
@pytest.mark.parametrize(("refractory", "reset_mv"), [(20, -70), (100, -80)])
def test_a_model_with_no_noise_is_neither_flat_nor_saturated(
    limits, current_pa, refractory, reset_mv
):
    vm_mv = quantised(lif_vm(current_pa, (30.0,) * 10, refractory, reset_mv)[0])
    assert verdicts(vm_mv, limits, current_pa) == {}
    assert verdicts(vm_mv, limits, None) == {}


@pytest.mark.parametrize("limits", [DEFAULT, FOR_MODELS])
def test_a_lost_signal_is_rejected(limits):
    frozen = HEALTHY_MV.copy()
    frozen[17_000:18_000] = frozen[17_000]
    assert verdicts(frozen, limits)["flat_line"]
    assert verdicts(np.full(20_000, -70.0), limits)["flat_line"]
    assert verdicts(np.zeros(20_000), limits, None)["flat_line"]
    assert verdicts(np.where(from_time(1.9), np.nan, HEALTHY_MV), limits) == {"samples": True}
    assert verdicts(np.zeros(0), limits, None) == {"samples": True}


def test_clipping_warns_and_long_clipping_rejects():
    assert verdicts(np.maximum(HEALTHY_MV, -92)) == {"saturation": False}
    assert verdicts(np.maximum(HEALTHY_MV, -80)) == {"saturation": True}
    railed = np.where(from_time(1) & ~from_time(1.03), 100.0, HEALTHY_MV)
    assert verdicts(railed, FOR_MODELS) == {"saturation": True}


def test_clipped_spikes_do_not_reject():
    vm_mv = with_bells(HEALTHY_MV, RATE_HZ, [0.8, 0.9, 1.0], 50, 4e-3)
    assert verdicts(np.minimum(vm_mv, 0)) == {"saturation": False}


@pytest.mark.parametrize("limits", [DEFAULT, FOR_MODELS])
def test_limits_survive_toml_and_json(limits):
    values = limits.model_dump()
    for copy in (tomllib.loads(tomli_w.dumps(values)), json.loads(json.dumps(values))):
        assert validate(QualityLimits, copy, "rig.toml") == limits


def test_a_misspelt_limit_is_named():
    with pytest.raises(InputError, match="Did you mean 'noise_reject_mv'"):
        validate(QualityLimits, {"noise_rejct_mv": 2}, "rig.toml")


@pytest.mark.parametrize("key", [key for key in QualityLimits.model_fields if key.endswith("_mv")])
def test_one_tight_limit_among_a_models_open_ones_still_counts(key):
    vm_mv = np.linspace(-70, -10, 10_000) + np.random.default_rng(0).normal(0, 1, 10_000)
    limits = QualityLimits.for_model_cells()
    spans = {"baseline_s": (0, 0.5), "after_s": (0.8, 1), "reference_rest_mv": -70.0}
    assert check_sweep(Sweep(vm_mv, 10_000), limits, **spans) == []
    tight = limits.model_copy(update={key: -80.0 if key[:6] in ("rest_w", "rest_r") else 0.01})
    (found,) = check_sweep(Sweep(vm_mv, 10_000), tight, **spans)
    assert key in found.message
