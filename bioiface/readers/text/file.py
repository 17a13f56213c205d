"""Text and CSV: one sample a row, with or without titles and a column of time."""

import re
from pathlib import Path

import numpy as np

from bioiface.base.errors import InputError
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Trace, require_few_sweeps
from bioiface.readers.text.clock import rate_from_step, sweep_rows, time_step
from bioiface.readers.text.columns import Columns
from bioiface.readers.text.table import Table, read_table
from bioiface.readers.units import mv_per, pa_per, seconds_per, unit_in_title

_SWEEP = r"(?:sweep|trace|episode|trial|record)"
_NUMBERED_SWEEP = re.compile(rf"{_SWEEP}[\s_#.-]{{0,3}}\d+", re.I)
_COUNTER_TITLE = re.compile(
    rf"(?:{_SWEEP}|index|sample|row)(?:[\s_]?(?:number|index|id|no))?", re.I
)
_TIME_TITLE = re.compile(r"(?:time|t)(?![a-z])", re.I)
_ROWS_TO_JUDGE = 2000


def open_text(path: Path, options: ReadOptions) -> RawRecording:
    table = read_table(path)
    columns = table.columns
    if columns.rows < 2:
        raise InputError(f"{path}: one row of numbers is no recording. Save one sample a row.")
    counters = [column for column in range(columns.count) if _is_counter(table, column)]
    others = [column for column in range(columns.count) if column not in counters]
    clock = _find_clock(table, others)
    sweeps = [(0, columns.rows)] if clock is None else sweep_rows(path, columns, clock)
    for column in counters:
        if len(sweeps) == 1 and re.match(_SWEEP, table.titles[column], re.I):
            sweeps = _rows_by_label(path, columns, column)
    rate_hz = _rate_hz(path, table, clock, sweeps, options)
    names: dict[tuple[str, str, int | None], list[Trace]] = {}
    for column in others:
        title = table.titles[column]
        if column == clock or (clock is not None and _is_time_title(title)):
            continue
        unit, name = unit_in_title(title), _NUMBERED_SWEEP.sub("", title).strip()
        key = (name, unit, None if name != title else column)
        traces = names.setdefault(("", unit, None) if options.sweep_columns else key, [])
        require_few_sweeps(path, len(traces) + len(sweeps))
        traces += [_trace(columns, column, start, stop, rate_hz) for start, stop in sweeps]
    return RawRecording([Channel(name, unit, traces) for (name, unit, _), traces in names.items()])


def _trace(columns: Columns, column: int, first: int, end: int, rate_hz: float) -> Trace:
    return Trace(
        end - first, rate_hz, lambda start, stop: columns.read(column, first + start, first + stop)
    )


def _opening(table: Table, column: int) -> np.ndarray:
    values = table.columns.read(column, 0, min(table.columns.rows, _ROWS_TO_JUDGE))
    return np.clip(values, -1e100, 1e100)


def _is_counter(table: Table, column: int) -> bool:
    """Whether the column numbers the rows or the sweeps."""
    title, values = table.titles[column], _opening(table, column)
    if _COUNTER_TITLE.fullmatch(title):
        return bool((values >= 0).all() and (values == np.round(values)).all())
    return column == 0 and not _is_time_title(title) and bool((np.diff(values) == 1).all())


def _is_time_title(title: str) -> bool:
    unit = unit_in_title(title)
    return bool(seconds_per(unit) or (_TIME_TITLE.match(title) and not unit))


def _find_clock(table: Table, columns: list[int]) -> int | None:
    for column in columns:
        if _is_time_title(table.titles[column]):
            return column
    for column in columns:
        unit, values = unit_in_title(table.titles[column]), _opening(table, column)
        steps = np.diff(values)
        rises = (steps >= 0).mean() > 0.95 and (steps > 0).mean() > 0.05
        # A noise-free Vm may also only rise, but from far below zero.
        if (
            rises
            and not (mv_per(unit) or pa_per(unit))
            and (values[0] >= 0 or np.ptp(steps) < 1e-6)
        ):
            return column
    return None


def _rows_by_label(path: Path, columns: Columns, column: int) -> list[tuple[int, int]]:
    edges = [0]
    for first in range(0, columns.rows, 1 << 20):
        labels = columns.read(column, first, min(columns.rows, first + (1 << 20) + 1))
        edges += (first + 1 + np.flatnonzero(labels[1:] != labels[:-1])).tolist()
        require_few_sweeps(path, len(edges))
    return list(zip(edges, [*edges[1:], columns.rows], strict=True))


def _rate_hz(
    path: Path, table: Table, clock: int | None, sweeps: list[tuple[int, int]], options: ReadOptions
) -> float:
    if clock is None:
        if options.rate_hz is None:
            raise InputError(f"{path}: no column holds time. Give the rate with --rate-hz.")
        return options.rate_hz
    step, uncertainty = time_step(path, table.columns, clock, sweeps)
    unit_s = seconds_per(unit_in_title(table.titles[clock]))
    if unit_s is None and options.rate_hz is not None:
        # The rate settles the unit of time, but must not contradict the column.
        units_s = [
            unit for unit in (1, 1e-3, 1e-6) if abs(step * unit * options.rate_hz - 1) < 0.01
        ]
        if units_s or step == 1:
            return options.rate_hz
    return rate_from_step(path, step, uncertainty, unit_s)
