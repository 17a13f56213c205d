"""Checks the size of the current: exactly if it was recorded, and else as far as Vm can tell.

Vm cannot tell twice the current from a cell of twice the resistance. It does show a size that no
cell has, and a sudden change in how fast the current charges the membrane, which a failing seal
leaves alone.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.clampex.verdicts import Comparison, Match, Mismatch
from bioiface.store.records import TrialRecord

_MONITOR_TOLERANCE, _MONITOR_SWEEP_TOLERANCE = 0.05, 0.1
_STANDARD_ERRORS = 5.0
_FASTEST_TAU_S, _SLOWEST_TAU_S = 0.002, 0.1
_REST_MV = (-125.0, -38.0)
_RESISTANCE_MOHM = (12.0, 3000.0)
# A cell of high resistance exists, but not one that also outlives this potential.
_HIGH_MOHM, _DEADLY_MV = 700.0, -200.0
_STEP_RATIO, _OUTLIER_RATIO, _SPREADS = 1.5, 1.6, 5.0
_SAME_REST_MV, _SAME_SHARE = 3.0, 0.25
_SWEEPS_AT_A_JOIN, _FEWEST_SWEEPS, _NEIGHBOURS = 24, 2, 5
_CHECK_SCALING = "Check the command's scale factor in the Lab Bench, and the stimulus file's gain."
_VOUCH = "If you know the gain, give it with --gain (1 if it was right)."


@dataclass(frozen=True, eq=False)
class Reading:
    """What one sweep says of the cell."""

    index: int
    record: TrialRecord
    products: Floats
    error: float
    is_clear: bool

    @property
    def rest_mv(self) -> float:
        return self.record.rest_mv or 0.0

    def charging(self, leak: float) -> float:
        """1/C in mV per pA and bin, given the share of Vm that leaks away in a bin."""
        driven = self.products[2:, 0] + leak * self.products[2:, 1]
        by_level, by_slope = np.linalg.lstsq(self.products[2:, 2:], driven)[0]
        return float(by_level - leak * by_slope)

    @property
    def impedance_mohm(self) -> float:
        """At the stimulus's frequencies, so no more than the resistance of cell and bridge."""
        factors = np.linalg.lstsq(self.products[2:, 2:], self.products[2:, 1])[0]
        return 1e3 * float(np.sqrt(abs(factors @ self.products[2:, 1]) / self.products[2, 2]))


def check_monitor(comparison: Comparison) -> Iterator[Mismatch]:
    matches = [match for match in comparison.matches if match.products[2, 2] > 0]
    gains = [float(np.linalg.lstsq(m.products[2:, 2:], m.products[2:, 0])[0][0]) for m in matches]
    clear = [g for g, m in zip(gains, matches, strict=True) if m.is_sure]
    usual = float(np.median(clear or [1.0]))
    if abs(usual - 1) > _MONITOR_TOLERANCE:
        yield Mismatch(
            range(len(comparison.matches)),
            f"wrong gain: the recorded current is {usual:.2g} times the planned one. "
            f"{_CHECK_SCALING} If the cell did get that current, give the whole factor with "
            "--gain; if only the channel is scaled wrongly, correct it with --scale-to-pa.",
        )
        return
    for match, gain in zip(matches, gains, strict=True):
        if abs(gain - usual) > _MONITOR_SWEEP_TOLERANCE + _STANDARD_ERRORS * _error(match):
            yield _odd_sweep(match.index, gain, fatal=match.is_sure)


