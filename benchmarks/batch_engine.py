"""The batch engine's throughput beside brian2's C++ standalone mode, on the same work.

brian2 gets every advantage that it offers: one group, one shared waveform, Euler steps, counts
and no spike times, -O3 -ffast-math -march=native, and by default single precision. Only its run
loop is timed. The batch engine is timed for its whole call. Each figure is the best of three.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.engines.brian_setup import load_brian2
from bioiface.cells.engines.scheme import SPIKE_AT_SLOPES, columns_of, grid_for
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.cells.population import draw_cells
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

RATE_HZ = 20_000
CELLS, SCALES_PA = 200, np.geomspace(1, 20, 32)
REQUIRED = {"AdEx": 22, "AdEx, noise": 8, "LIF": 8}
TEMPLATES: dict[str, LifCell | AdexCell] = {
    "AdEx": AdexCell(preset="naud-adapting"),
    "AdEx, noise": AdexCell(preset="naud-adapting", noise_pa=10),
    "LIF": LifCell(),
}
_LIF = "dv/dt = (rest - v + r * current) / tau : 1 (unless refractory)"
_ADEX = """
dv/dt = (rest - v + slope * exp((v - theta) / slope) + r * (current - w)) / tau : 1
dw/dt = (a * (v - rest) - w) / tau_w : 1
"""
_KEYS = {
    "rest": "rest_mv",
    "theta": "threshold_mv",
    "v_reset": "reset_mv",
    "slope": "slope_mv",
    "a": "adaptation_ns",
    "b": "adaptation_jump_pa",
}


def by_brian2(
    cells: Sequence[LifCell | AdexCell], waveform: Floats, threads: int, precision: str
) -> tuple[float, Ints]:
    b2, grid, template = load_brian2(), grid_for(RATE_HZ), cells[0]
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.device.reinit()
    b2.device.activate(build_on_run=False)
    b2.prefs.core.default_float_dtype = getattr(np, precision)
    b2.prefs.devices.cpp_standalone.openmp_threads = threads if threads > 1 else 0
    b2.defaultclock.dt = grid.step_ms * b2.ms
    is_adex = template.model == "adex"
    model = [_ADEX if is_adex else _LIF, "tau : second (constant)", "tau_w : second (constant)"]
    model += [f"{name} : 1 (constant)" for name in (*_KEYS, "r", "scale", "cut")]
    model += ["noise : 1", f"current = scale * wave(t){' + noise' * (template.noise_pa > 0)} : 1"]
    group = b2.NeuronGroup(
        len(cells) * len(SCALES_PA),
        "\n".join(model),
        threshold="v > cut",
        reset="v = v_reset" + "; w += b" * is_adex,
        refractory=not is_adex and template.refractory_ms * b2.ms,
        method="euler",
        namespace={"wave": b2.TimedArray(waveform, dt=b2.defaultclock.dt)},
    )
    columns = {key: np.repeat(values, len(SCALES_PA)) for key, values in columns_of(cells).items()}
    group.set_states({name: columns[key] for name, key in _KEYS.items()})
    group.v, group.r = columns["rest_mv"], columns["resistance_mohm"] / 1000
    group.tau, group.tau_w = columns["tau_ms"] * b2.ms, columns["adaptation_tau_ms"] * b2.ms
    group.cut = columns["threshold_mv"] + SPIKE_AT_SLOPES * columns["slope_mv"]
    group.scale = np.tile(SCALES_PA, len(cells))
    if template.noise_pa:
        group.run_regularly(
            f"noise = {grid.noise_kept} * noise + {grid.noise_new * template.noise_pa} * randn()",
            dt=grid.steps_per_noise * b2.defaultclock.dt,
        )
    monitor = b2.SpikeMonitor(group, record=False)
    b2.Network(group, monitor).run(len(waveform) * b2.defaultclock.dt, namespace={})
    with tempfile.TemporaryDirectory() as folder:
        b2.device.build(directory=folder, run=False, with_output=False)
        spent_s = []
        for _ in range(3):
            b2.device.run(with_output=False)
            spent_s.append(b2.device._last_run_time)
        return min(spent_s), np.array(monitor.count)


def by_batch(
    cells: Sequence[LifCell | AdexCell], waveform: Floats, threads: int
) -> tuple[float, Ints]:
    # As brian2 does: processor time on one thread, and the wall clock on more.
    clock = time.process_time if threads == 1 else time.perf_counter
    seeds = np.arange(len(cells) * len(SCALES_PA)).reshape(len(cells), -1)

    def play(rows: Ints) -> Ints:
        some, span = [cells[row] for row in rows], [0, len(waveform)]
        return simulate_batch(
            some, SCALES_PA, [waveform], RATE_HZ, windows=span, seeds=seeds[rows]
        ).counts.ravel()

    spent_s = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(4):  # The first call loads the compiled code.
            start_s = clock()
            counts = list(pool.map(play, np.array_split(np.arange(len(cells)), threads)))
            spent_s.append(clock() - start_s)
    return min(spent_s[1:]), np.concatenate(counts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    np.seterr(over="ignore")  # brian2 compares its single-precision states with 1e50.
    plan = Plan(load_protocol("memory"))
    cued = slice(*(round(s * RATE_HZ) for s in (plan.timeline.inputs_s[0], plan.timeline.stop_s)))
    waveform = plan.waveforms(0, 1, RATE_HZ)[0, cued].astype(float)
    steps = CELLS * len(SCALES_PA) * len(waveform)
    print(f"{CELLS * len(SCALES_PA):,} trials of {len(waveform):,} steps, {vars(options)}")
    ratios = []
    for name, template in TEMPLATES.items():
        cells = draw_cells(template, CELLS, seed=1)
        theirs_s, their_counts = by_brian2(cells, waveform, options.threads, options.precision)
        ours_s, our_counts = by_batch(cells, waveform, options.threads)
        np.testing.assert_allclose(our_counts.sum(), their_counts.sum(), rtol=0.01)
        ratios.append(theirs_s / ours_s)
        print(
            f"{name}: brian2 {theirs_s:.2f} s, batch {ours_s:.3f} s "
            f"({ours_s / steps * 1e9:.2f} ns a step): {ratios[-1]:.1f} times the throughput. "
            f"Spikes: {their_counts.sum():,} and {our_counts.sum():,}."
        )
    return int(any(np.less(ratios, list(REQUIRED.values()))))


if __name__ == "__main__":
    sys.exit(main())
