import os
import threading

import numpy as np
import pytest
import tomli_w

import bioiface
from bioiface.base.errors import InputError
from bioiface.cells.electrode import SteppedCell, recorded
from bioiface.cells.equations import read_model
from bioiface.ephys.spikes import detect_spikes
from bioiface.rig.settings import load_rig
from tests.support import small
from tests.support.cells import swinging_pa

LEAK = "dv/dt = (EL - v + R * I) / tau : volt"


def cell(name="brian2-lif", **keys):
    return small.rig(name, cell=keys).cell


@pytest.mark.parametrize("name", ["lif", "adex"])
def test_brian2_and_the_fast_engine_agree(name):
    currents_pa = np.outer([0.2, 1, 1.5], swinging_pa(10_000, 0.3))
    ours, theirs = (
        list(recorded(load_rig(rig).cell, currents_pa, 10_000, [1, 2, 3]))
        for rig in (name, f"brian2-{name}")
    )
    # Under threshold, where the same noise must give the same trace.
    np.testing.assert_allclose(ours[0], theirs[0], atol=0.07)
    for pair in zip(ours[1:], theirs[1:], strict=True):
        trains_s = [detect_spikes(vm_mv, 10_000) for vm_mv in pair]
        # brian2 resets at the end of a step, which adds up along a train.
        assert len(trains_s[0]) == len(trains_s[1]) >= 4
        np.testing.assert_allclose(trains_s[0][:4], trains_s[1][:4], atol=5e-4)


def test_a_sweep_is_the_same_alone_in_blocks_and_with_others():
    model, current_pa = cell(), np.full(300, 900.0)
    whole_mv = list(recorded(model, [current_pa[:99] / 2, current_pa], 10_000, [1, 2]))[1]
    stepped = SteppedCell(model, 10_000, 2)
    blocks = [stepped.step(block) for block in np.split(current_pa, range(0, 300, 7))]
    assert np.array_equal(np.concatenate(blocks), whole_mv) and whole_mv.max() > 30


def test_a_finished_sweep_leaves_no_thread():
    model, before = cell(), set(threading.enumerate())
    stepper = model.stepper(10_000, 0)
    (thread,) = set(threading.enumerate()) - before
    del stepper
    thread.join(20)
    assert not thread.is_alive()


def test_hodgkin_huxley_equations_fire_as_the_published_cell():
    equations = """
        dv/dt = (gL*(EL - v) + gNa*m**3*h*(50*mV - v)  # over two lines
                 + gK*n**4*(-100*mV - v) + I) / C : volt
        u = (v + 55*mV) / mV : 1
        dm/dt = (1.28/exprel((13 - u)/4)*(1 - m) - 1.4/exprel((u - 40)/5)*m) / ms : 1
        dh/dt = (0.128*exp((17 - u)/18)*(1 - h) - 4/(1 + exp((40 - u)/5))*h) / ms : 1
        dn/dt = (0.16/exprel((15 - u)/5)*(1 - n) - 0.5*exp((10 - u)/40)*n) / ms : 1
        I : amp
    """
    sizes = {"C": "141.03 pF", "gL": "0.15*C/ms", "gNa": "50*C/ms", "gK": "10*C/ms"}
    table = {"model": "brian2", "equations": equations, "method": "rk2", "step_ms": 0.02}
    table |= {"parameters": sizes | {"EL": "-70*mV"}, "initial": {"v": "EL", "h": 1}}
    model = load_rig({"kind": "simulated", "cell": table}).cell
    vm_mv = model.stepper(50_000, 0).step(np.full(2000, 500.0))
    crossings_ms = np.flatnonzero((vm_mv[1:] > 0) & (vm_mv[:-1] <= 0)) / 50
    np.testing.assert_allclose(crossings_ms, [17.023, 37.195], atol=0.15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equations": "\n# leak\ndv/dt = (EL - v + R * I / tau : volt"}, "line 3.*brackets"),
        ({"equations": "dv/dt = EL - v + R * I : volt"}, "line 1.*in volt, and dv/dt needs"),
        ({"equations": "dv/dt = (EL - v + I) / tau : volt"}, "line 1.*volt and amp"),
        ({"equations": f"{LEAK}\ndw/dt = exp(v) / tau : 1"}, "line 2.*units"),
        ({"equations": f"dw/dt = -w / tau\n{LEAK}"}, "line 1.*no unit"),
        ({"equations": LEAK.replace("volt", "mV")}, "line 1.*base unit"),
        ({"equations": LEAK.replace("tau", "tau_m")}, "line 1.*'tau_m' is not defined.*'tau'"),
        ({"equations": LEAK.replace("volt", "1 volt")}, "line 1.*not an expression"),
        ({"equations": f"{LEAK} (linked)"}, "line 1.*only flag"),
        ({"equations": f"{LEAK}\n{LEAK}"}, "line 2.*twice"),
        ({"equations": f"{LEAK}\nx = y : 1\ny = x : 1"}, "line 2.*itself"),
        ({"equations": f"{LEAK}\nx = v^2 : volt"}, r"line 2.*\*\*"),
        ({"equations": f"{LEAK}\nx = 9**9**9**9 : 1"}, "line 2.*computed"),
        ({"equations": f"{LEAK}\nx = exp() : 1"}, "line 2.*computed"),
        ({"equations": f"{LEAK}\ndx/dt = xi / sqrt(ms) : 1"}, "line 2.*noise_pa"),
        ({"equations": "dv/dt = (EL - v) / tau : volt"}, "none uses I"),
        ({"equations": "du/dt = (EL - u + R * I) / tau : volt"}, "must be v"),
        ({"equations": f"{LEAK}\ndx/dt = x**2 / tau : 1"}, 'method = "exact"'),
        (
            {"equations": f"{LEAK}\ndx/dt = (1 + x**2) / ms : 1", "method": "euler"},
            "line 2.*x blew up",
        ),
        ({"parameters": {"tau": "-1 ms"}, "threshold": "v > 1*Mvolt"}, "line 1.*v blew up"),
        ({"parameters": {"tau": 20}}, "line 1.*needs"),
        ({"parameters": {"tau": "20 mss"}}, "parameters.tau.*'ms'"),
        ({"parameters": {"mV": 1}}, "parameters.mV.*brian2's own"),
        ({"initial": {"v": -70}}, "initial.v.*no unit, and v needs volt"),
        ({"initial": {"v": "-70 volt"}}, "initial.v.*in mV"),
        ({"initial": {"w": 0}}, "initial.w.*state variables: v"),
        ({"threshold": "v"}, "threshold.*condition"),
        ({"threshold": "v > -50"}, "threshold.*units"),
        ({"reset": "v = Vr\nEL += 1*mV"}, "reset, line 2.*state variables"),
        ({"reset": "v = 65*mV"}, "reset.*v = 65.*past the threshold"),
        ({"reset": "v = -Vr", "equations": LEAK, "refractory_ms": 0}, "reset.*past the threshold"),
    ],
)
def test_a_fault_is_refused_with_its_line(keys, message):
    with pytest.raises(InputError, match=message):
        cell(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"reset": "v = 30*mV", "equations": LEAK, "refractory_ms": 50},
        {"reset": "v = 30*mV; v -= 100*mV"},
    ],
)
def test_a_reset_past_the_threshold_that_comes_down_again_is_played(keys):
    vm_mv = cell(**keys).stepper(10_000, 0).step(np.repeat([400.0, 0], [500, 1500]))
    assert vm_mv.max() > 0 and vm_mv[-1] < -60