class MembraneGain:
    """Follows the cell's response from one recording to the next."""

    def __init__(self, bin_s: float, is_vouched_for: bool) -> None:
        self._bin_s, self._is_vouched_for = bin_s, is_vouched_for
        self._before: tuple[str, Sequence[Reading]] | None = None
        self.resistance_mohm: float | None = None  # a rough one, if the gain was right

    def check_rest(self, records: Sequence[TrialRecord], is_first: bool) -> Iterator[Mismatch]:
        """After the first recording, a high rest may be that of a dying cell."""
        rests_mv = [record.rest_mv for record in records[:5] if record.rest_mv is not None]
        rest_mv = float(np.median(rests_mv or [-70.0]))
        is_wrong = rest_mv < _REST_MV[0] or (is_first and rest_mv > _REST_MV[1])
        if is_wrong and not self._is_vouched_for:
            yield Mismatch(
                range(len(records)),
                f"wrong gain, or no healthy cell: Vm rests at {rest_mv:.0f} mV from the start. "
                "Check Vm's scale factor in the Lab Bench, and correct it with --scale-to-mv. "
                "If Vm is right, add --gain 1.",
            )

    def check(
        self, name: str, comparison: Comparison, records: Sequence[TrialRecord]
    ) -> Iterator[Mismatch]:
        everything = [
            Reading(m.index, records[m.index], m.products, _error(m), m.is_sure)
            for m in comparison.matches
            if m.products[2, 2] > 0
        ]
        if problem := self._rescaled([reading for reading in everything if reading.is_clear]):
            yield Mismatch(range(len(records)), problem)
            return
        readings = [reading for reading in everything if comparison.healthy[reading.index]]
        clear = [reading for reading in readings if reading.is_clear]
        if len(clear) < _FEWEST_SWEEPS:
            return
        problem = self._jump(clear) if self._before else self._implausible(clear)
        if _charging(clear, self._leak(clear)) < 0:
            problem = "wrong gain: Vm moves against the current. Check the command's polarity."
        elif self._is_vouched_for:
            problem = None
        if problem:
            yield Mismatch(range(len(records)), problem)
            return
        self._before = name, clear[-_SWEEPS_AT_A_JOIN:]
        if not self._is_vouched_for:
            yield from _exchanged(clear, self._leak(clear))
        sized = [reading for reading in readings if comparison.matches[reading.index].shows_size]
        yield from _outliers(sized, clear, self._leak(clear))

    def _leak(self, readings: Sequence[Reading]) -> float:
        products = np.sum([reading.products for reading in readings], axis=0)
        leak = -np.linalg.lstsq(products[1:, 1:], products[1:, 0])[0][0]
        return min(max(float(leak), self._bin_s / _SLOWEST_TAU_S), self._bin_s / _FASTEST_TAU_S)

    def _implausible(self, clear: Sequence[Reading]) -> str | None:
        leak = self._leak(clear)
        # Noise hides a short time constant, and the fit then falls short of the resistance.
        impedance_mohm = float(np.median([reading.impedance_mohm for reading in clear]))
        resistance_mohm = max(1e3 * _charging(clear, leak) / leak, impedance_mohm)
        self.resistance_mohm = resistance_mohm
        lowest_mv = min(reading.record.min_vm_mv or 0.0 for reading in clear)
        most_mohm = _HIGH_MOHM if lowest_mv < _DEADLY_MV else _RESISTANCE_MOHM[1]
        if _RESISTANCE_MOHM[0] <= resistance_mohm <= most_mohm:
            return None
        return (
            f"wrong gain, it seems: Vm moves as in a cell of {resistance_mohm:,.1f} MOhm, and "
            f"falls to {lowest_mv:.0f} mV. {_CHECK_SCALING} {_VOUCH}"
        )

    def _rescaled(self, clear: Sequence[Reading]) -> str | None:
        """Rest and the response change by one factor only if Vm's own scale did."""
        if self._before is None or len(clear) < _FEWEST_SWEEPS or self._is_vouched_for:
            return None
        (name, before), after = self._before, clear[:_SWEEPS_AT_A_JOIN]
        ratio, leak = _rest_mv(after) / min(_rest_mv(before), -1.0), self._leak(before)
        if ratio <= 0 or 1 / _STEP_RATIO < ratio < _STEP_RATIO:
            return None
        factors = (
            _charging(after, leak) / _charging(before, leak) / ratio,
            self._leak(after) / leak,
        )
        if any(abs(factor - 1) > _SAME_SHARE for factor in factors):
            return None
        return (
            f"wrong gain: all of Vm is {ratio:.2g} times what it was in {name}. The amplifier's "
            "output gain changed and Clampex was not told: correct the file's scale in Clampfit."
        )

    def _jump(self, clear: Sequence[Reading]) -> str | None:
        assert self._before is not None
        (name, before), after = self._before, clear[:_SWEEPS_AT_A_JOIN]
        old_leak = self._leak(before)
        old = _charging(before, old_leak)
        # A cell that changed has a new time constant, which accounts for its new response.
        ratios = [_charging(after, leak) / old for leak in (old_leak, self._leak(after))]
        jumped = min(ratios) > _STEP_RATIO or max(ratios) < 1 / _STEP_RATIO
        # A cell that is failing depolarises, and responds less.
        if not jumped or (ratios[0] < 1 and _rest_mv(after) - _rest_mv(before) > _SAME_REST_MV):
            return None
        return (
            f"wrong gain: Vm responds {ratios[0]:.2g} times as strongly as in {name}. One of the "
            "two had another gain, or they differ only in scale and are swapped. Check their "
            f"order. {_CHECK_SCALING} {_VOUCH}"
        )


