"""Trials in time: the network's phases, the current and Vm, and spikes."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioiface.base.arrays import Floats
from bioiface.cvnn.readout import THRESHOLD, order_parameter, patch_of
from bioiface.ephys.sweep import Sweep
from bioiface.report.figures import style
from bioiface.report.tables import counted
from bioiface.scoring.sets import should_fire
from bioiface.scoring.summary import HARMFUL_VM_MV
from bioiface.store.records import TrialRecord
from bioiface.tasks.network_task import states_at
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Labels, Timeline

MAX_RASTER_ROWS = 1000
_MAX_SPIKES = 100_000
_PSTH_BIN_S, _MAX_PSTH_BINS = 0.05, 200
_PHASE_COLUMNS, _PHASE_ROWS, _PHASE_COLOURS = 800, 400, 32
_COLUMNS_A_CYCLE, _MAX_EPISODES = 4, 4
_CUED_COLOURS = (style.BLUE, style.GREEN, style.PURPLE, style.ORANGE)
_TRACE_BINS = 1000
_BLOCK_VALUES = 500_000

Trace = tuple[str, TrialRecord, Sweep]


def mark_times(
    axes: Axes, timeline: Timeline, named: bool = False, colour: str = style.INK
) -> None:
    """A solid line at each input, and a dotted one at each target time."""
    across = axes.get_xaxis_transform()
    marks = (
        ("input", timeline.inputs_s, "-", "left"),
        ("target", timeline.targets_s, ":", "right"),
    )
    for name, times_s, dashes, side in marks:
        axes.vlines(times_s, 0, 1, transform=across, color=colour, lw=0.8, ls=dashes, zorder=1)
        for time_s in times_s if named and len(timeline.inputs_s) == 1 else ():
            axes.text(time_s, 1.01, name, transform=across, ha=side, va="bottom", size=8)


def phase_figure(plan: Plan, records: Sequence[TrialRecord]) -> Figure:
    """Each network run of a set, above the coherence of the patches that the cell heard."""
    episodes = sorted({record.trial.slot.episode for record in records})[:_MAX_EPISODES]
    network = plan.network
    assert network is not None
    figure, grid = style.panels(
        4.2,
        2,
        len(episodes),
        margins_in=(0.75, 0.95, 0.5, 0.35),
        sharex=True,
        sharey="row",
        height_ratios=(3, 1),
        hspace=0.1,
        wspace=0.08,
    )
    timeline = records[0].trial.timeline
    times_s = np.linspace(timeline.start_s, timeline.stop_s, _PHASE_COLUMNS // len(episodes))
    frequency_hz = float(np.mean(network.frequency_hz))
    # Too few columns a cycle would draw false stripes, so then the common rotation is taken out.
    is_coarse = (times_s[1] - times_s[0]) * frequency_hz * _COLUMNS_A_CYCLE > 1
    frame_hz = frequency_hz if is_coarse else 0.0
    for episode, (above, below) in zip(episodes, grid.T, strict=True):
        heard = [record for record in records if record.trial.slot.episode == episode]
        patches = {n: should_fire(r) for r in heard for n in plan.protocol.heard(r.trial)}
        phases, coherence = _follow(plan, heard[0], times_s, frame_hz, list(patches))
        image = above.imshow(
            phases.T,
            cmap=matplotlib.colormaps["twilight"].resampled(_PHASE_COLOURS),
            vmin=-np.pi,
            vmax=np.pi,
            aspect="auto",
            interpolation="none",
            extent=(times_s[0], times_s[-1], network.nodes + 0.5, 0.5),
        )
        colours = itertools.cycle(_CUED_COLOURS)
        for values, is_cued in zip(coherence.T, patches.values(), strict=True):
            colour, depth = (next(colours), 3) if is_cued else (style.GREY, 2)
            below.plot(times_s, values, color=colour, linewidth=0.5 + is_cued, zorder=depth)
        below.axhline(THRESHOLD, color=style.RED, linewidth=0.7, linestyle="--")
        below.set(xlabel="Time (s)", ylim=(0, 1.05))
        if len(episodes) > 1:
            above.set_title(plan.protocol.labels.of(heard[0].trial, brief=True).capitalize())
        mark_times(above, timeline, named=len(episodes) == 1)
        mark_times(below, timeline)
    grid[0, 0].set_ylabel("Node")
    grid[1, 0].set_ylabel("Coherence")
    box = grid[0, -1].get_position()
    bar = figure.colorbar(image, figure.add_axes((box.x1 + 0.015, box.y0, 0.015, box.height)))
    bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    bar.set_label(f"Phase, less the {frame_hz:g} Hz rotation" if frame_hz else "Phase")
    return figure


def _follow(
    plan: Plan, record: TrialRecord, times_s: Floats, frame_hz: float, nodes: list[tuple[int, ...]]
) -> tuple[Floats, Floats]:
    """The phases of a sample of nodes, and each patch's coherence, with time on the first axis."""
    trial, network = record.trial, plan.network
    assert network is not None
    design = plan.design(trial.condition, trial.repeat)[trial.slot.episode]
    phases, coherence = [], []
    for block_s in np.array_split(times_s, math.ceil(len(times_s) * network.nodes / _BLOCK_VALUES)):
        states = states_at(network, design, trial.timeline, block_s)
        shown = states[:, :: math.ceil(network.nodes / _PHASE_ROWS)]
        phases.append(np.angle(shown * np.exp(-2j * np.pi * frame_hz * block_s)[:, None]))
        coherence.append(order_parameter(states, list(map(patch_of, nodes))))
    return np.concatenate(phases), np.concatenate(coherence)


