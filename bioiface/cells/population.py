"""Populations of model cells that span the range of real cortical cells."""

import math
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from bioiface.base.errors import InputError
from bioiface.cells.model import CellModel

# The 5th, 50th and 95th percentiles of 2,333 cells of the Allen Cell Types Database, rounded.
RESISTANCE_MOHM = (70.0, 185.0, 420.0)
TAU_MS = (6.0, 18.0, 38.0)
RHEOBASE_PA = (30.0, 110.0, 350.0)
REST_MV = (-80.0, -72.0, -61.0)
HIGHEST_THRESHOLD_MV = -35.0
_LEAST_GAP_MV = 10.0
_MOST_DRAWS = 500
_Z_95 = NormalDist().inv_cdf(0.95)
# Cells of high resistance need less current. This strength is our choice, not a measurement.
_CORRELATION = -0.75
CellT = TypeVar("CellT", bound=CellModel)


def draw_cells(template: CellT, count: int, seed: int) -> list[CellT]:
    """Cells of the template's model, noise and dynamics. Cell i does not depend on `count`."""
    return [_draw(template, np.random.default_rng([seed, index])) for index in range(count)]


def _draw(template: CellT, random: np.random.Generator) -> CellT:
    for _ in range(_MOST_DRAWS):
        z = random.standard_normal(4)
        z[2] = _CORRELATION * z[0] + math.sqrt(1 - _CORRELATION**2) * z[2]
        if np.abs(z).max() > _Z_95:
            continue
        resistance_mohm, tau_ms, target_pa, rest_mv = map(
            _at_score, (RESISTANCE_MOHM, TAU_MS, RHEOBASE_PA, REST_MV), z
        )
        gap_mv = resistance_mohm * target_pa / 1000
        if not _LEAST_GAP_MV <= gap_mv <= HIGHEST_THRESHOLD_MV - rest_mv:
            continue
        if cell := template.resembling(resistance_mohm, tau_ms, rest_mv, target_pa):
            return cell
    raise InputError(
        "No population of real cells can be drawn from this [cell], because its dynamics allow no "
        f"rheobase of {RHEOBASE_PA[0]:g} to {RHEOBASE_PA[-1]:g} pA. Lower threshold_coupling, or "
        "use a bundled rig."
    )


def _at_score(percentiles: tuple[float, float, float], z: float) -> float:
    """Log-normal on each side of the median."""
    low, median, high = percentiles
    return float(median * ((high if z > 0 else low) / median) ** (abs(z) / _Z_95))
