"""The model cells of a scan: the rig's own or a population, at each of the varied values."""

from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.settings import Settings, validate
from bioiface.cells.engines.scheme import columns_of
from bioiface.cells.parameters import Cell, input_resistance_mohm, rheobase_pa
from bioiface.cells.population import draw_cells
from bioiface.scans.grid import CELL_PREFIX, Grid, Values, describe

# These choose the cell that a population is drawn around. Any other value is set in each cell.
_KIND_KEYS = ("model", "preset")


class _CellTable(Settings):
    cell: Cell


def cell_columns(own: Cell, grid: Grid) -> dict[str, Floats]:
    """Each parameter and property, over the grid's rows."""
    drawn: dict[Cell, list[Cell]] = {}
    tables = []
    for values in grid.cell_values:
        source = f"--vary {describe(values)}"
        keys = {key.removeprefix(CELL_PREFIX): value for key, value in values.items()}
        template = _of_kind(own, {key: keys.pop(key) for key in _KIND_KEYS if key in keys}, source)
        cells = [_changed(template, keys, source)]
        if grid.is_population:
            if template not in drawn:
                drawn[template] = draw_cells(template, grid.cells, grid.protocol.seed)
            cells = [
                _changed(cell, keys, f"{source}, in cell {number} of the population")
                for number, cell in enumerate(drawn[template], start=1)
            ]
        tables.append(columns_of(cells) | _properties(cells))
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def _properties(cells: list[Cell]) -> dict[str, Floats]:
    return {
        f.__name__: np.array([f(c) for c in cells]) for f in (input_resistance_mohm, rheobase_pa)
    }


def _of_kind(cell: Cell, kind: Values, source: str) -> Cell:
    """Another model or preset, which keeps what the rig file changed from its own."""
    settings = cell.model_dump()
    own_kind = {key: settings[key] for key in _KIND_KEYS if key in settings}
    defaults = _parse(own_kind, source).model_dump()
    changed = {key: value for key, value in settings.items() if value != defaults[key]}
    if kind.get("model", cell.model) != cell.model:
        own_kind = {}
    return _parse(own_kind | changed | kind, source)


def _changed(cell: Cell, keys: Values, source: str) -> Cell:
    return _parse(cell.model_dump() | keys, source) if keys else cell


def _parse(settings: dict[str, Any], source: str) -> Cell:
    return validate(_CellTable, {"cell": settings}, source).cell