def test_a_parameter_is_read_as_a_paper_prints_it():
    given = {"EL": "-70mV", "R": "1e2 MΩ", "tau": "2e4µs", "k": "1e-3", "n": 1.5e20}
    found = read_model(LEAK, None, None, given, {"v": "EL"}).parameters
    assert list(map(float, found.values())) == pytest.approx([-0.07, 1e8, 0.02, 1e-3, 1.5e20])


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "exp(open('{}', 'w'))",
        "exp(x=open('{}', 'w'))",
        "[open('{}', 'w') for _ in (1,)]",
        "mV.__class__",
        "(v := 1)",
        "rand()",
    ],
)
def test_no_key_can_run_code(tmp_path, code):
    code = code.format((tmp_path / "ran").as_posix())
    for keys in (
        {"equations": f"{LEAK}\nx = {code} : 1"},
        {"equations": f"{LEAK}\nx : {code}"},
        {"threshold": code},
        {"reset": f"v = Vr; {code}"},
        {"reset": f"v = {code}"},
        {"parameters": {"R": code}},
        {"parameters": {code: 1}},
        {"initial": {"v": code}},
    ):
        with pytest.raises(InputError, match=r"not allowed|write|only flag|no plain|not an exp"):
            cell(**keys)
    assert not list(tmp_path.iterdir())


def test_the_main_job_decodes_on_brian2_with_no_compiler_and_leaves_no_files(tmp_path, cli):
    (tmp_path / "temp").mkdir()
    (tmp_path / "p.toml").write_text(tomli_w.dumps(small.protocol_values()))
    environment = os.environ | {"CC": "false", "CXX": "false", "TMPDIR": str(tmp_path / "temp")}
    done = cli(
        "run", "p.toml", "--rig", "brian2-adex", "--out", "run", cwd=tmp_path, env=environment
    )
    assert "WARNING" not in done.stderr and not list((tmp_path / "temp").iterdir())
    fast = small.played(tmp_path / "fast", settings=small.rig("adex"))
    scores = [
        bioiface.score(run).to_json()["overall"]["accuracy"] for run in (tmp_path / "run", fast)
    ]
    assert scores[0] == scores[1] > 0


def test_a_cell_that_blows_up_only_when_driven_ends_the_run_with_its_line(tmp_path):
    rig = small.rig_values("brian2-adex")
    del rig["cell"]["reset"]
    with pytest.raises(InputError, match=r"line 1.*v blew up"):
        bioiface.run(small.protocol_values(), rig, tmp_path / "run")


def test_an_emulator_refuses_it():
    with pytest.raises(InputError, match="too slow"):
        small.rig("ni-emulated", emulator={"cell": cell()})


@pytest.mark.slow
class TestContract(bioiface.RigContract):
    rig = small.rig_values("brian2-lif", cell={"noise_pa": 0})
    rig |= {"rate_hz": 2000.0, "cell": rig["cell"] | {"step_ms": 0.5}}
