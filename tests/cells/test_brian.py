import os
import subprocess
import sys
import textwrap
import time

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioiface.base.errors import InputError
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.engines import brian
from bioiface.cells.engines.brian_setup import cache_folder
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.ephys.spikes import detect_spikes
from tests.support.cells import CELLS, MOVING, swinging_pa


@pytest.mark.parametrize("rate_hz", [4000, 10_000, 22_050.5, 50_000])
def test_lif_spike_times_are_the_analytic_ones(rate_hz):
    levels_pa = np.array([201.0, 300, 950, 300, 300])
    cells = [*[LifCell()] * 3, LifCell(refractory_ms=0), LifCell(reset_mv=-57, refractory_ms=1.23)]
    currents_pa = np.repeat(levels_pa[:, None], round(rate_hz), axis=1)
    trains = brian.spike_times(cells, currents_pa, rate_hz, range(5))
    traces = brian.simulate(cells, currents_pa, rate_hz, range(5))
    for cell, level_pa, train, vm_mv in zip(cells, levels_pa, trains, traces, strict=True):
        aim_mv = -70 + level_pa / 10
        first_s, later_s = (
            0.02 * np.log((aim_mv - start_mv) / (aim_mv + 50)) for start_mv in (-70, cell.reset_mv)
        )
        expected_s = np.arange(first_s, 1, later_s + cell.refractory_ms / 1000)
        # A fifth of a step at the end of 149 spikes.
        np.testing.assert_allclose(train, expected_s, rtol=0, atol=2e-5)
        peaks_s = detect_spikes(vm_mv, rate_hz)
        assert len(peaks_s) >= np.sum(train < 0.998)
        assert np.abs(peaks_s - train[: len(peaks_s)]).max() < 0.3e-3


def test_vm_is_sampled_before_its_current_acts():
    current_pa = np.r_[np.zeros(10), np.full(90, 100.0)]
    (vm_mv,) = brian.simulate([LifCell()], current_pa[None], 5000, [0])
    since_ms = np.maximum(np.arange(100) - 10, 0) * 0.2
    np.testing.assert_allclose(vm_mv, -60 - 10 * np.exp(-since_ms / 20), rtol=0, atol=1e-10)


def solved_spike_times_ms(c, current_pa, duration_ms):
    def slopes(_, y):
        v, w, fast, slow, follow = y
        theta = c.threshold_mv + fast + slow + follow
        upswing = c.slope_mv * np.exp(min((v - theta) / c.slope_mv, 20))
        aim = c.threshold_coupling * max(v - c.rest_mv - c.threshold_slack_mv, 0)
        return [
            (c.rest_mv - v + upswing + c.resistance_mohm * (current_pa - w) / 1000) / c.tau_ms,
            (c.adaptation_ns * (v - c.rest_mv) - w) / c.adaptation_tau_ms,
            -fast / c.threshold_decay_ms,
            -slow / c.threshold_slow_decay_ms,
            (aim - follow) / c.threshold_lag_ms,
        ]

    def spike(_, y):
        return y[0] - sum(y[2:]) - c.threshold_mv - 12 * c.slope_mv

    spike.terminal = True
    jumps = [0, c.adaptation_jump_pa, c.threshold_jump_mv, c.threshold_slow_jump_mv, 0]
    times_ms, y = [0.0], [c.rest_mv, 0, 0, 0, 0]
    while (
        run := solve_ivp(slopes, (times_ms[-1], duration_ms), y, events=spike, rtol=1e-7)
    ).status:
        times_ms.append(run.t[-1])
        y = [c.reset_mv, *(run.y[:, -1] + jumps)[1:]]
    return np.array(times_ms[1:])


