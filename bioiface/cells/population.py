"""Populations of model cells that span the range of real cortical cells."""

import contextlib
import math
from statistics import NormalDist

import numpy as np
from pydantic import ValidationError

from bioiface.base.errors import InputError
from bioiface.cells.parameters import AdexCell, Cell, input_resistance_mohm, rheobase_pa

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


def draw_cells(template: Cell, count: int, seed: int) -> list[Cell]:
    """Cells of the template's model, noise and dynamics. Cell i does not depend on `count`."""
    return [_draw(template, np.random.default_rng([seed, index])) for index in range(count)]


def _draw(template: Cell, random: np.random.Generator) -> Cell:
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
        cell = _with_rheobase(_resized(template, resistance_mohm, tau_ms, rest_mv), target_pa)
        reached = math.isclose(rheobase_pa(cell), target_pa, rel_tol=1e-4)
        if reached and cell.threshold_mv <= HIGHEST_THRESHOLD_MV:
            with contextlib.suppress(ValidationError):
                return type(template).model_validate(_with_reset(cell, template).model_dump())
    raise InputError(
        "No population of real cells can be drawn from this [cell], because its dynamics allow no "
        f"rheobase of {RHEOBASE_PA[0]:g} to {RHEOBASE_PA[-1]:g} pA. Lower threshold_coupling, or "
        "use a bundled rig."
    )


def _at_score(percentiles: tuple[float, float, float], z: float) -> float:
    """Log-normal on each side of the median."""
    low, median, high = percentiles
    return float(median * ((high if z > 0 else low) / median) ** (abs(z) / _Z_95))


def _resized(template: Cell, resistance_mohm: float, tau_ms: float, rest_mv: float) -> Cell:
    """Every conductance and current changes with the cell's size."""
    size = input_resistance_mohm(template) / resistance_mohm
    keys = {"resistance_mohm": template.resistance_mohm / size}
    if isinstance(template, AdexCell):
        keys["adaptation_ns"] = template.adaptation_ns * size
        keys["adaptation_jump_pa"] = template.adaptation_jump_pa * size
    return template.model_copy(update=keys | {"tau_ms": tau_ms, "rest_mv": rest_mv})


def _with_rheobase(cell: Cell, target_pa: float) -> Cell:
    low_mv, high_mv = cell.rest_mv - 100, cell.rest_mv + 200
    for _ in range(32):
        cell = cell.model_copy(update={"threshold_mv": (low_mv + high_mv) / 2})
        if rheobase_pa(cell) < target_pa:
            low_mv = cell.threshold_mv
        else:
            high_mv = cell.threshold_mv
    return cell


def _with_reset(cell: Cell, template: Cell) -> Cell:
    """The reset keeps its place between rest and threshold, or its distance beyond either."""
    old, new = [template.rest_mv, template.threshold_mv], [cell.rest_mv, cell.threshold_mv]
    inside_mv = min(max(template.reset_mv, old[0]), old[1])
    reset_mv = float(np.interp(inside_mv, old, new)) + template.reset_mv - inside_mv
    return cell.model_copy(update={"reset_mv": max(reset_mv, -150.0)})
