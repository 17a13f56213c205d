"""The report of a study across cells."""

from functools import partial
from pathlib import Path

import numpy as np

from bioiface.report import tables
from bioiface.report.figures.cells import curve_figure, group_figure
from bioiface.report.page import Block, Plot, Section, accuracy_blocks, settings_section, write_page
from bioiface.report.remarks import note_blocks
from bioiface.report.run_report import measured_values
from bioiface.report.tables import MISSING, Table, counted
from bioiface.report.verdict import verdict
from bioiface.scoring.scores import Scores

_PROPERTIES = ("rest_mv", "input_resistance_mohm", "tau_ms")


def write_study_report(scores: Scores, out: Path | None = None) -> Path:
    """Write the page of a scored study, by default as study.html in the working folder."""
    return write_page(
        out or Path("study.html"),
        f"{scores.protocol.labels.title}: {counted(len(scores.cells), 'cell')}",
        f"{counted(sum(c.sets for c in scores.cells), 'whole set')} · each cell counts once",
        verdict(scores),
        study_sections(scores),
    )


def study_sections(scores: Scores) -> list[Section]:
    protocol = scores.protocol
    sections = [
        Section("Across cells", _across(scores)),
        Section("Each cell", [tables.cell_table(scores), _quality_table(scores)]),
        Section("Notes", note_blocks(scores)),
    ]
    for place, group in enumerate(scores.groups or [scores.pooled], start=1):
        blocks = [
            *tables.score_tables(group.summary, protocol, group.multiples),
            *accuracy_blocks(group.summary, protocol, suffix=f"-{place}"),
        ]
        sections.append(Section(f"Group: {group.name}" if scores.groups else "All cells", blocks))
    return [*sections, _settings(scores)]


def _across(scores: Scores) -> list[Block]:
    if scores.summary.headline is None:
        return [*tables.response_tables(scores)]
    return [
        Plot(
            "accuracy",
            partial(curve_figure, scores),
            "Thin lines are cells, and thick ones their mean with a 95% interval over cells and "
            "targets. A cell's firing scale is where its hit rate reaches a half: a cell whose "
            "scales did not bracket it is missing on the right.",
        ),
        Plot(
            "groups",
            partial(group_figure, scores),
            "A dot for each cell, beside the mean and its 95% interval. Accuracy is at the cell's "
            "own best scale, allowing for that choice, or over all sets if scales were automatic. "
            "The window is the highest scale over the lowest that reached 95%; a cell with none "
            "has no dot.",
        ),
        tables.mean_table(scores.groups or [scores.pooled]),
        tables.comparison_table(scores.comparisons),
    ]


def _quality_table(scores: Scores) -> Table:
    rows = []
    for cell, collected in zip(scores.cells, scores.runs, strict=True):
        rejected = sum(record.rejected for record in collected.run.attempts)
        counts = collected.run.protocol.seed, rejected, cell.sets_left_out, cell.sets_not_played
        measured = (measured_values(collected, name) for name in _PROPERTIES)
        medians = (f"{np.median(values):.3g}" if values else MISSING for values in measured)
        rows.append([cell.name, cell.status, *map(str, counts), *medians])
    titles = ["run", "ended", "seed", "sweeps rejected", "sets left out", "never started"]
    return Table([*titles, "rest (mV)", "R (MΩ)", "τ (ms)"], rows, "How each run went")


def _settings(scores: Scores) -> Section:
    firsts = {}
    for cell, collected in reversed(list(zip(scores.cells, scores.runs, strict=True))):
        firsts[cell.group if scores.groups_differ else ""] = cell.name, collected.run.header
    return settings_section(
        "Runs may differ in seed, repeats, scales, cues and rig. Each cell's own report holds its "
        "exact settings, its traces and its rejected sweeps.",
        {f"The protocol of {name}": header.protocol for name, header in reversed(firsts.values())},
        {},
    )
