"""The sections of a report across cells."""

from functools import partial

import numpy as np

from bioiface.report import provenance, tables, words
from bioiface.report.example import row_names
from bioiface.report.figures.accuracy import item_figure
from bioiface.report.figures.cells import curve_figure, group_figure
from bioiface.report.page import Block, Listing, Plot, Section
from bioiface.report.tables import Table
from bioiface.scoring.collect import Collected
from bioiface.scoring.scores import Group, Scores
from bioiface.store.run import Run

_PROPERTIES = ("rest_mv", "input_resistance_mohm", "tau_ms")


def study_sections(scores: Scores) -> list[Section]:
    groups = scores.groups or [scores.pooled]
    return [
        Section("Across cells", _across(scores)),
        Section("Each cell", [tables.cell_table(scores.cells), _quality_table(scores)]),
        *(_group_section(scores, group, number) for number, group in enumerate(groups, start=1)),
        Section("Settings", _settings(scores)),
    ]


def _across(scores: Scores) -> list[Block]:
    if scores.summary.headline is None:
        return []
    return [
        Plot(
            "accuracy",
            partial(curve_figure, scores),
            "Thin lines are cells, and thick ones their mean with a 95% interval from resampling "
            "cells. A cell's firing scale is where its hit rate reaches a half: a cell whose "
            "scales did not bracket it is missing on the right.",
        ),
        Plot(
            "groups",
            partial(group_figure, scores),
            "A dot for each cell, beside the mean and its 95% interval. Accuracy is at the cell's "
            "own best scale, or over all sets if scales were automatic. The window is the highest "
            "scale over the lowest that reached 95%; a cell with none has no dot.",
        ),
        tables.mean_table(scores.groups or [scores.pooled]),
        tables.comparison_table(scores.comparisons),
    ]


def _group_section(scores: Scores, group: Group, number: int) -> Section:
    summary, names = group.summary, row_names(scores.runs[0].run.protocol)
    blocks: list[Block] = []
    if summary.headline is not None:
        caption = "Accuracy by item as a mean over cells, and the confusion matrix of all sets."
        blocks = [
            tables.accuracy_table(summary),
            tables.multiple_table(group.multiples, "By multiple of each cell's firing scale"),
            tables.epoch_table(summary),
            tables.truth_table(summary, names),
            Plot(
                f"items-{number}", partial(item_figure, summary, summary.headline, names), caption
            ),
            tables.detail_table(summary),
        ]
    return Section(f"Group: {group.name}" if scores.groups else "All cells", blocks)


def _quality_table(scores: Scores) -> Table:
    def median(collected: Collected, name: str) -> str:
        values = provenance.measured_values(collected, name)
        return words.number(float(np.median(values)) if values else None, ".3g")

    rows = [
        [
            cell.name,
            cell.status,
            str(collected.run.protocol.seed),
            str(sum(record.rejected for record in collected.run.attempts)),
            str(cell.sets_left_out),
            str(cell.sets_not_played),
            *(median(collected, name) for name in _PROPERTIES),
        ]
        for cell, collected in zip(scores.cells, scores.runs, strict=True)
    ]
    titles = ["run", "ended", "seed", "sweeps rejected", "sets left out", "never started"]
    return Table([*titles, "rest (mV)", "R (MΩ)", "τ (ms)"], rows, "How each run went")


def _settings(scores: Scores) -> list[Block]:
    firsts: dict[str, tuple[str, Run]] = {}
    for cell, collected in zip(scores.cells, scores.runs, strict=True):
        firsts.setdefault(cell.group if scores.groups_differ else "", (cell.name, collected.run))
    return [
        "Runs may differ in seed, repeats, scales, cues and rig. Each run's own report holds its "
        "exact settings, its traces and its rejected sweeps.",
        *(
            Listing(f"The protocol of {name}", provenance.as_toml(run.header.protocol))
            for name, run in firsts.values()
        ),
    ]
