"""Spike rasters above PSTHs, and the latency of hand-overs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioiface.report import firing
from bioiface.report.figures import style
from bioiface.report.figures.traces import mark_times
from bioiface.store.records import TrialRecord
from bioiface.tasks.trial import Timeline

MAX_RASTER_ROWS = 1000
_MAX_VECTOR_SPIKES, _MAX_SPIKES = 3000, 100_000


@dataclass(frozen=True)
class Column:
    """One kind of trial: in labelled bands for the raster, and those that make the PSTH."""

    title: str
    bands: Mapping[str, Sequence[TrialRecord]]
    averaged: Sequence[TrialRecord]


def raster_figure(columns: Sequence[Column], timeline: Timeline | None) -> Figure:
    """`timeline` is None where each trial has its own."""
    figure, grid = style.panels(
        4.8,
        2,
        len(columns),
        sharex=True,
        sharey="row",
        height_ratios=(3, 1),
        hspace=0.1,
        wspace=0.06,
    )
    duration_s = max(
        record.trial.timeline.duration_s
        for column in columns
        for records in column.bands.values()
        for record in records
    )
    for column, (raster, psth), colour in zip(
        columns, grid.T, (style.BLUE, style.INK), strict=False
    ):
        _draw_raster(raster, list(column.bands.values()), colour)
        raster.set_title(column.title)
        if column.averaged:
            edges_s, rates_hz = firing.psth(column.averaged, duration_s)
            psth.stairs(rates_hz, edges_s, fill=True, color=colour)
        psth.set(xlabel="Time (s)", xlim=(0, duration_s))
        for axes in (raster, psth):
            if timeline:
                mark_times(axes, timeline, colour=style.ORANGE)
    names = list(columns[0].bands)
    ticks = style.thinned(len(names), 16)
    grid[0, 0].set_yticks([tick + 0.5 for tick in ticks], [names[tick] for tick in ticks])
    grid[0, 0].set(ylabel="Scale (pA per node)", ylim=(0, len(names)))
    grid[1, 0].set(ylabel="Rate (Hz)", ylim=(0, max(1, grid[1, 0].get_ylim()[1])))
    return figure


def _draw_raster(axes: Axes, bands: Sequence[Sequence[TrialRecord]], colour: str) -> None:
    times_s: list[float] = []
    heights: list[tuple[float, float, float]] = []
    for band, records in enumerate(bands):
        if band % 2:
            axes.axhspan(band, band + 1, color=style.PALE, linewidth=0, zorder=0)
        shown = records[: max(1, MAX_RASTER_ROWS // len(bands))]
        for row, record in enumerate(shown):
            # A tick must stay visible, however thin its row.
            middle = band + 0.04 + 0.92 * (row + 0.5) / len(shown)
            half = max(0.42 / len(shown), 0.004 * len(bands))
            times_s += record.spike_times_s
            heights += [(middle - half, middle + half, np.nan)] * len(record.spike_times_s)
    step = 1 + len(times_s) // _MAX_SPIKES
    axes.plot(
        np.repeat(times_s[::step], 3),
        np.ravel(heights[::step]),
        color=colour,
        linewidth=0.9,
        solid_capstyle="butt",
        rasterized=len(times_s) > _MAX_VECTOR_SPIKES,
    )
    axes.tick_params(axis="y", length=0)


def latency_figure(latencies_s: Sequence[float]) -> Figure:
    figure, ((axes,),) = style.panels(2.0, margins_in=(0.75, 0.25, 0.55, 0.15))
    latencies_ms = np.round(1e3 * np.array(latencies_s), 6)
    span_ms = (min(0, latencies_ms.min()), max(1.0, 1.1 * latencies_ms.max()))
    axes.hist(latencies_ms, bins=60, range=span_ms, color=style.BLUE, histtype="stepfilled")
    axes.set(xlabel="From the spike to the changed current (ms)", ylabel="Hand-overs")
    return figure