def title(labels: Labels, record: TrialRecord) -> str:
    spikes = counted(len(record.spike_times_s), "spike")
    return f"{style.plain(labels.of(record.trial), 40)}: {spikes} (trial {record.trial.number})"


def trace_figure(traces: Sequence[Trace]) -> Figure:
    """Current above Vm for up to four trials, two abreast, all on the same axes."""
    columns, pairs = min(2, len(traces)), math.ceil(len(traces) / 2)
    figure, grid = style.panels(
        0.45 + 2.9 * pairs,
        3 * pairs,
        columns,
        margins_in=(0.75, 0.25, 0.2, 0.35),
        height_ratios=(1, 1.7, 0.3 if pairs == 1 else 0.55) * pairs,
        hspace=0.14,
        wspace=0.06,
    )
    used = []
    for place, (name, record, sweep) in enumerate(traces):
        row, column = 3 * (place // 2), place % 2
        current, vm = grid[row, column], grid[row + 1, column]
        used += [current, vm]
        colour = style.BLUE if should_fire(record) and not record.trial.control else style.GREY
        if sweep.current_pa is not None:
            current.plot(*envelope(sweep.current_pa, sweep.rate_hz), color=colour, linewidth=0.6)
        vm.plot(*envelope(sweep.vm_mv, sweep.rate_hz), color=style.INK, linewidth=0.6)
        if (record.min_vm_mv or 0) < HARMFUL_VM_MV:
            vm.axhline(HARMFUL_VM_MV, color=style.PURPLE, linewidth=1, linestyle="--")
        for window in record.trial.slot.windows:
            shade = "#dcecf6" if window.should_fire else style.PALE
            vm.axvspan(window.start_s, window.stop_s, color=shade, linewidth=0, zorder=0)
        for axes, first, label in ((current, used[0], "Current (pA)"), (vm, used[1], "Vm (mV)")):
            axes.sharey(first)
            axes.set_xlim(0, max(sweep.duration_s for *_, sweep in traces))
            axes.set_ylabel("" if column else label)
            axes.tick_params(labelleft=not column, labelbottom=axes is vm)
        # Not over Vm, where a line at the target time would pass for a spike.
        mark_times(current, record.trial.timeline)
        current.set_title(name)
        vm.set_xlabel("Time (s)")
    for axes in grid.flat:
        if axes not in used:
            axes.remove()
    return figure


def trial_figure(
    labels: Labels, record: TrialRecord, sweep: Sweep, from_s: float, to_s: float
) -> Figure:
    """One trial with every sample, so that it can be zoomed into."""
    figure, ((current,), (vm,)) = style.panels(
        4.4, 2, margins_in=(0.75, 0.25, 0.5, 0.35), sharex=True, height_ratios=(1, 2.4), hspace=0.1
    )
    times_s = np.arange(len(sweep.vm_mv)) / sweep.rate_hz
    shown = (from_s <= times_s) & (times_s <= to_s)
    if sweep.current_pa is not None:
        current.plot(times_s[shown], sweep.current_pa[shown], color=style.BLUE, linewidth=0.7)
    vm.plot(times_s[shown], sweep.vm_mv[shown], color=style.INK, linewidth=0.7)
    tops = np.full(len(record.spike_times_s), 0.98)
    vm.plot(
        record.spike_times_s, tops, "v", color=style.RED, ms=4, transform=vm.get_xaxis_transform()
    )
    for window in record.trial.slot.windows:
        shade = "#dcecf6" if window.should_fire else style.PALE
        vm.axvspan(window.start_s, window.stop_s, color=shade, linewidth=0, zorder=0)
    mark_times(current, record.trial.timeline)
    rejected = ", rejected" if record.rejected else ""
    current.set(ylabel="Current (pA)", title=title(labels, record) + rejected)
    vm.set(xlabel="Time (s)", ylabel="Vm (mV)", xlim=(from_s, to_s))
    vm.margins(y=0.08)
    return figure


def envelope(samples: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """The times and values of each bin's lowest and highest sample, so that no spike is lost."""
    width = math.ceil(len(samples) / _TRACE_BINS)
    if width <= 2:
        return np.arange(len(samples)) / rate_hz, samples
    bins = np.pad(samples, (0, -len(samples) % width), mode="edge").reshape(-1, width)
    extremes = np.sort([bins.argmin(axis=1), bins.argmax(axis=1)], axis=0)
    kept = (extremes + width * np.arange(len(bins))).T.ravel()
    return kept / rate_hz, samples[kept]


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
    bands = (records for column in columns for records in column.bands.values())
    duration_s = max(record.trial.timeline.duration_s for records in bands for record in records)
    for column, (raster, psth), colour in zip(
        columns, grid.T, (style.BLUE, style.INK), strict=False
    ):
        _draw_raster(raster, list(column.bands.values()), colour)
        raster.set_title(column.title)
        if column.averaged:
            edges_s, rates_hz = mean_rates(column.averaged, duration_s)
            psth.stairs(rates_hz, edges_s, fill=True, color=colour)
        psth.set(xlabel="Time (s)", xlim=(0, duration_s))
        for axes in (raster, psth):
            if timeline:
                mark_times(axes, timeline, colour=style.ORANGE)
    names = list(columns[0].bands)
    ticks = style.thinned(len(names), 16)
    grid[0, 0].set_yticks([tick + 0.5 for tick in ticks], [names[tick] for tick in ticks])
    grid[0, 0].set(ylabel="Scale (pA)", ylim=(0, len(names)))
    grid[1, 0].set(ylabel="Rate (Hz)", ylim=(0, max(1, grid[1, 0].get_ylim()[1])))
    return figure


def mean_rates(records: Sequence[TrialRecord], duration_s: float) -> tuple[Floats, Floats]:
    """A PSTH: the bins' edges, and the mean rate in each, in Hz."""
    bin_s = _PSTH_BIN_S * np.ceil(duration_s / _PSTH_BIN_S / _MAX_PSTH_BINS)
    edges_s = bin_s * np.arange(np.ceil(duration_s / bin_s) + 1)
    counts, _ = np.histogram([t for record in records for t in record.spike_times_s], edges_s)
    return edges_s, counts / bin_s / len(records)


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
    ticks = np.repeat(times_s[::step], 3), np.ravel(heights[::step])
    axes.plot(*ticks, color=colour, linewidth=0.9, solid_capstyle="butt")
    axes.tick_params(axis="y", length=0)


def latency_figure(latencies_s: Sequence[float]) -> Figure:
    figure, ((axes,),) = style.panels(2.0, margins_in=(0.75, 0.25, 0.55, 0.15))
    latencies_ms = np.round(1e3 * np.array(latencies_s), 6)
    span_ms = (min(0, latencies_ms.min()), max(1.0, 1.1 * latencies_ms.max()))
    axes.hist(latencies_ms, bins=60, range=span_ms, color=style.BLUE, histtype="stepfilled")
    axes.set(xlabel="From the spike to the changed current (ms)", ylabel="Hand-overs")
    return figure
