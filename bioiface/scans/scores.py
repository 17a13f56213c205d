"""The scores and spikes of a finished scan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bioiface.base.arrays import Bools, Floats
from bioiface.base.inputs import checked
from bioiface.scans.folder import Played, ScanFolder
from bioiface.scans.grid import Part, Values
from bioiface.scoring.scores import FORMAT_VERSION, MultipleScore, as_dataframe, by_multiple
from bioiface.scoring.sets import Sets, expectations, make_sets
from bioiface.scoring.summary import (
    HARMFUL_VM_MV,
    ScaleWindow,
    Summary,
    cell_grid,
    firing_scale_pa,
    json_ready,
    scale_window,
    summarise,
)
from bioiface.tasks.task import Task

if TYPE_CHECKING:
    import pandas

_PROPERTIES = ("input_resistance_mohm", "tau_ms", "rest_mv", "threshold_mv", "rheobase_pa")
_NOTHING = summarise(make_sets(np.zeros((0, 1, 1), int), False, 0, 0.0))


@dataclass(frozen=True, eq=False, repr=False)
class CellMaps:
    """Each cell on its own. The two maps are cells × scales."""

    accuracy: Floats
    over_hyperpolarised: Bools
    firing_scales_pa: Floats  # NaN where the scales did not bracket it
    windows: list[ScaleWindow | None]
    parameters: dict[str, Floats]

    @property
    def window_ratios(self) -> list[float]:
        """Of the cells that reached 95% at some scale."""
        return [window.ratio for window in self.windows if window]

    def to_json(self) -> list[dict[str, Any]]:
        known = [name for name in _PROPERTIES if name in self.parameters]
        return [
            {
                "cell": cell + 1,
                **{name: _finite(self.parameters[name][cell]) for name in known},
                "accuracies": self.accuracy[cell].tolist(),
                "firing_scale_pa": _finite(self.firing_scales_pa[cell]),
                "window": json_ready(window) if window else None,
            }
            for cell, window in enumerate(self.windows)
        ]


@dataclass(frozen=True)
class PointScore:
    """One combination of the varied values. With a `problem`, it has no scores."""

    values: Values
    problem: str | None = None
    summary: Summary = field(default=_NOTHING, repr=False)
    cells: CellMaps | None = field(default=None, repr=False)
    multiples: list[MultipleScore] = field(default_factory=list, repr=False)

    @property
    def decoding_share(self) -> float | None:
        """The share of cells that reached 95% at some scale."""
        return len(self.cells.window_ratios) / len(self.cells.windows) if self.cells else None

    @property
    def median_window_ratio(self) -> float | None:
        ratios = self.cells.window_ratios if self.cells else []
        return float(np.median(ratios)) if ratios else None

    def to_json(self) -> dict[str, Any]:
        document = self.summary.to_json()
        harmed = self.cells.over_hyperpolarised.sum(axis=0).tolist() if self.cells else []
        for row, count in zip(document["scales"], harmed, strict=True):
            row["cells_over_hyperpolarised"] = count
        return {
            "values": self.values,
            "problem": self.problem,
            **document,
            "decoding_share": self.decoding_share,
            "median_window_ratio": self.median_window_ratio,
            "multiples": [json_ready(row) for row in self.multiples],
        }


class ScanTrial(NamedTuple):
    """Cells count from 1. Spike times are those of the peaks, from the trial's start."""

    values: Values
    cell: int
    seed: int
    repeat: int
    item: int
    patch: int
    scale_pa: float
    spike_times_s: Floats
    lowest_vm_mv: float


@checked
def load_scan(path: str | Path) -> "ScanResult":
    """Open a finished scan and score it. Its spikes stay on disk until they are asked for.

    Parameters
    ----------
    path : str or Path
        The folder that `scan` wrote.

    Returns
    -------
    ScanResult

    Examples
    --------
    >>> bioiface.load_scan("scans/tau").best.values
    {'cell.tau_ms': 10}
    """
    return ScanResult(ScanFolder(Path(path)))


load_sweep = load_scan


