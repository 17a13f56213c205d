"""Accuracy against scale, by item, and as a confusion matrix."""

from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure

from bioiface.report.figures import style
from bioiface.report.figures.style import draw_curve, draw_map, legend_above
from bioiface.report.tables import column_means, column_name, scale_text
from bioiface.scoring.summary import DECODES, Summary, Tally
from bioiface.tasks.task import Task


def accuracy_figure(summary: Summary, harmful_pa: Collection[float] = ()) -> Figure:
    """Both accuracies, and hits and false alarms, against scale. Needs one scale or more."""
    figure, ((left, right),) = style.panels(3.2, 1, 2, margins_in=(0.75, 0.25, 0.55, 0.5))
    scales_pa, rows = list(summary.scales), list(summary.scales.values())
    draw_curve(left, summary.scales, style.BLUE, "accuracy")
    winners = [row.winner_accuracy for row in rows]
    left.plot(scales_pa, winners, "s--", color=style.ORANGE, ms=6.5, mfc="none", label="winner")
    left.axhline(DECODES, color=style.GREY, linewidth=0.6, linestyle=":")
    hits, false_alarms = np.array([(r.hit_rate, r.false_alarm_rate) for r in rows], float).T
    right.plot(scales_pa, hits, "o-", color=style.GREEN, markersize=4.5, label="hits")
    right.plot(scales_pa, false_alarms, "o-", color=style.RED, markersize=4.5, label="false alarms")
    if window := summary.window:
        span_pa = (window.low_pa / 1.02, window.high_pa * 1.02)
        left.axvspan(*span_pa, color=style.BLUE, alpha=0.08, linewidth=0, label="window")
    harmful = [s for s, row in summary.scales.items() if row.over_hyperpolarised or s in harmful_pa]
    for axes, label in ((left, "Sets right"), (right, "Rate")):
        for number, scale_pa in enumerate(harmful):
            name = "Vm under −120 mV" if axes is right and not number else ""
            axes.axvline(scale_pa, color=style.PURPLE, linewidth=1, linestyle="--", label=name)
        style.scale_axis(axes, scales_pa)
        style.percent_axis(axes, label)
        legend_above(axes)
    return figure


def item_figure(summary: Summary, headline: Tally, task: Task) -> Figure:
    """The item × scale map, beside the confusion matrix of `headline`."""
    item_names, is_choice = task.labels.names, task.scoring.sets == "choice"
    margins_in = (1.1 if item_names else 0.75, 0.45, 0.55, 0.35)
    figure, ((left, right),) = style.panels(3.5, 1, 2, margins_in=margins_in, wspace=0.35)
    items = sorted({row.item for row in summary.items})
    columns = list(map(column_name, summary.columns_pa))
    by_item = ([row for row in summary.items if row.item == item] for item in items)
    shares = np.array([column_means(summary, rows, "accuracy") for rows in by_item], float)
    names = [task.labels.name(item) if item_names else str(item) for item in items]
    draw_map(left, shares.reshape(len(items), len(columns)), names, columns)
    left.set(title="Accuracy (%)", xlabel="Scale (pA)", ylabel=task.labels.item)
    counts, labels = np.array(headline.confusion.counts, float), headline.confusion.labels
    asked = np.flatnonzero(counts.sum(axis=1))
    draw_map(
        right,
        counts[asked],
        [labels[row] for row in asked],
        labels,
        limits=(0, counts.max()),
        written=lambda count: f"{count:.0f}" if count else "",
        label="Count",
    )
    where = f" at {scale_text(summary.best_scale_pa)} pA" if summary.best_scale_pa else ""
    right.set(
        title=f"Confusion{where}",
        xlabel="Patch that fired most" if is_choice else "The cell",
        ylabel="Item held" if is_choice else "The right answer",
    )
    return figure
