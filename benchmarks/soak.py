"""Plays sweeps on an emulated rig for 10 minutes, and looks for lost samples and growing memory.

The current jumps at random on every sample and keeps a noiseless cell under threshold. Each step
of Vm must match the passive response to its own sample, so one lost sample spoils the rest.

    python -m benchmarks.soak ni-emulated
"""

import argparse
import time

import numpy as np
import psutil

from benchmarks.emulated import emulated_rig
from bioiface.base.arrays import Floats
from bioiface.base.errors import SweepLostError
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.rig.adapter import Stimulus
from bioiface.rig.open_rig import open_rig

# Fast, so that one sample of current moves Vm far more than the electrode's noise does.
CELL = LifCell(resistance_mohm=100, tau_ms=0.5, threshold_mv=-15)
JUMP_PA = 400.0
SWEEP_S = 10.0
WARM_UP_SWEEPS = 2


def wrong_samples(current_pa: Floats, vm_mv: Floats, rate_hz: float) -> int:
    """How many steps of Vm are off by more than the response to JUMP_PA."""
    share = 1 - np.exp(-1000 / rate_hz / CELL.tau_ms)
    mv_per_pa = CELL.resistance_mohm / 1000
    expected_mv = share * (CELL.rest_mv + current_pa[:-1] * mv_per_pa - vm_mv[:-1])
    return int((np.abs(np.diff(vm_mv) - expected_mv) > share * JUMP_PA * mv_per_pa).sum())


def memory_mb() -> tuple[float, float]:
    """Resident memory of this process, and of its helpers."""
    process = psutil.Process()
    helpers = sum(child.memory_info().rss for child in process.children(recursive=True))
    return process.memory_info().rss / 1e6, helpers / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rig", help="an emulated rig")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--rate", type=float, default=20_000, help="in Hz")
    options = parser.parse_args()

    random = np.random.default_rng(0)
    sweeps = max(1, round(options.minutes * 60 / SWEEP_S))
    settings = emulated_rig(options.rig, options.rate, clock="real", cell=CELL.model_dump())
    lost = wrong = received = caught = 0
    memory = []
    with open_rig(settings) as rig:
        samples, started = round(SWEEP_S * rig.rate_hz), time.perf_counter()
        for _ in range(sweeps):
            current_pa = np.append(random.choice([-JUMP_PA, JUMP_PA], samples - 1), 0)
            try:
                vm_mv = rig.play(Stimulus(current_pa)).sweep.vm_mv
            except SweepLostError as error:
                print(f"lost a sweep: {error}")
                lost += 1
            else:
                received += len(vm_mv)
                wrong += wrong_samples(current_pa, vm_mv, rig.rate_hz)
                slipped_mv = np.delete(vm_mv, samples // 2)
                caught += wrong_samples(current_pa[:-1], slipped_mv, rig.rate_hz) > 0
            memory.append(memory_mb())
        took_s = time.perf_counter() - started

    print(
        f"{options.rig} at {rig.rate_hz:g} Hz: {sweeps * SWEEP_S:g} s of sweeps in {took_s:.1f} s"
    )
    print(f"{received:,} of {sweeps * samples:,} samples came back, {wrong:,} of them out of place")
    print(f"{lost} of {sweeps} sweeps lost; a sample cut on purpose was noticed in {caught}")
    settled = np.array(memory[min(WARM_UP_SWEEPS, sweeps) - 1 :])
    for name, series_mb in zip(("this process", "its helpers"), settled.T, strict=True):
        print(
            f"memory of {name}: {series_mb[0]:.1f} MB once warm, {series_mb[-1]:.1f} MB at the "
            f"end, {series_mb.max():.1f} MB at most"
        )
    if lost or wrong:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
