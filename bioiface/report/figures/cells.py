"""Figures across cells."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bioiface.report.figures import style
from bioiface.report.figures.style import draw_curve
from bioiface.report.tables import MEASURE_TITLES
from bioiface.scoring.scores import MEASURES, Group, Scores, measured
from bioiface.scoring.sets import as_sets
from bioiface.scoring.summary import cell_grid

_MAX_CELL_LINES = 100


def _coloured(scores: Scores) -> list[tuple[Group, str]]:
    return list(zip(scores.groups or [scores.pooled], itertools.cycle(style.GROUP_COLOURS)))


def curve_figure(scores: Scores) -> Figure:
    """Accuracy against the scale itself, and against its multiple of each cell's firing scale."""
    groups = _coloured(scores)
    top_in = 0.25 + 0.2 * -(-len(scores.groups) // 3)
    figure, ((left, right),) = style.panels(
        3.0 + top_in, 1, 2, margins_in=(0.75, 0.25, 0.55, top_in), sharey=True, wspace=0.08
    )
    colours = {cell.name: colour for group, colour in groups for cell in group.cells}
    for collected, cell in zip(scores.runs[:_MAX_CELL_LINES], scores.cells, strict=False):
        scales_pa, accuracies, _ = cell_grid(as_sets([collected]))
        look = {"color": colours[cell.name], "lw": 0.6, "alpha": 0.35, "marker": ".", "ms": 3}
        left.plot(scales_pa, accuracies.ravel(), **look)
        if cell.firing_scale_pa and cell.best_scale_pa:
            right.plot(np.divide(scales_pa, cell.firing_scale_pa), accuracies.ravel(), **look)
    for group, colour in groups:
        # A mean over only some of the cells would make the curve jump from one cell to another.
        most = max((row.cells for row in group.summary.scales.values()), default=0)
        shared = {s: row for s, row in group.summary.scales.items() if 2 * row.cells > most}
        draw_curve(left, {} if group.summary.adaptive else shared, colour)
        draw_curve(right, {row.multiple: row for row in group.multiples}, colour)
    style.scale_axis(left, list(scores.summary.scales))
    style.percent_axis(left, "Sets right")
    style.multiple_axis(right, scores.pooled.multiples)
    if scores.groups:
        keys = [Line2D([], [], color=colour, marker="o") for _, colour in groups]
        names = [f"{style.plain(g.name)} (n = {g.means['accuracy'].cells})" for g, _ in groups]
        figure.legend(keys, names, loc="upper left", bbox_to_anchor=(0.07, 1), ncols=3)
    return figure


def group_figure(scores: Scores) -> Figure:
    """Each cell as a dot, beside its group's mean and interval."""
    groups = _coloured(scores)
    measures = [measure for measure in MEASURES if scores.pooled.means[measure].cells]
    is_slanted = len(groups) > 3 or any(len(group.name) * len(groups) > 32 for group, _ in groups)
    bottom_in = 1.2 if is_slanted else 0.35
    figure, (row,) = style.panels(
        2.5 + bottom_in, 1, len(measures), margins_in=(0.75, 0.25, bottom_in, 0.35), wspace=0.3
    )
    for axes, measure in zip(row, measures, strict=True):
        for place, (group, colour) in enumerate(groups):
            values, mean = measured(group.cells, measure), group.means[measure]
            spread = np.linspace(-0.25, 0.05, len(values))
            axes.plot(place + spread, values, "o", color=colour, alpha=0.5, markersize=4.5, mew=0)
            axes.plot([place + 0.22], np.array([mean.mean], float), "o", color=style.INK, ms=4.5)
            axes.vlines(place + 0.22, *mean.interval or (np.nan, np.nan), color=style.INK, lw=1.2)
        names = [style.plain(group.name, 20) for group, _ in groups]
        slant = {"rotation": 45, "ha": "right"} if is_slanted else {}
        axes.set_xticks(range(len(groups)), names, **slant)
        title = MEASURE_TITLES[measure]
        axes.set(title=title[0].upper() + title[1:], xlim=(-0.6, len(groups) - 0.4))
        if measure == "accuracy":
            style.percent_axis(axes)
        else:
            axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    return figure
