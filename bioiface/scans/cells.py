"""The model cells of a scan: the rig's own or a population, at each of the varied values."""

import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, validate
from bioiface.cells.engines.scheme import columns_of
from bioiface.cells.integrate_and_fire import has_kernel
from bioiface.cells.model import Cell
from bioiface.cells.population import draw_cells
from bioiface.scans.grid import CELL_PREFIX, Grid, Values, describe

MAX_STEPPED_CELLS = 1000
# These choose the cell that a population is drawn around. Any other value is set in each cell.
_KIND_KEYS = ("model", "preset")
_PROPERTIES = ("input_resistance_mohm", "rheobase_pa")


class _CellTable(Settings):
    cell: Cell


def cell_columns(own: Cell, grid: Grid) -> dict[str, Floats]:
    """Each parameter and property that all the cells have, over the grid's rows."""
    tables = []
    for cells in _rows(own, grid):
        numbers = [key for key, value in cells[0] if isinstance(value, float)]
        table = columns_of(cells) if has_kernel(type(cells[0])) else {}
        table |= {
            key: np.array([getattr(c, key) for c in cells]) for key in numbers if key not in table
        }
        tables.append(table | {p: np.array([getattr(c, p)() for c in cells]) for p in _PROPERTIES})
    shared = [key for key in tables[0] if all(key in table for table in tables)]
    return {key: np.concatenate([table[key] for table in tables]) for key in shared}


def is_stepped(own: Cell, grid: Grid) -> bool:
    """Whether the batch kernel cannot play every model of the scan from its columns."""
    kinds = [{"model": model} for model in grid.vary.get(f"{CELL_PREFIX}model", [])] or [{}]
    return not all(has_kernel(type(_of_kind(own, kind, "--vary cell.model"))) for kind in kinds)


def stepped_cells(table: dict[str, Any], grid: Grid) -> list[Cell] | None:
    """The cell of each row of a stepped scan, from the rig's [cell] table."""
    own = _parse(table, "rig")
    return [cell for cells in _rows(own, grid) for cell in cells] if is_stepped(own, grid) else None


def _rows(own: Cell, grid: Grid) -> Iterator[list[Cell]]:
    for values in grid.cell_values:
        source = f"--vary {describe(values)}"
        keys = {key.removeprefix(CELL_PREFIX): value for key, value in values.items()}
        template = _of_kind(own, {key: keys.pop(key) for key in _KIND_KEYS if key in keys}, source)
        cells = [_changed(template, keys, source)]
        if grid.is_population:
            if not has_kernel(type(template)) and grid.cells > MAX_STEPPED_CELLS:
                raise InputError(
                    f'--cells {grid.cells}: a population of model "{template.model}" may have '
                    f"{MAX_STEPPED_CELLS:,} cells, since each is measured as it is drawn."
                )
            drawn = _drawn(template.model_dump_json(), grid.cells, grid.protocol.seed)
            cells = [
                _changed(cell, keys, f"{source}, in cell {number} of the population")
                for number, cell in enumerate(drawn, start=1)
            ]
        yield cells


@functools.lru_cache(maxsize=2)
def _drawn(template: str, count: int, seed: int) -> list[Cell]:
    return draw_cells(_parse(json.loads(template), "rig"), count, seed)


def _of_kind(cell: Cell, kind: Values, source: str) -> Cell:
    """Another model or preset, which keeps what the rig file changed from its own."""
    if not kind:
        return cell
    settings = cell.model_dump()
    own_kind = {key: settings[key] for key in _KIND_KEYS if key in settings}
    defaults = _parse(own_kind, source).model_dump()
    changed = {key: value for key, value in settings.items() if value != defaults[key]}
    if kind.get("model", cell.model) != cell.model:
        own_kind = {}
    return _parse(own_kind | changed | kind, source)


def _changed(cell: Cell, keys: Values, source: str) -> Cell:
    if not keys:
        return cell
    settings = cell.model_dump()
    for key, value in keys.items():
        table, _, name = key.partition(".")
        is_nested = name and isinstance(settings.get(table), dict)
        if is_nested and name not in settings[table]:
            raise InputError(f"{source}: [cell.{table}] has only {', '.join(settings[table])}.")
        settings |= {table: settings[table] | {name: value}} if is_nested else {key: value}
    return _parse(settings, source)


def _parse(settings: dict[str, Any], source: str) -> Cell:
    return validate(_CellTable, {"cell": settings}, source).cell
