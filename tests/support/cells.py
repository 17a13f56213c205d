"""Model cells and currents that the engines' tests share."""

import numpy as np

from bioiface.cells.integrate_and_fire import AdexCell, LifCell

MOVING = {
    "threshold_jump_mv": 8,
    "threshold_decay_ms": 15,
    "threshold_slow_jump_mv": 1,
    "threshold_coupling": 0.4,
    "threshold_slack_mv": 5,
}
CELLS = [
    LifCell(),
    LifCell(noise_pa=30, refractory_ms=0),
    LifCell(noise_pa=10, **MOVING),
    AdexCell(preset="naud-adapting"),
    AdexCell(preset="naud-cna", noise_pa=20),
    AdexCell(preset="naud-rs", noise_pa=5, refractory_ms=2, **MOVING),
]


def swinging_pa(rate_hz, duration_s=0.6):
    times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    return 250 + 300 * np.sin(2 * np.pi * 7 * times_s) + 100 * np.sin(2 * np.pi * 23 * times_s)
