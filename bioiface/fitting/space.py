"""The cells that a fit may choose from: every point of an unbounded space is a valid AdEx cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.cells.engines.scheme import SPIKE_AT_SLOPES
from bioiface.fitting.data import COARSE_RATE_HZ, Episode


class _Axis(NamedTuple):
    """Logarithmic in the value plus `offset`, or linear if that is None."""

    low: float
    start: float
    high: float
    offset: float | None = 0.0

    def _warped(self) -> Floats:
        values = np.array(self[:3])
        return values if self.offset is None else np.log(values + self.offset)

    def origin(self) -> float:
        low, start, high = self._warped()
        share = np.clip((start - low) / (high - low), 0.02, 0.98)
        return float(np.log(share / (1 - share)))

    def value(self, position: Floats) -> Floats:
        low, _, high = self._warped()
        warped = low + (high - low) * (1 + np.tanh(position / 2)) / 2
        values = warped if self.offset is None else np.exp(warped) - self.offset
        return np.clip(values, self.low, self.high)


# What may drift, and by how many units of these axes for one unit of its own.
_DRIFTS = (
    (0.15, ("mean_mv",)),
    (1.0, ("threshold_jump_mv", "threshold_slow_jump_mv", "adaptation_jump_mv")),
    (0.4, ("threshold_coupling",)),
)
# A quick membrane with a gradual onset and a threshold that outruns Vm, in units of the axes.
_ACCOMMODATING = {"input_mohm": -0.5, "tau_ms": -0.7, "slope_mv": 1.3, "threshold_coupling": 1.3}


class Space:
    """Its origin is a rough guess from the recording, and one unit is a large change.

    With `drifts`, a point also says how its cell changes in the course of the recording.
    """

    def __init__(self, episodes: Sequence[Episode], drifts: bool) -> None:
        vm_mv = np.concatenate([each.coarse_vm_mv for each in episodes])
        seen = ~np.isnan(vm_mv)
        current_pa = np.concatenate([each.coarse_current_pa for each in episodes])[seen]
        self._mean_pa = float(current_pa.mean())
        mean_mv = float(vm_mv[seen].mean())
        mohm = float(np.clip(1000 * vm_mv[seen].std() / current_pa.std(), 10, 2000))
        onset_mv = _onset_mv(episodes)
        self._axes = {
            "input_mohm": _Axis(mohm / 4, mohm * 1.2, mohm * 8),
            "tau_ms": _Axis(1.5, 18, 200),
            # Vm at the mean current, which unlike rest_mv does not move with the resistance.
            "mean_mv": _Axis(mean_mv - 25, mean_mv + 2, mean_mv + 50, None),
            "threshold_mv": _Axis(onset_mv - 35, onset_mv - 5, onset_mv + 10, None),
            "reset_drop_mv": _Axis(0.1, 12, 60, 10),
            "refractory_ms": _Axis(1, 3, 20),
            "slope_mv": _Axis(0, 2, 10, 0.3),
            "adaptation_gain": _Axis(-0.6, 0.1, 8, 1),
            "adaptation_tau_ms": _Axis(3, 60, 1500),
            "adaptation_jump_mv": _Axis(0, 3, 80, 1),
            "threshold_jump_mv": _Axis(0, 15, 200, 2),
            "threshold_decay_ms": _Axis(2, 20, 150),
            "threshold_slow_jump_mv": _Axis(0, 0.5, 15, 0.2),
            "threshold_slow_decay_ms": _Axis(60, 400, 2000),
            "threshold_coupling": _Axis(0, 0.7, 1.6, None),
            "knee_drop_mv": _Axis(-10, 3, 40, 15),
            "threshold_lag_ms": _Axis(1, 15, 150),
        }
        self._drifts = np.array(
            [[rate * (name in names) for name in self._axes] for rate, names in _DRIFTS if drifts]
        ).reshape(-1, len(self._axes))
        self.size = len(self._axes) + len(self._drifts)

    def accommodating(self) -> Floats:
        """The point of a cell that fires on a rising current more than on a high one."""
        shifts = [_ACCOMMODATING.get(name, 0.0) for name in self._axes]
        return np.r_[shifts, np.zeros(len(self._drifts))]

    def cells(self, points: Floats, ages: Floats) -> list[dict[str, Floats]]:
        """For each age, the columns of an AdEx [cell] table with an entry for each point.

        An age runs from 0 at the recording's start to 1 at its end.
        """
        middle, drift = np.hsplit(points, [len(self._axes)])
        aged = middle + (ages - 0.5)[:, None, None] * (drift @ self._drifts)
        columns = self._columns(aged.reshape(-1, len(self._axes)))
        by_age = {key: values.reshape(len(ages), -1) for key, values in columns.items()}
        return [{key: values[age] for key, values in by_age.items()} for age in range(len(ages))]

    def _columns(self, points: Floats) -> dict[str, Floats]:
        keys = {
            name: axis.value(axis.origin() + position)
            for (name, axis), position in zip(self._axes.items(), points.T, strict=True)
        }
        input_mohm, gain = keys.pop("input_mohm"), keys.pop("adaptation_gain")
        mohm = np.clip(input_mohm * (1 + gain), 1, 20_000)
        threshold_mv = np.clip(keys.pop("threshold_mv"), -100, -10)
        highest_mv = np.minimum(threshold_mv + (SPIKE_AT_SLOPES - 1) * keys["slope_mv"], -10)
        rest_mv = keys.pop("mean_mv") - input_mohm * self._mean_pa / 1000
        rest_mv = np.clip(rest_mv, -150, highest_mv - 0.1)
        reset_mv = np.minimum(threshold_mv + 3 * keys["slope_mv"], -10) - keys.pop("reset_drop_mv")
        # A threshold that keeps pace with Vm from under the rheobase would leave the cell none.
        lost_at_mv = keys["slope_mv"] * np.log1p(
            np.minimum(gain, keys["tau_ms"] / keys["adaptation_tau_ms"])
        )
        deepest_mv = np.maximum(100 * (0.97 - keys["threshold_coupling"]), -0.5) - lost_at_mv
        knee_mv = threshold_mv - np.minimum(keys.pop("knee_drop_mv"), deepest_mv)
        derived = {
            "resistance_mohm": mohm,
            "rest_mv": rest_mv,
            "threshold_mv": threshold_mv,
            "reset_mv": np.maximum(reset_mv, -150),
            "noise_pa": np.zeros(len(points)),
            "adaptation_ns": np.minimum(1000 * gain / mohm, 1000),
            "adaptation_jump_pa": np.minimum(1000 * keys.pop("adaptation_jump_mv") / mohm, 10_000),
            "threshold_slack_mv": np.maximum(knee_mv - rest_mv, 0),
        }
        return keys | derived


def _onset_mv(episodes: Sequence[Episode]) -> float:
    """The typical Vm just before a spike."""
    before_mv = np.concatenate(
        [
            each.coarse_vm_mv[(each.spike_times_s * COARSE_RATE_HZ).astype(int) - 4]
            for each in episodes
        ]
    )
    before_mv = before_mv[~np.isnan(before_mv)]
    return float(np.median(before_mv)) if len(before_mv) else -45.0
