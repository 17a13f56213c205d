"""A small CMA-ES (Hansen, 2016) for a rugged cost that is cheapest to evaluate in batches."""

import math
from collections.abc import Callable

import numpy as np

from bioiface.base.arrays import Floats


class Search:
    """Keeps a Gaussian over the parameters, and moves it toward each batch's better half."""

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
