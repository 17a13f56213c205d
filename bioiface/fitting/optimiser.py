"""Fits an AdEx cell with a moving threshold to the spikes and the Vm of a recording."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.integrate_and_fire import AdexCell
from bioiface.fitting.cost import Candidates, Eras, SpikeTarget, vm_error_mv
from bioiface.fitting.data import COARSE_RATE_HZ, RATE_HZ, Episode
from bioiface.fitting.drift import eras_of
from bioiface.fitting.prediction import match
from bioiface.fitting.space import Space
from bioiface.fitting.trust import Trust, split

# Vm counts on a log scale, so it pins a cell that the model suits and only steadies the others.
_VM_WEIGHT, _VM_FLOOR_MV = 0.1, 0.05
_PRIOR_WEIGHT, _ADAPTATION_WEIGHT = 0.001, 0.03
_BATCH = 64
_STARTS = 5
_START_RATE_HZ = 1_000
# Generations: on Vm alone, for each start, for the best start, with the held-out part put back,
# and at the rig's own time step.
_VM_ROUNDS, _START_ROUNDS, _BEST_ROUNDS, _WHOLE_ROUNDS, _FINE_ROUNDS = 20, 90, 80, 80, 40
# The least spread of the search, as it narrows from stage to stage.
_WIDE, _MIDDLE, _NARROW = (0.3, 0.1), (0.1, 0.07), (0.07, 0.05)
_NEGLIGIBLE_COST = 0.005
# The key that turns each term on, and the keys that only shape it.
_THRESHOLD_TERMS = {
    "threshold_coupling": ("threshold_slack_mv", "threshold_lag_ms"),
    "threshold_slow_jump_mv": ("threshold_slow_decay_ms",),
    "threshold_jump_mv": ("threshold_decay_ms",),
}

_Cost = Callable[[Candidates], Floats]


def fit_cell(
    episodes: Sequence[Episode], progress: Callable[[int, int], None] | None = None, seed: int = 0
) -> tuple[AdexCell, Trust | None]:
    """The cell as it ended, and how well the search predicted a part that it had not yet seen.

    The same episodes give the same cell: the search is seeded and does a fixed amount.
    """
    whole, ages = eras_of(episodes)
    sides = split(episodes)
    searched = eras_of(sides[0])[0] if sides else whole
    space = Space(sides[0] if sides else episodes, drifts=len(ages) > 1)
    done = 0
    total = _VM_ROUNDS + _STARTS * _START_ROUNDS + _BEST_ROUNDS + _WHOLE_ROUNDS + _FINE_ROUNDS

    def cost(of_cells: _Cost, points: Floats) -> Floats:
        return of_cells(space.cells(points, ages)) + _PRIOR_WEIGHT * np.square(points).sum(axis=1)

    def run(
        search: "Search", of_cells: _Cost, rounds: int, spreads: tuple[float, float]
    ) -> "Search":
        nonlocal done
        for least_spread in np.geomspace(*spreads, rounds):
            search.advance(partial(cost, of_cells), least_spread)
            done += 1
            if progress:
                progress(done, total)
        return search

    vm_only, rough = partial(_vm_cost, searched), _cost_on(searched, _START_RATE_HZ)
    passive = run(Search(np.zeros(space.size), 0.6, _BATCH, seed), vm_only, _VM_ROUNDS, _WIDE).mean
    # A search from the cell that Vm suggests seldom crosses over to one that accommodates.
    points = itertools.cycle([passive, space.accommodating(), passive / 2])
    starts = [
        run(Search(next(points), 0.6, _BATCH, seed + n), rough, _START_ROUNDS, _WIDE)
        for n in range(_STARTS)
    ]
    best = min(starts, key=lambda search: float(np.quantile(cost(rough, search.draw()), 0.25)))
    run(best, _cost_on(searched, COARSE_RATE_HZ), _BEST_ROUNDS, _MIDDLE)
    trust = sides and _judged(space.cells(best.mean[None], ages), eras_of(sides[1])[0])
    coarse, fine = _cost_on(whole, COARSE_RATE_HZ), _cost_on(whole, RATE_HZ)
    run(best, coarse, _WHOLE_ROUNDS, _MIDDLE)
    # Before the last stage, so that the other terms can make up for those left out.
    unused = _needless(space.cells(best.draw(), ages), coarse)
    run(best, lambda candidates: fine(_without(unused, candidates)), _FINE_ROUNDS, _NARROW)
    (ended,) = space.cells(best.mean[None], np.ones(1))
    left_out = {key for switch in unused for key in (switch, *_THRESHOLD_TERMS[switch])}
    used = {key: float(f"{values[0]:.5g}") for key, values in ended.items() if key not in left_out}
    return AdexCell.model_validate(used), trust


def _vm_cost(eras: Eras, candidates: Candidates) -> Floats:
    # Fast adaptation can pass for another tau_ms, so it has to earn its place.
    cells = candidates[0]
    adaptation = np.abs(np.log1p(cells["adaptation_ns"] * cells["resistance_mohm"] / 1000))
    error = np.log(vm_error_mv(candidates, eras) + _VM_FLOOR_MV)
    return _VM_WEIGHT * error + _ADAPTATION_WEIGHT * adaptation


def _cost_on(eras: Eras, rate_hz: int) -> _Cost:
    target = SpikeTarget(eras, rate_hz)
    return lambda candidates: target.error(candidates) + _vm_cost(eras, candidates)


def _judged(cell: Candidates, held_out: Eras) -> Trust:
    target = SpikeTarget(held_out, COARSE_RATE_HZ)
    _, times_s, unkept = target.model_spikes(cell)
    recorded, predicted = len(target.recorded_s), len(times_s) + int(unkept[0])
    paired = (match([(times_s, target.recorded_s)]) or 0) * (recorded + len(times_s))
    return Trust("held out", paired / (recorded + predicted), recorded, predicted)


def _needless(candidates: Candidates, cost: _Cost) -> list[str]:
    """The terms of the moving threshold that, on average, do not help these candidates."""
    allowed = cost(candidates).mean() + _NEGLIGIBLE_COST
    unused: list[str] = []
    for switch in _THRESHOLD_TERMS:
        if cost(_without([*unused, switch], candidates)).mean() <= allowed:
            unused.append(switch)
    return unused


def _without(switches: Sequence[str], candidates: Candidates) -> Candidates:
    return [{**cells, **{key: 0 * cells[key] for key in switches}} for cells in candidates]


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
