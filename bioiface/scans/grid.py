"""What a scan covers, and how its trials are cut into parts.

A point is one combination of the varied values. Points that differ only in the cell share a
protocol, and so its waveforms. A row is one cell with one combination of the cell's values.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from bioiface.base.errors import InputError
from bioiface.cells.integrate_and_fire import AdexCell
from bioiface.tasks.task import Task

MAX_POINTS = 1000
CELL_PREFIX = "cell."
_NOT_VARIED = {
    "task": "Make one scan for each task.",
    "seed": "Use --seed and --seeds.",
    "scales_pa": "Use --scales.",
    "notes": "It changes no trial.",
    "network.matrix": "Make one scan for each matrix.",
    "auto": "A scan has no automatic scales.",
}

Values = dict[str, Any]


class Point(NamedTuple):
    values: Values
    protocol: int  # an index of Grid.protocols
    cell_values: int  # an index of Grid.cell_values


class Part(NamedTuple):
    """One set's waveforms, played to some rows at every scale."""

    protocol: int
    seed: int
    condition: int
    repeat: int
    first_row: int


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {as_text(value)}" for key, value in values.items())


def as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


class Grid:
    """`cells` is the size of a population, or None for the rig's own cell."""

    def __init__(
        self, protocol: Task, vary: Mapping[str, Sequence[Any]], cells: int | None, seeds: int
    ) -> None:
        _require_usable(vary, protocol)
        self.protocol, self.vary, self.is_population = protocol, vary, cells is not None
        self.cells = cells or 1
        self.seeds = range(protocol.seed, protocol.seed + seeds)
        self.protocol_values = _combinations(vary, of_cell=False)
        self.cell_values = _combinations(vary, of_cell=True)
        self.protocols = [
            protocol.changed(values, f"--vary {describe(values)}")
            for values in self.protocol_values
        ]
        self.rows = self.cells * len(self.cell_values)

    @cached_property
    def scales_pa(self) -> list[float]:
        return sorted(map(float, self.protocol.scales_pa))

    @cached_property
    def points(self) -> list[Point]:
        """In the order of `vary`, with its last key changing fastest."""
        found = [
            Point({key: (of_protocol | of_cell)[key] for key in self.vary}, protocol, cell_values)
            for protocol, of_protocol in enumerate(self.protocol_values)
            for cell_values, of_cell in enumerate(self.cell_values)
        ]
        return sorted(found, key=lambda p: [self.vary[k].index(v) for k, v in p.values.items()])

    def sets_played(self, protocol: Task) -> int:
        """To one row at one scale."""
        return len(self.seeds) * protocol.repeats * protocol.conditions

    def stimuli(self, index: int, rows_per_part: int) -> Iterator[list[Part]]:
        """The parts of one protocol, in groups that share their waveforms."""
        protocol = self.protocols[index]
        repeats = range(1, protocol.repeats + 1)
        shared = [repeats] if protocol.frozen else [range(r, r + 1) for r in repeats]
        rows = range(0, self.rows, rows_per_part)
        for seed, group, condition in itertools.product(
            self.seeds, shared, range(protocol.conditions)
        ):
            yield [Part(index, seed, condition, repeat, row) for repeat in group for row in rows]


def _require_usable(vary: Mapping[str, Sequence[Any]], protocol: Task) -> None:
    if (points := math.prod(map(len, vary.values()))) > MAX_POINTS:
        raise InputError(
            f"--vary makes {points:,} points, past the limit of {MAX_POINTS:,}. Use fewer values."
        )
    for key, values in vary.items():
        if fix := _NOT_VARIED.get(key) or _NOT_VARIED.get(key.partition(".")[0]):
            raise InputError(f"--vary {key}: this cannot be varied. {fix}")
        if key == "cell" or any(isinstance(value, Mapping) for value in values):
            raise InputError(f"--vary {key}: name one key of this table, as in cell.tau_ms.")
        if key in AdexCell.model_fields and key not in type(protocol).model_fields:
            raise InputError(f"--vary {key}: name its table too, as in {CELL_PREFIX}{key}.")
        if not values:
            raise InputError(f"--vary {key}: give some values, as in network.phi=1.5,1.55.")
        if twice := [value for at, value in enumerate(values) if value in values[:at]]:
            raise InputError(
                f"--vary {key}: {as_text(twice[0])} is listed twice. List each value once, and "
                "write decimals with a point."
            )


def _combinations(vary: Mapping[str, Sequence[Any]], of_cell: bool) -> list[Values]:
    keys = [key for key in vary if key.startswith(CELL_PREFIX) == of_cell]
    combined = itertools.product(*(vary[key] for key in keys))
    return [dict(zip(keys, values, strict=True)) for values in combined]
