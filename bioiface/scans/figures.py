"""A scan's maps of accuracy and window."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioiface.base.arrays import Bools
from bioiface.report.figures import style
from bioiface.report.figures.style import draw_curve, draw_map
from bioiface.report.tables import scale_text
from bioiface.scans.grid import as_text
from bioiface.scans.scores import CellMaps, PointScore, ScanResult
from bioiface.scoring.summary import DECODES

_MAX_CELLS_DRAWN = 200


def accuracy_map(result: ScanResult) -> Figure:
    """Points × scales."""
    names = [", ".join(map(as_text, point.values.values())) for point in result.points]
    accuracy = np.full((len(names), len(result.scales_pa)), np.nan)
    harmed = np.zeros(accuracy.shape, bool)
    for row, point in enumerate(result.points):
        if point.cells:
            accuracy[row] = point.cells.accuracy.mean(axis=0)
            harmed[row] = point.cells.over_hyperpolarised.any(axis=0)
    figure, ((axes,),) = _panels(names, 1)
    draw_map(axes, accuracy, names, _scale_names(result.scales_pa))
    _mark_harm(axes, harmed)
    axes.set(title=f"Accuracy (%) by {', '.join(result.grid.vary)}", xlabel="Scale (pA)")
    return figure


def window_map(result: ScanResult) -> Figure:
    """The last varied key runs across, and any others down."""
    *down, across = result.grid.vary
    columns = [as_text(value) for value in result.grid.vary[across]]
    firsts = result.points[:: len(columns)]
    names = [", ".join(as_text(point.values[key]) for key in down) for point in firsts]
    is_population = result.grid.is_population
    figure, (row,) = _panels(names, 1 + is_population)

    def table(values: Sequence[float | None]) -> np.ndarray:
        return np.array(values, float).reshape(len(names), len(columns))

    ratios = table([None if p.problem else p.median_window_ratio or 0 for p in result.points])
    draw_map(
        row[0],
        ratios,
        names,
        columns,
        limits=(0, max(2, np.nan_to_num(ratios).max())),
        written=lambda ratio: f"{ratio:.2f}" if ratio else "none",
        label="Window",
    )
    title = "Median window of the cells that decode" if is_population else "Window"
    row[0].set(title=title, xlabel=across, ylabel=style.plain(", ".join(down), 40))
    if is_population:
        shares = table([point.decoding_share for point in result.points])
        draw_map(row[1], shares, names, columns, label="Cells (%)")
        row[1].set(title="Cells that decode (%)", xlabel=across)
    return figure


def population_figure(point: PointScore, cells: CellMaps, scales_pa: Sequence[float]) -> Figure:
    """Cells × scales, beside accuracy against the multiple of each cell's firing scale."""
    figure, ((left, right),) = style.panels(4.2, 1, 2, wspace=0.4, width_ratios=(3, 2))
    rheobase_pa = cells.parameters["rheobase_pa"]
    order = np.argsort(rheobase_pa, kind="stable")
    order = order[style.thinned(len(order), _MAX_CELLS_DRAWN)]
    names = [f"{value:.0f}" for value in rheobase_pa[order]]
    draw_map(left, cells.accuracy[order], names, _scale_names(scales_pa))
    _mark_harm(left, cells.over_hyperpolarised[order])
    left.set(title="Accuracy (%) of each cell", xlabel="Scale (pA)", ylabel="Rheobase (pA)")
    left.tick_params(axis="x", labelsize=7.5)
    if not (rows := point.multiples):
        right.set_axis_off()
        return figure
    draw_curve(right, {row.multiple: row for row in rows}, style.BLUE)
    right.axhline(DECODES, color=style.GREY, linewidth=0.6, linestyle=":")
    style.multiple_axis(right, rows)
    style.percent_axis(right)
    right.set(title="Sets right, with each cell at its own scale")
    return figure


def _panels(names: Sequence[str], columns: int) -> tuple[Figure, np.ndarray]:
    left_in = 0.6 + 0.07 * max(len(style.plain(name)) for name in names)
    height_in = 1.1 + min(0.3 * len(names), 6.0)
    margins_in = (left_in, 0.6, 0.55, 0.35)
    return style.panels(height_in, 1, columns, margins_in=margins_in, wspace=0.3 + left_in / 8)


def _scale_names(scales_pa: Sequence[float]) -> list[str]:
    return [scale_text(float(f"{scale_pa:.3g}")) for scale_pa in scales_pa]


def _mark_harm(axes: Axes, harmed: Bools) -> None:
    """A dot in the corner of each square."""
    rows, columns = np.nonzero(harmed)
    size = float(np.clip(110 / max(harmed.shape), 1.2, 4.5))
    (dots,) = axes.plot(columns + 0.36, rows - 0.25, "o", scalex=False, scaley=False)
    dots.set(color=style.RED, markersize=size, markeredgewidth=0)
