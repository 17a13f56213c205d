"""Fits an AdEx cell with a moving threshold to the spikes and the Vm of a recording."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.integrate_and_fire import AdexCell
from bioiface.fitting.cost import spike_error, vm_error_mv
from bioiface.fitting.data import Episode
from bioiface.fitting.drift import missing_current_pa, with_drift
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
        search: "Search",
        cost: Callable[[Floats], Floats],
        rounds: int,
        spreads: tuple[float, float],
    ) -> "Search":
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


class Search:
    """A small CMA-ES (Hansen, 2016): a Gaussian that moves toward each batch's better half."""

    def __init__(self, start: Floats, spread: float, batch: int, seed: int) -> None:
        self.mean = np.array(start, dtype=float)
        self._random = np.random.default_rng(seed)
        self._batch = batch
        self._covariance = np.eye(len(start))
        self._step = spread
        self._path: Floats = np.zeros(len(start))
        self._step_path: Floats = np.zeros(len(start))
        weights = np.log((batch + 1) / 2 / np.arange(1, batch // 2 + 1))
        self._weights = weights / weights.sum()

    def draw(self) -> Floats:
        draws = self._random.standard_normal((self._batch, len(self.mean)))
        return self.mean + self._step * draws @ self._root()

    def advance(self, cost: Callable[[Floats], Floats], least_spread: float = 0.0) -> None:
        """With a least spread, the mean seeks a broad valley and not the luckiest point in it."""
        spread = math.exp(np.log(np.linalg.eigvalsh(self._root())).mean())
        self._step = max(self._step, least_spread / spread)
        candidates = self.draw()
        best = np.argsort(cost(candidates), kind="stable")[: len(self._weights)]
        moves = (candidates[best] - self.mean) / self._step
        move = self._weights @ moves
        self.mean = self.mean + self._step * move

        n, mass = len(move), 1 / np.sum(self._weights**2)
        step_rate = (mass + 2) / (n + mass + 5)
        path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        rank_one = 2 / ((n + 1.3) ** 2 + mass)
        rank_many = min(1 - rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
        damping = 1 + step_rate + 2 * max(math.sqrt((mass - 1) / (n + 1)) - 1, 0)

        def follow(path: Floats, rate: float, toward: Floats) -> Floats:
            return (1 - rate) * path + math.sqrt(rate * (2 - rate) * mass) * toward

        self._step_path = follow(self._step_path, step_rate, np.linalg.solve(self._root(), move))
        self._path = follow(self._path, path_rate, move)
        self._covariance = (
            (1 - rank_one - rank_many) * self._covariance
            + rank_one * np.outer(self._path, self._path)
            + rank_many * (moves.T * self._weights) @ moves
        )
        excess = np.linalg.norm(self._step_path) / math.sqrt(n - 0.5) - 1
        self._step *= math.exp(min(step_rate / damping * excess, 1))

    def _root(self) -> Floats:
        variances, axes = np.linalg.eigh(self._covariance)
        return (axes * np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))) @ axes.T
