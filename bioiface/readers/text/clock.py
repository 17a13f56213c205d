"""Takes the sampling rate and the sweeps from the time column of a table."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.readers.raw import require_few_sweeps, tidy_rate
from bioiface.readers.text.columns import Columns

_ROWS_AT_ONCE = 1 << 20
# With no unit given, these steps are seconds (1 kHz to 1 MHz) or milliseconds (2 to 200 kHz).
_STEP_IN_S, _STEP_IN_MS = (0.9e-6, 1.1e-3), (4.9e-3, 0.51)
_LARGEST_TIME = 1e15


def sweep_rows(path: Path, columns: Columns, column: int) -> list[tuple[int, int]]:
    """The first and past-the-last row of each sweep: a new one starts where time starts over."""
    starts, origin = [0], columns.read(column, 0, 1)[0]
    for first, times in _chunks(columns, column, 0, columns.rows):
        if not (usable := np.abs(times) < _LARGEST_TIME).all():
            raise _uneven(path, first + int(usable.argmin()), "is missing")
        falls = np.flatnonzero(np.diff(times) < 0) + 1
        if len(strays := falls[times[falls] != origin]):
            raise _uneven(path, first + int(strays[0]), "goes back")
        starts += (first + falls).tolist()
        require_few_sweeps(path, len(starts))
    return list(pairwise([*starts, columns.rows]))


def time_step(
    path: Path, columns: Columns, column: int, sweeps: list[tuple[int, int]]
) -> tuple[float, float]:
    """The step between rows in the column's own unit, and its relative uncertainty."""
    start, stop = max(sweeps, key=lambda rows: rows[1] - rows[0])
    span = float(
        columns.read(column, stop - 1, stop)[0] - columns.read(column, start, start + 1)[0]
    )
    if span < 1 / _LARGEST_TIME:
        raise _uneven(path, stop - 1, "has not advanced")
    step, worst = span / (stop - start - 1), 0.0
    for start, stop in sweeps:
        origin = columns.read(column, start, start + 1)[0]
        for first, times in _chunks(columns, column, start, stop):
            if len(times) < 2:
                continue
            gaps = np.diff(times)
            odd = np.abs(gaps - step) > 0.7 * step
            # Times saved with too few digits are uneven all along; a lost or doubled row is rare.
            rounded = odd.mean() > 0.02
            if odd.any() and not rounded:
                raise _uneven(path, first + 1 + int(odd.argmax()), "skips or repeats")
            errors = np.abs(times - origin - step * (first - start + np.arange(len(times))))
            if errors.max() > 1.01 * max(step, float(gaps[gaps > 0].min(initial=gaps.max()))):
                raise _uneven(path, first + int(errors.argmax()), "is off the regular steps")
            worst = max(worst, float(errors.max()))
    return step, max(worst / span, 1e-9)


def rate_from_step(
    path: Path, step: float, uncertainty: float, seconds_per_unit: float | None
) -> float:
    if seconds_per_unit is None:
        if _STEP_IN_S[0] <= step <= _STEP_IN_S[1]:
            seconds_per_unit = 1.0
        elif _STEP_IN_MS[0] <= step <= _STEP_IN_MS[1]:
            seconds_per_unit = 1e-3
        else:
            raise InputError(
                f"{path}: time goes up by {step:g} a row, in a unit that the file does not give. "
                "Give the sampling rate with --rate-hz."
            )
    return tidy_rate(1 / (step * seconds_per_unit), uncertainty)


def _chunks(columns: Columns, column: int, start: int, stop: int) -> Iterator[tuple[int, Floats]]:
    """Stretches that overlap by one row, each with its first row."""
    for first in range(start, stop, _ROWS_AT_ONCE):
        yield first, columns.read(column, first, min(stop, first + _ROWS_AT_ONCE + 1))


def _uneven(path: Path, row: int, problem: str) -> InputError:
    return InputError(
        f"{path}: time {problem} at row {row + 1:,} of the numbers. Samples must be evenly spaced: "
        "restore the rows in their order, or export the recording again."
    )
