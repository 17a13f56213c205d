"""A recording's sweeps, one above another, with each spike that was counted marked."""

import logging
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.base.files import replacing
from bioiface.ephys.spikes import LARGEST_VM_MV
from bioiface.readers.reader import Recording, Sweeps
from bioiface.readers.summary import PIECE_SAMPLES, RecordingSummary
from bioiface.report.figures.style import GREY, INK, RED, house_style, plain

log = logging.getLogger(__name__)

_SUFFIXES = (".png", ".pdf", ".svg")
_MOST_SWEEPS, _ROWS = 200, 25
_COLUMN_IN, _ROW_IN, _TALLEST_ROW_IN = 8.0, 0.7, 3.0
_POINTS = 1500


def require_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: give --plot a name that ends in {', '.join(_SUFFIXES)}.")


def save_recording(recording: Recording, summary: RecordingSummary, path: Path) -> None:
    count = len(summary.sweeps)
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_SWEEPS)).round().astype(int))
    title = f"{plain(recording.path.resolve().name, 60)}: "
    title += f"{sum(len(sweep.spike_times_s) for sweep in summary.sweeps):,} spikes"
    if len(shown) < count:
        title += f" ({len(shown)} of {count:,} sweeps are drawn)"
        log.warning("%s shows %d of the %d sweeps, evenly spread.", path, len(shown), count)
    columns = _columns(recording.sweeps, shown)
    rows = max(map(len, columns))
    height_in = 1.1 + rows * max(_ROW_IN, _TALLEST_ROW_IN / rows**0.6)
    with house_style():
        figure = Figure(figsize=(_COLUMN_IN * len(columns), height_in), layout="constrained")
        figure.suptitle(title)
        for axes, indices in zip(
            figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True
        ):
            _draw_column(axes, recording.sweeps, summary, indices.tolist(), rows)
        with replacing(path) as partial:
            figure.savefig(partial, dpi=130)


def _columns(sweeps: Sweeps, shown: Ints) -> list[Ints]:
    """Sweeps far shorter than others get a time axis of their own."""
    durations_s = np.array(
        [max(1, sweeps.samples(n)) / sweeps.part(n, 0, 0).rate_hz for n in shown]
    )
    sizes = np.floor(np.log(durations_s.max() / durations_s) / np.log(5)).clip(max=3)
    groups = [shown[sizes == size] for size in np.unique(sizes)]
    return [part for group in groups for part in np.array_split(group, -(-len(group) // _ROWS))]


def _draw_column(
    axes: Axes, sweeps: Sweeps, summary: RecordingSummary, indices: list[int], rows: int
) -> None:
    """Every sweep has the same band of Vm, and its own lowest and highest values beside it."""
    outlines = [_outline(sweeps, index, summary.sweeps[index].spike_times_s) for index in indices]
    drawn_mv = np.concatenate([vm_mv for _, vm_mv, _ in outlines])
    low_mv, high_mv = _range(drawn_mv)
    band_mv = 1.2 * max(high_mv - low_mv, 20)
    labels = []
    for row, (index, (times_s, vm_mv, peaks_mv)) in enumerate(zip(indices, outlines, strict=True)):
        sweep, shift_mv = summary.sweeps[index], -row * band_mv
        axes.plot(times_s, vm_mv + shift_mv, color=GREY if sweep.rejected else INK, linewidth=0.5)
        axes.plot(sweep.spike_times_s, peaks_mv + shift_mv, "o", color=RED, markersize=2.5)
        count, rejected = len(sweep.spike_times_s), ", rejected" if sweep.rejected else ""
        labels.append(
            f"Sweep {index}{rejected}\n{count} {'spike' if count == 1 else 'spikes'}\n"
            "{:.0f} to {:.0f} mV".format(*_range(vm_mv))
        )
    middle_mv = (low_mv + high_mv) / 2
    axes.set_yticks(middle_mv - band_mv * np.arange(len(indices)), labels, size=7.5)
    axes.set(ylim=(middle_mv - (rows - 0.5) * band_mv, middle_mv + band_mv / 2), xlabel="Time (s)")
    axes.margins(x=0.005)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def _range(vm_mv: Floats) -> tuple[float, float]:
    known_mv = vm_mv[np.isfinite(vm_mv)]
    return (float(known_mv.min()), float(known_mv.max())) if len(known_mv) else (0.0, 0.0)


def _outline(sweeps: Sweeps, index: int, spikes_s: Floats) -> tuple[Floats, Floats, Floats]:
    """Times and values of the lowest and highest Vm in each short stretch, and Vm at each spike."""
    samples, rate_hz = sweeps.samples(index), sweeps.part(index, 0, 0).rate_hz
    width, peaks = max(1, samples // _POINTS), np.round(spikes_s * rate_hz).astype(int)
    piece = max(1, PIECE_SAMPLES // width) * width
    extremes, peaks_mv = [np.empty((0, 2))], np.full(len(peaks), np.nan)
    for start in range(0, samples, piece):
        vm_mv = sweeps.part(index, start, start + piece).vm_mv
        vm_mv = np.where(np.abs(vm_mv) <= LARGEST_VM_MV, vm_mv, np.nan)
        starts = np.arange(0, len(vm_mv), width)
        extremes.append(np.c_[np.fmin.reduceat(vm_mv, starts), np.fmax.reduceat(vm_mv, starts)])
        inside = (peaks >= start) & (peaks < start + piece)
        peaks_mv[inside] = vm_mv[peaks[inside] - start]
    outline_mv = np.concatenate(extremes).ravel()
    return (np.arange(len(outline_mv)) // 2 + 0.5) * width / rate_hz, outline_mv, peaks_mv
