"""The cost of the detector and the quality checks on a run's worth of Vm, beside scipy's peaks.

python -m benchmarks.spike_speed
"""

import time
from collections.abc import Callable

import numpy as np
from scipy.signal import find_peaks

from bioiface.cli.output import print_table
from bioiface.ephys.quality import QualityLimits, check_sweep
from bioiface.ephys.spikes import detect_spikes
from bioiface.ephys.sweep import Sweep
from tests.support.traces import RATE_HZ, lif_vm, noise, quantised, step_current

TRIALS, TRIAL_S = 768, 4.75


def main() -> None:
    on = step_current(1, 0.5, TRIAL_S - 0.5, TRIAL_S)
    current_pa = 700 * on * np.sin(20 * np.pi * np.arange(len(on)) / RATE_HZ)
    vm_mv, peaks = lif_vm(current_pa, (0.0, 35.0, 30.0, 15.0, -5.0, -30.0, -55.0))
    sweep = Sweep(quantised(vm_mv + noise(len(vm_mv), 0.03)), RATE_HZ, current_pa)
    limits, after_s = QualityLimits(), (TRIAL_S - 0.5, TRIAL_S)
    jobs: dict[str, Callable[[], object]] = {
        "scipy find_peaks": lambda: find_peaks(sweep.vm_mv, height=-40, prominence=18, wlen=400),
        "detect_spikes": lambda: detect_spikes(sweep.vm_mv, RATE_HZ),
        "check_sweep": lambda: check_sweep(sweep, limits, baseline_s=(0, 0.5), after_s=after_s),
    }
    costs_s = {}
    for name, job in jobs.items():
        start_s = time.process_time()
        for _ in range(TRIALS):
            job()
        costs_s[name] = time.process_time() - start_s
    print(f"{TRIALS * len(vm_mv):,} samples, {TRIALS * len(peaks):,} spikes")
    scipy_s = costs_s["scipy find_peaks"]
    rows = [[name, f"{cost_s:.2f}", f"{cost_s / scipy_s:.1f}"] for name, cost_s in costs_s.items()]
    print_table(["job", "CPU (s)", "times scipy"], rows)


if __name__ == "__main__":
    main()
