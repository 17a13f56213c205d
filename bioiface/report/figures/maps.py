"""Grids of values as coloured squares."""

from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from bioiface.base.arrays import Floats
from bioiface.report.figures.style import INK, labels_abreast, plain, thinned

_MAX_WRITTEN_ROWS, _MAX_WRITTEN_COLUMNS = 16, 12
_MAX_VECTOR_SQUARES = 1000


def draw_map(
    axes: Axes,
    values: Floats,
    rows: Sequence[str],
    columns: Sequence[str],
    *,
    limits: tuple[float, float] = (0.0, 1.0),
    written: Callable[[float], str] = lambda share: f"{100 * share:.0f}",
    label: str = "Accuracy (%)",
) -> None:
    """Rows × columns, grey where NaN. A small map has its values written in; a large one a bar."""
    colours = matplotlib.colormaps["Blues"].with_extremes(bad="#d9dce1")
    is_small = len(rows) <= _MAX_WRITTEN_ROWS and len(columns) <= _MAX_WRITTEN_COLUMNS
    mesh = axes.pcolormesh(
        np.arange(len(columns) + 1) - 0.5,
        np.arange(len(rows) + 1) - 0.5,
        np.ma.masked_invalid(values),
        cmap=colours,
        vmin=limits[0],
        vmax=limits[1],
        edgecolors="white" if is_small else "none",
        linewidth=0.5,
        rasterized=values.size > _MAX_VECTOR_SQUARES,
    )
    abreast = labels_abreast(axes, [plain(name) for name in columns])
    for axis, names, most in ((axes.xaxis, columns, abreast), (axes.yaxis, rows, 20)):
        ticks = thinned(len(names), most)
        axis.set_ticks(ticks, [plain(names[tick]) for tick in ticks])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if not is_small:
        bar = axes.figure.colorbar(mesh, ax=axes, label=label, fraction=0.05, pad=0.03)
        bar.set_ticks(limits, labels=[written(end) for end in limits])
        return
    for row, column in np.argwhere(np.isfinite(values)):
        value = float(values[row, column])
        colour = "white" if value > np.interp(0.55, (0, 1), limits) else INK
        if text := written(value):
            axes.text(column, row, text, ha="center", va="center", size=8, color=colour)
