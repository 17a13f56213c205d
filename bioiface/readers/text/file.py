"""Text and CSV: one sample a row, with or without titles and a column of time."""

import re
from pathlib import Path

import numpy as np

from bioiface.base.errors import InputError
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace, require_few_sweeps
from bioiface.readers.text.clock import sampling_rate_hz, sweep_rows
from bioiface.readers.text.table import Table, read_table
from bioiface.readers.units import mv_per, pa_per, seconds_per, unit_in_title

_SWEEP = r"(?:sweep|trace|episode|trial|record)"
_NUMBERED_SWEEP = re.compile(rf"{_SWEEP}[\s_#.-]{{0,3}}\d+", re.I)
_COUNTER_TITLE = re.compile(
    rf"(?:{_SWEEP}|index|sample|row)(?:[\s_]?(?:number|index|id|no))?", re.I
)
_TIME_TITLE = re.compile(r"(?:time|t)(?![a-z])", re.I)
_ROWS_TO_JUDGE = 2000


class TextReader(Reader):
    """Takes any file that no other reader does."""

    name = "text"

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        table = read_table(path)
        if table.rows < 2:
            raise InputError(f"{path}: one row of numbers is no recording. Save one sample a row.")
        counters = [column for column in range(len(table.titles)) if _is_counter(table, column)]
        others = [column for column in range(len(table.titles)) if column not in counters]
        clock = _find_clock(table, others)
        sweeps = [(0, table.rows)] if clock is None else sweep_rows(table, clock)
        for column in counters:
            if len(sweeps) == 1 and re.match(_SWEEP, table.titles[column], re.I):
                sweeps = sweep_rows(table, column, labelled=True)
        rate_hz = options.rate_hz
        if clock is not None:
            rate_hz = sampling_rate_hz(table, clock, sweeps, rate_hz)
        if rate_hz is None:
            raise InputError(f"{path}: no column holds time. Give the rate with --rate-hz.")
        names: dict[tuple[str, str, int | None], list[Trace]] = {}
        for column in others:
            title = table.titles[column]
            if column == clock:
                continue
            if _is_time(table, column):
                if clock is not None and column > clock + 1 and column != others[-1]:
                    _require_same_clock(table, clock, column)
                continue
            unit, name = unit_in_title(title), _NUMBERED_SWEEP.sub("", title).strip()
            key = (name, unit, None if name != title else column)
            traces = names.setdefault(key, [])
            require_few_sweeps(path, len(traces) + len(sweeps))
            traces += [table.trace(column, start, stop, rate_hz) for start, stop in sweeps]
        return RawRecording([Channel(name, unit, own) for (name, unit, _), own in names.items()])


def _opening(table: Table, column: int) -> np.ndarray:
    return np.clip(table.read(column, 0, min(table.rows, _ROWS_TO_JUDGE)), -1e100, 1e100)


def _is_counter(table: Table, column: int) -> bool:
    """Whether the column numbers the rows or the sweeps."""
    title, values = table.titles[column], _opening(table, column)
    if _COUNTER_TITLE.fullmatch(title):
        return bool((values >= 0).all() and (values == np.round(values)).all())
    return column == 0 and not _is_time(table, column) and bool((np.diff(values) == 1).all())


def _is_time(table: Table, column: int) -> bool:
    """Whether it is titled as time. A unit alone may be a latency's, or mS of conductance."""
    title = table.titles[column]
    unit = unit_in_title(title)
    if _TIME_TITLE.match(title) and (seconds_per(unit) or not unit):
        return True
    return bool(seconds_per(unit)) and _rises(_opening(table, column))


def _require_same_clock(table: Table, clock: int, column: int) -> None:
    """Some programs put a column of time before each signal."""
    first, own = (
        _opening(table, each) * (seconds_per(unit_in_title(table.titles[each])) or 1.0)
        for each in (clock, column)
    )
    known = np.isfinite(own)
    first, own = first[known], own[known]
    if len(own) > 1 and _rises(own) and abs(np.ptp(own) - np.ptp(first)) > 0.01 * np.ptp(first):
        raise InputError(
            f"{table.path}: its columns of time, '{table.titles[clock][:30]}' and "
            f"'{table.titles[column][:30]}', differ in rate. Save each rate as a file of its own."
        )


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).mean() > 0.95 and (steps > 0).mean() > 0.05)


def _find_clock(table: Table, columns: list[int]) -> int | None:
    if titled := [column for column in columns if _is_time(table, column)]:
        return next((each for each in titled if _TIME_TITLE.match(table.titles[each])), titled[0])
    for column in columns:
        values = _opening(table, column)
        # A noise-free Vm may also only rise, but from far below zero.
        starts_right = values[0] >= 0 or np.ptp(np.diff(values)) < 1e-6
        unit = unit_in_title(table.titles[column])
        is_signal = mv_per(unit) or pa_per(unit) or unit.endswith("S")
        if _rises(values) and starts_right and not is_signal:
            return column
    return None
