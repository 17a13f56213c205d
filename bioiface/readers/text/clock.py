"""Takes the sampling rate and the sweeps from a table's columns of time and of sweep numbers."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.readers.raw import require_few_sweeps, tidy_rate
from bioiface.readers.text.table import Table
from bioiface.readers.units import seconds_per, unit_in_title

Rows = tuple[int, int]

_ROWS_AT_ONCE = 1 << 20
# With no unit given, these steps are seconds (1 kHz to 1 MHz) or milliseconds (2 to 200 kHz).
_USUAL_STEPS = {1.0: (0.9e-6, 1.1e-3), 1e-3: (4.9e-3, 0.51)}
_MINUTES = re.compile(r"(?<![a-z])min(?:ute)?s?(?![a-z])", re.I)
_LARGEST_TIME = 1e15
_FEWEST_REPEATS = 20


def sweep_rows(table: Table, column: int, labelled: bool = False) -> list[Rows]:
    """Each sweep's first and past-the-last row. One starts where time does, or a label changes."""
    starts, origin = [0], table.read(column, 0, 1)[0]
    for first, values in _chunks(table, column, 0, table.rows):
        if labelled:
            breaks = np.flatnonzero(values[1:] != values[:-1]) + 1
        else:
            if not (usable := np.abs(values) < _LARGEST_TIME).all():
                raise _uneven(table, first + int(usable.argmin()), "is missing")
            breaks = np.flatnonzero(np.diff(values) < 0) + 1
            if len(strays := breaks[values[breaks] != origin]):
                raise _uneven(table, first + int(strays[0]), "goes back")
        starts += (first + breaks).tolist()
        require_few_sweeps(table.path, len(starts))
    return list(pairwise([*starts, table.rows]))


def sampling_rate_hz(
    table: Table, column: int, sweeps: list[Rows], given_hz: float | None = None
) -> float:
    """`given_hz` settles an unknown unit of time, but must not contradict the column."""
    try:
        step, uncertainty = _time_step(table, column, sweeps)
    except InputError:
        if not (rounded := _rounded_step(table, column, sweeps)):
            raise
        step, uncertainty = rounded
    title = table.titles[column]
    unit_s = seconds_per(unit_in_title(title)) or (60.0 if _MINUTES.search(title) else None)
    if unit_s is None and given_hz:
        fits = any(abs(step * unit * given_hz - 1) < 0.01 for unit in (1, 1e-3, 1e-6))
        if fits or step == 1:
            return given_hz
    usual = (unit for unit, (low, high) in _USUAL_STEPS.items() if low <= step <= high)
    if not (unit_s := unit_s or next(usual, None)):
        raise InputError(
            f"{table.path}: time goes up by {step:g} a row, in a unit that the file does not give. "
            "Give the sampling rate with --rate-hz."
        )
    if given_hz and abs(step * unit_s * given_hz - 1) <= uncertainty:
        return given_hz
    return tidy_rate(1 / (step * unit_s), uncertainty)


def _time_step(table: Table, column: int, sweeps: list[Rows]) -> tuple[float, float]:
    """The step between rows in the column's own unit, and its relative uncertainty."""
    start, stop = max(sweeps, key=lambda rows: rows[1] - rows[0])
    span = float(table.read(column, stop - 1, stop)[0] - table.read(column, start, start + 1)[0])
    if span < 1 / _LARGEST_TIME:
        raise _uneven(table, stop - 1, "has not advanced")
    step, worst = span / (stop - start - 1), 0.0
    for start, stop in sweeps:
        origin = table.read(column, start, start + 1)[0]
        for first, times in _chunks(table, column, start, stop):
            if len(times) < 2:
                continue
            gaps = np.diff(times)
            odd = np.abs(gaps - step) > 0.7 * step
            # Times saved with too few digits are uneven all along; a lost or doubled row is rare.
            rounded = odd.mean() > 0.02
            if odd.any() and not rounded:
                raise _uneven(table, first + 1 + int(odd.argmax()), "skips or repeats")
            errors = np.abs(times - origin - step * (first - start + np.arange(len(times))))
            if errors.max() > 1.01 * max(step, float(gaps[gaps > 0].min(initial=gaps.max()))):
                raise _uneven(table, first + int(errors.argmax()), "is off the regular steps")
            worst = max(worst, float(errors.max()))
    return step, max(worst / span, 1e-9)


def _rounded_step(table: Table, column: int, sweeps: list[Rows]) -> tuple[float, float] | None:
    """As `_time_step`, for times of so few significant digits that late ones repeat.

    Each row bounds the step, by how far its time can have been rounded. None if no step fits all.
    """
    low, high, repeats = 0.0, np.inf, 0
    for start, stop in sweeps:
        origin = table.read(column, start, start + 1)[0]
        for first, times in _chunks(table, column, start, stop):
            if not (np.abs(times) < _LARGEST_TIME).all():
                return None
            slack = _rounding(np.append(times, origin))
            slack, rows = slack[:-1] + slack[-1], first - start + np.arange(len(times))
            since, later = times - origin, rows > 0
            low = ((since - slack)[later] / rows[later]).max(initial=low)
            high = ((since + slack)[later] / rows[later]).min(initial=high)
            repeats += int(np.count_nonzero(np.diff(times) == 0))
    if repeats < _FEWEST_REPEATS or not 0 < low <= high < 1.01 * low:
        return None
    return (low + high) / 2, max((high - low) / low, 1e-6)


def _rounding(times: Floats) -> Floats:
    """The most that each time can be off, given the digits of them all, or a float32's."""
    decades = 10.0 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-30)))
    for digits in range(2, 10):
        last_places = times / decades * 10.0 ** (digits - 1)
        if np.abs(last_places - np.round(last_places)).max() < 1e-5:
            break
    return 0.501 * decades / 10.0 ** (digits - 1) + 1.2e-7 * np.abs(times)


def _chunks(table: Table, column: int, start: int, stop: int) -> Iterator[tuple[int, Floats]]:
    """Stretches that overlap by one row, each with its first row."""
    for first in range(start, stop, _ROWS_AT_ONCE):
        yield first, table.read(column, first, min(stop, first + _ROWS_AT_ONCE + 1))


def _uneven(table: Table, row: int, problem: str) -> InputError:
    return InputError(
        f"{table.path}: time {problem} at row {row + 1:,} of the numbers. Samples must be evenly "
        "spaced: restore the rows in their order, or export the recording again."
    )