@pytest.mark.parametrize(("rate_hz", "tolerance_ms"), [(10_000, 0.5), (50_000, 0.12)])
def test_adex_intervals_are_those_of_an_ode_solver(rate_hz, tolerance_ms):
    cells = [AdexCell(preset="naud-adapting"), AdexCell(preset="naud-rs"), AdexCell(**MOVING)]
    trains = brian.spike_times(cells, np.full((3, rate_hz // 4), 600.0), rate_hz, [0] * 3)
    for cell, train in zip(cells, trains, strict=True):
        expected_ms = solved_spike_times_ms(cell, 600, 250)[:6]
        intervals = [np.diff(times, prepend=0) for times in (1000 * train[:6], expected_ms)]
        np.testing.assert_allclose(*intervals, rtol=0, atol=tolerance_ms)


def test_a_trial_does_not_depend_on_its_batch(monkeypatch):
    currents_pa = np.outer(np.linspace(0.8, 1.2, len(CELLS)), swinging_pa(10_000))
    seeds = [5, 2**63 + 1, 0, 9, 9, 1]
    whole = brian.simulate(CELLS, currents_pa, 10_000, seeds)
    monkeypatch.setattr(brian, "MAX_STEPS_PER_GROUP", 5 * currents_pa.shape[1])
    backward = brian.simulate(CELLS[::-1], currents_pa[::-1], 10_000, seeds[::-1])
    assert np.array_equal(whole, backward[::-1])
    shorter = brian.simulate(CELLS[4:5], currents_pa[4:5, :777], 10_000, seeds[4:5])
    assert np.array_equal(shorter[0], whole[4, :777])


def test_code_is_compiled_once():
    brian.simulate([LifCell()], np.zeros((1, 5)), 10_000, [0])
    from brian2.codegen.runtime.cython_rt.extension_manager import cython_extension_manager

    modules = set(cython_extension_manager._code_cache)
    brian.simulate(CELLS, np.zeros((len(CELLS), 33)), 4000, range(len(CELLS)))
    assert set(cython_extension_manager._code_cache) == modules


def test_bad_and_empty_currents():
    with pytest.raises(InputError, match="NaN"):
        brian.simulate([LifCell()], np.array([[0, np.nan]]), 10_000, [0])
    with pytest.raises(InputError, match="one seed"):
        brian.simulate([LifCell()], np.zeros((2, 5)), 10_000, [0])
    assert brian.simulate([LifCell()], np.zeros((1, 0)), 10_000, [0]).shape == (1, 0)


SIMULATE = """
import numpy as np
from bioiface.cells.engines import brian
from bioiface.cells.integrate_and_fire import AdexCell
def simulate(samples):
    cells, currents_pa = [AdexCell(noise_pa=9)] * 2, np.full((2, samples), 700.0)
    return brian.simulate(cells, currents_pa, 1e4, [1, 2], 0.03, 1 / 32)
"""


def start(folder, script, **environment):
    (folder / "temp").mkdir(exist_ok=True)
    path = folder / "script.py"
    path.write_text(SIMULATE + textwrap.dedent(script), encoding="utf-8")
    environment = {**os.environ, "TMPDIR": str(folder / "temp"), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, path], cwd=folder, env=environment, **pipes)


def stepped():
    return SteppedCell(AdexCell(noise_pa=9), 1e4, 2).step(np.full(500, 700.0))


@pytest.mark.skipif(sys.platform == "win32", reason="CC does not choose the compiler there")
def test_with_no_compiler_it_warns_once_and_leaves_no_trace(tmp_path):
    script = """
        import signal, sys, threading
        before = signal.getsignal(signal.SIGINT)
        thread = threading.Thread(target=simulate, args=(1,))
        thread.start(), thread.join()
        np.save("vm.npy", simulate(500))
        assert signal.getsignal(signal.SIGINT) is before and sys.excepthook is sys.__excepthook__
    """
    cache = str(tmp_path / "cache")
    process = start(tmp_path, script, CC="false", CXX="false", CYTHON_CACHE_DIR=cache)
    out, errors = process.communicate()
    assert (process.returncode, out, len(errors.splitlines())) == (0, "", 1), errors
    assert "compiler" in errors and "slower" in errors
    np.testing.assert_allclose(np.load(tmp_path / "vm.npy")[1], stepped(), rtol=0, atol=1e-9)
    assert not list((tmp_path / "temp").iterdir())


def test_a_kill_while_compiling_does_not_poison_the_cache(tmp_path):
    brian.simulate([LifCell()], np.zeros((1, 5)), 10_000, [0])
    good = [
        path for path in (cache_folder() / "modules").glob("*") if path.suffix in (".so", ".pyd")
    ]
    if not good:
        pytest.skip("needs a C++ compiler")
    modules = tmp_path / "cache" / "bioiface" / "modules"
    script, cache = 'np.save("vm.npy", simulate(500))', str(tmp_path / "cache")
    with start(tmp_path, script, CYTHON_CACHE_DIR=cache) as process:
        while process.poll() is None and not list(modules.glob("*.pyx")):
            time.sleep(0.01)
        process.kill()
    # What a linker leaves when it is killed.
    for path in good:
        (modules / path.name).write_bytes(path.read_bytes()[:5000])
    process = start(tmp_path, script, CYTHON_CACHE_DIR=cache)
    assert process.communicate() == ("", "")
    np.testing.assert_allclose(np.load(tmp_path / "vm.npy")[1], stepped(), rtol=0, atol=1e-9)


def test_ctrl_c_in_mid_run_raises(tmp_path):
    script = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        simulate(1)
        from brian2.groups.group import CodeRunner
        run, calls = CodeRunner.run, iter(range(1000))
        CodeRunner.run = lambda self: signal.raise_signal(2) if next(calls) == 50 else run(self)
        try:
            simulate(500)
        except KeyboardInterrupt:
            CodeRunner.run = run
            np.save("vm.npy", simulate(500))
    """
    assert start(tmp_path, script).communicate()[0] == ""
    np.testing.assert_allclose(np.load(tmp_path / "vm.npy")[1], stepped(), rtol=0, atol=1e-9)
