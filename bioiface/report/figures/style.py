"""The look and the parts that figures share. None touches pyplot or outlives `house_style`."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bioiface.base.arrays import Floats
from bioiface.report.tables import scale_text
from bioiface.scoring.scores import MultipleScore

WIDTH_IN = 9.0
# Okabe and Ito's colours, which people with colour blindness can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
INK = "#1d2733"
GREY, PALE = "#6b7685", "#eef1f5"
GROUP_COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, "#56b4e9", INK, GREY)
_LETTER_IN = 0.08
_MAX_WRITTEN_ROWS, _MAX_WRITTEN_COLUMNS = 16, 12
_MAX_VECTOR_MARKS, _MAX_VECTOR_VERTICES = 1000, 9000
_STYLE: dict[str, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    # Users' names hold dollar signs, and text that stays text can be edited for a paper.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bioiface",
    "path.simplify_threshold": 0.3,
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Build and save figures within this, whatever the user's own matplotlib settings."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, and it has the fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class ShownFigure(Figure):
    """A figure that a notebook shows, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def panels(
    height_in: float,
    rows: int = 1,
    columns: int = 1,
    *,
    margins_in: tuple[float, float, float, float] = (0.75, 0.25, 0.55, 0.35),
    **grid: Any,
) -> tuple[Figure, Any]:
    """A page-wide figure and its rows × columns of axes. Margins: left, right, bottom, top.

    Fixed margins, because an automatic layout draws every figure twice more.
    """
    figure = ShownFigure(figsize=(WIDTH_IN, height_in))
    left, right, bottom, top = margins_in
    figure.subplots_adjust(
        left / WIDTH_IN, bottom / height_in, 1 - right / WIDTH_IN, 1 - top / height_in
    )
    shared = {key: grid.pop(key) for key in ("sharex", "sharey") if key in grid}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=grid, **shared)


def as_svg(figure: Figure) -> bytes:
    """Crowds of dots or of a raster's ticks become an image, which keeps the file small."""
    for line in (line for axes in figure.axes for line in axes.lines):
        most = _MAX_VECTOR_VERTICES if line.get_marker() == "None" else _MAX_VECTOR_MARKS
        line.set_rasterized(np.size(line.get_xdata()) > most)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return buffer.getvalue()


def plain(text: str, longest: int = 28) -> str:
    """A user's text, fit for a label: short, and free of what XML cannot hold."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return text if len(text) <= longest else f"…{text[1 - longest :]}"


def labels_abreast(axes: Axes, names: Sequence[str]) -> int:
    """How many such labels fit along the x axis."""
    longest = max(map(len, names), default=1)
    return max(1, int(axes.get_position().width * WIDTH_IN / (_LETTER_IN * (longest + 1))))


def thinned(count: int, most: int) -> range:
    """The positions that get a tick."""
    return range(0, count, max(1, -(-count // most)))


def scale_axis(axes: Axes, scales_pa: Sequence[float], label: str = "Scale (pA)") -> None:
    """A log axis with plain numbers, at the scales themselves where there is room."""
    axes.set_xscale("log")
    low, high = min(scales_pa), max(scales_pa)
    margin = max(1.1, (high / low) ** 0.05)
    names = {scale_pa: scale_text(float(f"{scale_pa:.3g}")) for scale_pa in scales_pa}
    room = np.log(high / low * margin**2) / labels_abreast(axes, list(names.values()))
    ticks = [low]
    for scale_pa in sorted(scales_pa):
        if np.log(scale_pa / ticks[-1]) >= room:
            ticks.append(scale_pa)
    axes.set_xticks(ticks, [names[tick] for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlim=(low / margin, high * margin), xlabel=label)


def percent_axis(axes: Axes, label: str = "") -> None:
    axes.set_yticks([0, 0.25, 0.5, 0.75, 1], ["0", "25", "50", "75", "100%"])
    axes.set(ylim=(-0.04, 1.04), ylabel=label)


def legend_above(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(-0.02, 1), ncols=4, columnspacing=1.2)


def draw_curve(axes: Axes, rows: Mapping[float, Any], colour: str, label: str = "") -> None:
    """The `accuracy` of each row at its place, joined by a line, each with its `interval`."""
    ends = np.reshape([row.interval for row in rows.values()], (-1, 2)).T
    axes.vlines(list(rows), *ends, color=colour, linewidth=1.2, alpha=0.55)
    shares = [row.accuracy for row in rows.values()]
    axes.plot(list(rows), shares, "o-", color=colour, markersize=4.5, label=label, zorder=3)


def multiple_axis(axes: Axes, multiples: Sequence[MultipleScore]) -> None:
    ends = np.log2([1.0, *(end for row in multiples for end in (row.low, row.high))])
    octaves = np.arange(np.floor(ends.min()), np.ceil(ends.max()) + 1)
    scale_axis(axes, (2**octaves).tolist(), "Scale ÷ the cell's firing scale")
    axes.axvline(1, color=GREY, linewidth=0.7, linestyle=":")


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
        rasterized=values.size > _MAX_VECTOR_MARKS,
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
