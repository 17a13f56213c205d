"""Fits an AdEx cell with a moving threshold to the spikes and the Vm of a recording."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.parameters import AdexCell
from bioiface.fitting.cost import spike_error, vm_error_mv
from bioiface.fitting.data import Episode
from bioiface.fitting.drift import missing_current_pa, with_drift
from bioiface.fitting.search import Search
from bioiface.fitting.space import Space

# Vm counts on a log scale, so it pins a cell that the model suits and only steadies the others.
_VM_WEIGHT, _VM_FLOOR_MV = 0.1, 0.05
_PRIOR_WEIGHT, _ADAPTATION_WEIGHT = 0.001, 0.03
_BATCH = 64
_STARTS = 4
# Generations: on Vm alone, for each start, for the best start, and at the rig's own time step.
_VM_ROUNDS, _START_ROUNDS, _BEST_ROUNDS, _FINE_ROUNDS = 25, 100, 100, 100
# The least spread of the search, as it narrows from stage to stage.
_WIDE, _MIDDLE, _NARROW = (0.3, 0.1), (0.1, 0.06), (0.06, 0.03)
_NEGLIGIBLE_COST = 0.005
# The first key of each group turns its term on.
_THRESHOLD_TERMS = (
    ("threshold_coupling", "threshold_slack_mv", "threshold_lag_ms"),
    ("threshold_slow_jump_mv", "threshold_slow_decay_ms"),
    ("threshold_jump_mv", "threshold_decay_ms"),
)


def fit_cell(
    episodes: Sequence[Episode], progress: Callable[[int, int], None] | None = None, seed: int = 0
) -> AdexCell:
    """The same episodes give the same cell: the search is seeded and does a fixed amount."""
    space = Space(episodes)
    done, total = 0, _VM_ROUNDS + _STARTS * _START_ROUNDS + _BEST_ROUNDS + _FINE_ROUNDS

    def run(
        search: Search, cost: Callable[[Floats], Floats], rounds: int, spreads: tuple[float, float]
    ) -> Search:
        nonlocal done
        for least_spread in np.geomspace(*spreads, rounds):
            search.advance(cost, least_spread)
            done += 1
            if progress:
                progress(done, total)
        return search

    def vm_only(points: Floats) -> Floats:
        return _vm_cost(space.cells(points), episodes) + _prior(points)

    def coarse(points: Floats) -> Floats:
        return _cost(space.cells(points), episodes, coarse=True) + _prior(points)

    def fine(points: Floats) -> Floats:
        return _cost(space.cells(points), episodes, coarse=False) + _prior(points)

    passive = run(Search(np.zeros(space.size), 0.6, _BATCH, seed), vm_only, _VM_ROUNDS, _WIDE).mean
    starts = [
        run(Search(passive / (1 + n % 2), 0.6, _BATCH, seed + n), coarse, _START_ROUNDS, _WIDE)
        for n in range(_STARTS)
    ]
    best = min(starts, key=lambda search: float(np.quantile(coarse(search.draw()), 0.25)))
    first_pa, last_pa = missing_current_pa(space.cells(best.draw()), episodes)
    episodes = with_drift(episodes, first_pa - last_pa, 0)
    space.add_current((last_pa - first_pa) / 2)
    run(best, coarse, _BEST_ROUNDS, _MIDDLE)
    run(best, fine, _FINE_ROUNDS, _NARROW)
    # The best match of spike times comes with a few spikes too many, so the rate is set last.
    first_pa, last_pa = missing_current_pa(space.cells(best.draw()), episodes)
    episodes = with_drift(episodes, first_pa - last_pa, 0)
    space.add_current(last_pa)
    return _simplest(space.cells(best.mean[None]), episodes)


def _prior(points: Floats) -> Floats:
    return _PRIOR_WEIGHT * np.square(points).sum(axis=1)


def _vm_cost(cells: Mapping[str, Floats], episodes: Sequence[Episode]) -> Floats:
    # Fast adaptation can pass for another tau_ms, so it has to earn its place.
    adaptation = np.abs(np.log1p(cells["adaptation_ns"] * cells["resistance_mohm"] / 1000))
    error = np.log(vm_error_mv(cells, episodes) + _VM_FLOOR_MV)
    return _VM_WEIGHT * error + _ADAPTATION_WEIGHT * adaptation


def _cost(cells: Mapping[str, Floats], episodes: Sequence[Episode], coarse: bool) -> Floats:
    return spike_error(cells, episodes, coarse) + _vm_cost(cells, episodes)


def _simplest(cells: dict[str, Floats], episodes: Sequence[Episode]) -> AdexCell:
    """Leave out each term of the moving threshold that does not help."""
    allowed = _cost(cells, episodes, coarse=False)[0] + _NEGLIGIBLE_COST
    unused: list[str] = []
    for keys in _THRESHOLD_TERMS:
        without = cells | {keys[0]: np.zeros(1)}
        if _cost(without, episodes, coarse=False)[0] <= allowed:
            cells = without
            unused += keys
    used = {key: float(f"{values[0]:.5g}") for key, values in cells.items() if key not in unused}
    return AdexCell.model_validate(used)