class ScanResult:
    """`to_json` is the form that stays fixed."""

    def __init__(self, folder: ScanFolder) -> None:
        self.folder, self.path, self.grid = folder, folder.path, folder.grid
        self.scales_pa = self.grid.scales_pa
        cells = folder.cells()
        scores = [list(self._score(index, cells)) for index in range(len(self.grid.protocols))]
        self.points = [
            replace(scores[point.protocol][point.cell_values], values=point.values)
            for point in self.grid.points
        ]

    def __repr__(self) -> str:
        return f"<ScanResult {self.path}: {self.trial_count:,} trials>"

    @cached_property
    def best(self) -> PointScore:
        """By the share of cells that decode, then their median window, then accuracy."""

        def merit(point: PointScore) -> tuple[float, ...]:
            if not (headline := point.summary.headline) or not point.cells:
                return (-1,)
            ratio = round(point.median_window_ratio or 0, 9)
            mean = float(point.cells.accuracy.mean())
            return point.decoding_share or 0, ratio, headline.accuracy, mean

        return max(self.points, key=merit)

    @property
    def best_protocol(self) -> Task:
        return self.grid.protocols[self.grid.points[self.points.index(self.best)].protocol]

    @cached_property
    def trial_count(self) -> int:
        """Of the points that were scored."""
        return sum(
            score.summary.overall.sets * len(self.grid.protocols[point.protocol].slots(0))
            for score, point in zip(self.points, self.grid.points, strict=True)
            if score.summary.overall
        )

    def to_json(self) -> dict[str, Any]:
        """The best point's scores in the shape of a run's, then those of every point."""
        grid, best = self.grid, self.best
        sets_a_point = [grid.sets_played(grid.protocols[point.protocol]) for point in grid.points]
        unplayed = sum(n for n, p in zip(sets_a_point, self.points, strict=True) if p.problem)
        return {
            "format_version": FORMAT_VERSION,
            "task": grid.protocol.task,
            "trials": self.trial_count,
            "seeds": list(grid.seeds),
            "vary": dict(grid.vary),
            "sets_left_out": 0,
            "sets_not_played": unplayed * grid.cells * len(self.scales_pa),
            **best.to_json(),
            "cells": best.cells.to_json() if best.cells else [],
            "points": [point.to_json() for point in self.points],
        }

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each point and scale, led by the varied values."""
        return as_dataframe(
            {**p.values, **row} for p in self.points for row in p.to_json()["scales"]
        )

    def trials(self) -> Iterator[ScanTrial]:
        """Every trial with all its spikes, read from disk a part at a time."""
        grid = self.grid
        values = {(point.protocol, point.cell_values): point.values for point in grid.points}
        for index, protocol in enumerate(grid.protocols):
            for part in (part for parts in self.folder.stimuli(index) for part in parts):
                if isinstance(played := self.folder.read(part), str):
                    continue
                slots = protocol.slots(part.condition)
                times_s = played.peak_samples / self.folder.header.rate_hz
                trains = np.split(times_s, np.cumsum(played.spikes)[:-1])
                for at, train in zip(np.ndindex(played.spikes.shape), trains, strict=True):
                    slot, (which, cell) = slots[at[0]], divmod(part.first_row + at[1], grid.cells)
                    yield ScanTrial(
                        values[index, which],
                        cell + 1,
                        part.seed,
                        part.repeat,
                        slot.item,
                        slot.patch,
                        self.scales_pa[at[2]],
                        train,
                        float(played.lowest_vm_mv[at]),
                    )

    def _score(self, index: int, cells: dict[str, Floats]) -> Iterator[PointScore]:
        """The points of one protocol, in the order of the cell's values."""
        count, sets = self.grid.cells, self._sets(index)
        if isinstance(sets, str):
            yield from [PointScore({}, problem=sets)] * len(self.grid.cell_values)
            return
        is_alone = len(self.grid.cell_values) == 1
        for which, own in [(0, sets)] if is_alone else sets.split(sets.cell // count):
            parameters = {name: column[which * count :][:count] for name, column in cells.items()}
            yield _score_point(replace(own, cell=own.cell % count), parameters)

    def _sets(self, index: int) -> Sets | str:
        """With each set's row as its cell. As in a run, one target out of reach spoils all."""
        pieces = []
        for stimulus, parts in enumerate(self.folder.stimuli(index)):
            for part in parts:
                if isinstance(played := self.folder.read(part), str):
                    return played
                pieces.append(self._as_sets(part, played, stimulus))
        return Sets.joined(pieces)

    def _as_sets(self, part: Part, played: Played, stimulus: int) -> Sets:
        def by_set(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(array), -1, array.shape[-1]).swapaxes(0, 1)

        rows, protocol = self.folder.rows(part), self.grid.protocols[part.protocol]
        return make_sets(
            by_set(played.counts),
            *expectations(protocol.slots(part.condition), protocol.scoring),
            np.tile(self.scales_pa, len(rows)),
            protocol.scoring,
            cell=np.repeat(rows, len(self.scales_pa)),
            stimulus=stimulus,
            latency_s=by_set(played.latency_s),
            lowest_vm_mv=played.lowest_vm_mv.min(axis=0).ravel(),
        )


def _score_point(sets: Sets, parameters: dict[str, Floats]) -> PointScore:
    scales_pa, accuracy, hit_rates = cell_grid(sets)
    firing_pa = np.array([firing_scale_pa(scales_pa, row) or np.nan for row in hit_rates])
    harmed, is_low = np.zeros(accuracy.shape, bool), sets.lowest_vm_mv < HARMFUL_VM_MV
    harmed[sets.cell[is_low], np.searchsorted(scales_pa, sets.scale_pa[is_low])] = True
    windows = [scale_window(scales_pa, row) for row in accuracy]
    return PointScore(
        {},
        summary=summarise(sets),
        cells=CellMaps(accuracy, harmed, firing_pa, windows, parameters),
        multiples=by_multiple(sets, firing_pa[sets.cell]) if len(accuracy) > 1 else [],
    )


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