def _rest_mv(readings: Sequence[Reading]) -> float:
    return float(np.median([reading.rest_mv for reading in readings]))


def _charging(readings: Sequence[Reading], leak: float) -> float:
    return float(np.median([reading.charging(leak) for reading in readings]))


def _exchanged(clear: Sequence[Reading], leak: float) -> Iterator[Mismatch]:
    """Two sweeps of one waveform, each with the other's scale."""

    def waveform(reading: Reading) -> tuple[int, int, int, int]:
        trial = reading.record.trial
        return trial.repeat, trial.condition, trial.patch, trial.slot.episode

    for _, alike in itertools.groupby(sorted(clear, key=waveform), waveform):
        for one, other in itertools.combinations(alike, 2):
            sizes = np.array([one.charging(leak), other.charging(leak)])
            if sizes.min() <= 0 or abs(one.rest_mv - other.rest_mv) > _SAME_REST_MV:
                continue
            seen = np.log(sizes[0] / sizes[1])
            swapped = 2 * np.log(other.record.trial.scale_pa / one.record.trial.scale_pa)
            error = _STANDARD_ERRORS * np.hypot(*([one.error, other.error] / sizes))
            if abs(seen) > np.log(_STEP_RATIO) + error and abs(seen - swapped) < abs(swapped) / 4:
                yield Mismatch(
                    [one.index, other.index],
                    f"sweeps {one.index + 1} and {other.index + 1} are swapped: each has the "
                    "other's scale. Import the recording as Clampex saved it.",
                )


def _outliers(
    readings: Sequence[Reading], clear: Sequence[Reading], leak: float
) -> Iterator[Mismatch]:
    """Sweeps unlike both those before and those after, which a drifting cell's are not."""
    sizes = {reading.index: reading.charging(leak) for reading in clear}
    # A cell that is far from linear answers each waveform differently.
    spread = np.quantile(np.abs(np.array([*sizes.values()]) / _charging(clear, leak) - 1), 0.85)
    ratio = _OUTLIER_RATIO + _SPREADS * min(float(spread), 0.5)
    for reading in readings:
        before = [size for index, size in sizes.items() if index < reading.index][-_NEIGHBOURS:]
        after = [size for index, size in sizes.items() if index > reading.index][:_NEIGHBOURS]
        usual = [float(np.median(side)) for side in (before, after) if len(side) > _FEWEST_SWEEPS]
        size, doubt = reading.charging(leak), _STANDARD_ERRORS * reading.error
        if not usual or min(usual) <= 0:
            continue
        if size + doubt < min(usual) / ratio or size - doubt > max(usual) * ratio:
            yield _odd_sweep(reading.index, size / usual[0], fatal=False)


def _odd_sweep(index: int, gain: float, fatal: bool) -> Mismatch:
    return Mismatch(
        [index],
        f"sweep {index + 1} has the wrong gain: it shows {gain:.2f} times the planned current. "
        "Check that no setting changed while recording, and that no sweep was moved.",
        fatal,
    )


def _error(match: Match) -> float:
    """The standard error of the factor on the stimulus."""
    return float(np.sqrt(match.fit.chance / match.products[2, 2]))
