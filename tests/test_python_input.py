"""Every public call takes what a scientist has in hand, or refuses it with the cause."""

import inspect
import json
from importlib import metadata
from pathlib import Path

import neo
import numpy as np
import pandas
import pytest
import quantities as pq

import bioiface
from bioiface import InputError
from bioiface.rig.controller import ask
from tests.support.made_runs import SMALL_MEMORY, decoder, make_run

RATE_HZ = 10_000
VM_MV = -65 + 95 * np.exp(-(((np.arange(5000) / RATE_HZ - 0.25) / 0.0006) ** 2))
TINY = SMALL_MEMORY | {"repeats": 1, "scales_pa": [8], "memory": {"items": 2, "delay_s": 0.2}}
FUNCTIONS = [name for name in bioiface.__all__ if name.islower() and name != "register"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return bioiface.Run(str(make_run(tmp_path_factory.mktemp("runs") / "a & b", repeats=1)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_argument_of_each_function_refuses_a_stranger(name, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(bioiface, name)
    usable = {"protocol": TINY, "rig": "lif", "run": run, "runs": run, "trial": 1, "nodes": 8}
    usable |= {"vm_mv": VM_MV, "rate_hz": RATE_HZ, "rng": 1, "cluster": [0], "patches": [[0]]}
    usable |= {"states": [1j, 1], "target": [1j, 1]}
    parameters = inspect.signature(function).parameters
    needed = {key: usable.get(key, "x") for key, p in parameters.items() if p.default is p.empty}
    for key in parameters.keys() - {"controller"}:
        with pytest.raises(InputError, match="patch" if key == "cluster" else key):
            function(**{key: object()}, **{k: v for k, v in needed.items() if k != key})
    assert not list(tmp_path.iterdir())


def signal(values, unit):
    return neo.AnalogSignal(values, units=unit, sampling_rate=10 * pq.kHz)


@pytest.mark.parametrize(
    ("vm", "rate"),
    [
        (VM_MV.tolist(), np.int64(RATE_HZ)),
        (VM_MV[:, None], np.float32(RATE_HZ)),
        (VM_MV[None], np.array(RATE_HZ)),
        (VM_MV.astype(np.int16), RATE_HZ),
        (pandas.Series(VM_MV, index=np.arange(5000) + 7), RATE_HZ),
        (np.ma.masked_greater(np.append(VM_MV, [-65, 1e9, -65]), 1e6), RATE_HZ),
        (VM_MV / 1000 * pq.V, 10 * pq.kHz),
        (signal(VM_MV * 1000, "uV"), RATE_HZ),
    ],
)
def test_a_trace_in_any_form_gives_its_spike(vm, rate):
    assert bioiface.detect_spikes(vm, rate) == pytest.approx([0.25], abs=1.1e-4)


@pytest.mark.parametrize(
    ("vm", "rate", "cause"),
    [
        (VM_MV / 1000, RATE_HZ, "volts"),
        (VM_MV * 1000, RATE_HZ, "µV"),
        (np.stack([VM_MV, VM_MV]), RATE_HZ, "one sweep"),
        ([[1, 2], [3]], RATE_HZ, "differ in length"),
        (VM_MV, 10, "samples per second"),
        (VM_MV, np.nan, "samples per second"),
        (VM_MV, 0.1 * pq.ms, "its unit is ms"),
        (signal(VM_MV, "pA"), RATE_HZ, "its unit is pA"),
        (signal(VM_MV, "mV"), 20_000, "sampled at 10000 Hz"),
    ],
)
def test_a_trace_that_would_give_wrong_spikes_is_refused(vm, rate, cause):
    with pytest.raises(InputError, match=cause):
        bioiface.detect_spikes(vm, rate)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_runs_own_signals_make_a_sweep(run, lazy):
    vm, current = run.to_neo(lazy).segments[0].analogsignals
    sweep = bioiface.Sweep(vm, vm.sampling_rate, current)
    assert sweep.rate_hz == run.header.rate_hz
    np.testing.assert_array_equal(sweep.vm_mv, run.sweep(np.int64(1)).vm_mv)


@pytest.mark.parametrize(
    "scales",
    [
        np.linspace(4, 10, 3),
        (4, 7, 10),
        range(4, 11, 3),
        pandas.Series([4, 7, 10]),
        [np.int8(4), 7, 10],
        [0.004, 0.007, 0.01] * pq.nA,
    ],
)
def test_settings_take_numpy_and_quantities(scales):
    memory = {"delay_s": 250 * pq.ms, "cues": np.array([2]), "apply_cue": np.True_}
    given = {"task": np.str_("memory"), "scales_pa": scales, "memory": memory}
    expected = {"scales_pa": [4, 7, 10], "memory": {"delay_s": 0.25, "cues": [2]}, "seed": 3}
    found = bioiface.load_protocol(given, seed=np.int64(3))
    assert found == bioiface.load_protocol({"task": "memory", **expected})
    json.dumps(found.model_dump())


def test_brian2s_quantities_are_not_taken_for_bare_si_values():
    from brian2 import ms, mV, pA

    assert bioiface.load_protocol(TINY | {"floor_pa": -50 * pA}).floor_pa == pytest.approx(-50)
    assert bioiface.detect_spikes(VM_MV * mV, 1 / (0.1 * ms)) == pytest.approx([0.25])


def test_a_quantity_of_the_wrong_kind_is_refused():
    with pytest.raises(InputError, match="floor_pa: its unit is mV"):
        bioiface.load_protocol(TINY | {"floor_pa": -50 * pq.mV})


def test_text_is_no_answer_to_a_question_of_safety():
    with pytest.raises(InputError, match="yes = 'no'"):
        bioiface.run(TINY, yes="no")


def test_states_and_patches():
    phases = np.array([0, 0, 0, np.pi])
    states = np.exp(1j * phases)
    patches = [slice(0, 2), range(2, 4), (0, 1), np.array([False, False, True, True])]
    assert bioiface.order_parameter(list(states), patches) == pytest.approx([1, 0, 1, 0])
    assert bioiface.similarity(np.ones(4), [states, np.ones(4)]) == pytest.approx([0.5, 1])
    assert np.angle(bioiface.chimera(np.int64(6), range(3), 1, 90 * pq.deg)[:3]) == pytest.approx(
        np.pi / 2
    )
    for call, cause in [
        (lambda: bioiface.order_parameter(phases, patches), "np.exp"),
        (lambda: bioiface.similarity(phases, states), "np.exp"),
        (lambda: bioiface.similarity(states[:3], states), "shape"),
        (lambda: bioiface.order_parameter(states, [slice(2, 9)]), "4 nodes"),
        (lambda: bioiface.order_parameter(states, [0, 1]), "4 nodes"),
        (lambda: bioiface.order_parameter(states, slice(0, 2)), "a list"),
        (lambda: bioiface.chimera(6, [6], 1), "6 nodes"),
        (lambda: bioiface.MessageKey.generate(-1), "from 0 up"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_network_takes_times_in_any_unit():
    network, state = bioiface.Network(np.int64(8), frequency_hz=0.01 * pq.kHz), np.arange(8)
    expected = bioiface.Network(8).evolve(state, [0.25])
    assert network.evolve(tuple(state), [250] * pq.ms) == pytest.approx(expected)
    with pytest.raises(InputError, match="times_s: complex"):
        network.evolve(state, 1j)


def test_a_plan_from_a_name(run):
    assert bioiface.Plan("memory").trials == bioiface.Plan(bioiface.load_protocol("memory")).trials
    plan = bioiface.Plan(TINY)
    expected = plan.current_pa(plan.trials[1], 2000)
    np.testing.assert_array_equal(plan.current_pa(np.int64(2), 2 * pq.kHz), expected)
    assert len(run.plan.current_pa(run.trials[0], 2000)) == 10_500
    for call, cause in [
        (lambda: plan.current_pa(0, 2000), "count from 1"),
        (lambda: plan.current_pa(1, 20), "samples per second"),
        (lambda: plan.design(2, 1), "condition"),
        (lambda: plan.design(0, 0), "repeat"),
        (lambda: plan.states(0, 1, [np.nan]), "finite"),
        (lambda: plan.states(0, 1, [1], episode=1), "episode"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_labs_slots_may_hold_numpy_values():
    window = bioiface.Window(np.float32(0.5), 750 * pq.ms, np.int64(1), np.True_)
    slot = bioiface.Slot(np.int64(1), windows=[window])
    assert repr(slot) == repr(bioiface.Slot(1, windows=(bioiface.Window(0.5, 0.75, 1, True),)))


def test_clampex_takes_a_rig_as_a_dict(tmp_path):
    rig = {"kind": "clampex", "rate_hz": np.int64(5000)}
    assert bioiface.export_clampex(TINY, str(tmp_path / "a"), rig=rig).layout.rate_hz == 5000


def test_paths_as_text_and_in_arrays(run, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(run.path.parent))
    for given in (f"~/{run.path.name}", np.array([str(run.path)]), run.path.parent.iterdir()):
        assert bioiface.score(given).runs[0].run.path == Path(run.path)


def test_a_run_as_tables(run, tmp_path):
    trials, spikes = run.to_dataframe(), run.to_dataframe("spikes")
    assert trials.trial.tolist() == list(range(1, 17)) and trials.correct.all()
    assert spikes.time_s.tolist() == [t for record in run.trials for t in record.spike_times_s]
    silent = make_run(tmp_path / "silent", decoder(99), repeats=1)
    assert list(bioiface.to_dataframe(silent, "spikes").columns) == list(spikes.columns)
    both = bioiface.to_dataframe({"wt": run, "ko": silent}, "sets")
    assert both.groupby("group").correct.sum().to_dict() == {"wt": 4, "ko": 0}
    assert "a &amp; b" in run._repr_html_()


def test_the_version():
    assert bioiface.__version__ == metadata.version("bioiface")


def test_currents_that_a_lab_makes_keep_their_unit():
    class InNanoamperes(bioiface.Task):
        task: str = "in-nanoamperes"

        def timeline(self):
            return bioiface.Timeline(0, (), (), stop_s=0.1, duration_s=0.1)

        def slots(self, condition):
            return [bioiface.Slot(1)]

        def waveforms(self, design, condition, rate_hz):
            return [np.array([0.2] * 99 + [0]) * pq.nA]

        def respond(self, vm_mv):
            return np.full(len(vm_mv), 0.2) * pq.nA

    assert bioiface.Plan(InNanoamperes()).current_pa(1, 1000).tolist() == [200] * 99 + [0]
    assert ask(InNanoamperes(), np.zeros(2)).tolist() == [200, 200]
    assert bioiface.Stimulus([0.2, 0] * pq.nA).current_pa.tolist() == [200, 0]
