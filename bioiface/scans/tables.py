"""A scan's scores as text, which the console and the report both show."""

from collections.abc import Iterator

import numpy as np

from bioiface.report import words
from bioiface.report.tables import Table
from bioiface.report.verdict import FEW_CELLS, FEW_SETS, Tone, Verdict, window_finding
from bioiface.report.words import counted, number, percent, percent_span
from bioiface.scans.grid import as_text, describe
from bioiface.scans.scores import CellMaps, PointScore, ScanResult
from bioiface.scoring.summary import DECODES, ScaleWindow
from bioiface.scoring.tally import HARMFUL_VM_MV

_MAX_SCALE_COLUMNS, _PROBLEMS_SHOWN = 16, 3


def map_table(result: ScanResult) -> Table:
    """Empty with nothing varied, or with more scales than fit."""
    rows = [
        [
            *map(as_text, point.values.values()),
            *(
                [
                    percent(row.accuracy) + "!" * row.over_hyperpolarised
                    for row in point.summary.scales.values()
                ]
                or [words.MISSING] * len(result.scales_pa)
            ),
        ]
        for point in result.points
        if point.values and len(result.scales_pa) <= _MAX_SCALE_COLUMNS
    ]
    caption = f"Accuracy at each scale in pA (! marks Vm under {HARMFUL_VM_MV:g} mV)"
    titles = [*result.grid.vary, *map(words.scale, result.scales_pa)]
    return Table(titles, rows, caption, result.points.index(result.best))


def window_table(result: ScanResult) -> Table:
    of_cells = ["cells that decode", "their median window"] * result.grid.is_population
    titles = ["best (pA)", "accuracy", "95% interval", "window (pA)", "ratio", *of_cells]

    def scores(point: PointScore) -> list[str]:
        if (headline := point.summary.headline) is None:
            return ["not played", *[words.MISSING] * len(titles)]
        window = point.summary.window
        return [
            words.scale(point.summary.best_scale_pa),
            percent(headline.accuracy),
            percent_span(headline.interval),
            _span(window),
            number(window.ratio if window else None),
            percent(point.decoding_share),
            number(point.median_window_ratio),
        ]

    rows = [
        [*map(as_text, point.values.values()), *scores(point)[: len(titles)]]
        for point in result.points
        if point.values
    ]
    caption = "The scales that reach 95% (< or > marks an end past which no scale was tried)"
    return Table([*result.grid.vary, *titles], rows, caption, result.points.index(result.best))


def problem_table(result: ScanResult) -> Table:
    rows = list(_problems(result).items())
    return Table(["with", "reason"], rows, "Points that were not played", is_prose=True)


def _problems(result: ScanResult) -> dict[str, str]:
    """Once for all values of the cell, which have no part in them."""
    grid = result.grid
    return {
        describe(grid.protocol_values[point.protocol]) or "this protocol": score.problem
        for point, score in zip(grid.points, result.points, strict=True)
        if score.problem
    }


def _span(window: ScaleWindow | None) -> str:
    if window is None:
        return words.MISSING
    low, high = words.scale(window.low_pa), words.scale(window.high_pa)
    return f"{'<' * window.open_below}{low}-{high}{'>' * window.open_above}"


def scan_verdict(result: ScanResult) -> Verdict:
    best, cautions = result.best, list(_cautions(result))
    if (headline := best.summary.headline) is None or best.cells is None:
        return Verdict("unknown", "No point could be played.", [], cautions)
    share, is_population = best.decoding_share or 0, result.grid.is_population
    if is_population:
        cells = counted(result.grid.cells, "model cell")
        title = f"{len(best.cells.window_ratios):,} of {cells} reached 95% at some scale."
    else:
        title = f"The model cell {'reached' if share else 'did not reach'} 95% accuracy."
    findings = [
        f"{'At one scale for all cells, accuracy' if is_population else 'Accuracy'} is highest at "
        f"{words.scale(best.summary.best_scale_pa)} pA: {percent(headline.accuracy)} of "
        f"{counted(headline.sets, 'set')} (95% interval {percent_span(headline.interval)})."
    ]
    if len(result.scales_pa) > 1:
        findings += _cell_findings(best.cells) if is_population else [window_finding(best.summary)]
    if len(result.points) > 1:
        findings.insert(
            0, f"This is the best of {len(result.points)} points: {describe(best.values)}."
        )
    is_sure = share >= DECODES and headline.sets >= FEW_SETS * result.grid.cells
    tone: Tone = "good" if is_sure else "fair" if headline.accuracy else "poor"
    return Verdict(tone, title, findings, cautions)


def _cell_findings(cells: CellMaps) -> Iterator[str]:
    if ratios := cells.window_ratios:
        yield f"The cells that reached 95% did so over a median window of {np.median(ratios):.2g}."
    firing_pa = cells.firing_scales_pa[np.isfinite(cells.firing_scales_pa)]
    if len(firing_pa):
        low_pa, middle_pa, high_pa = np.quantile(firing_pa, [0.05, 0.5, 0.95])
        yield (
            f"Cells start to fire at a scale of {middle_pa:.3g} pA at the median, and nine in ten "
            f"between {low_pa:.3g} and {high_pa:.3g} pA."
        )
    if missed := len(cells.windows) - len(firing_pa):
        yield (
            f"That leaves out {counted(missed, 'cell')} that fired from the lowest scale on, or at "
            "none: widen --scales to see them."
            if len(firing_pa)
            else "Every cell fired from the lowest scale on, or at none: widen --scales."
        )


def _cautions(result: ScanResult) -> Iterator[str]:
    grid, best = result.grid, result.best
    problems = _problems(result)
    for where, problem in list(problems.items())[:_PROBLEMS_SHOWN]:
        yield f"Not played with {where}: {problem}"
    if (more := len(problems) - _PROBLEMS_SHOWN) > 0:
        yield f"Not played either, as the report's table says: {counted(more, 'other setting')}."
    if best.cells is None or best.summary.headline is None:
        return
    if (harmed := best.cells.over_hyperpolarised.sum(axis=0)).any():
        first, last = np.flatnonzero(harmed)[[0, -1]]
        where = f"from a scale of {words.scale(result.scales_pa[first])} pA"
        if grid.is_population:
            where += f" in {counted(harmed[first], 'cell')}"
            where += f", and at {words.scale(result.scales_pa[last])} pA in {harmed[last]:,}" * int(
                last > first
            )
        yield f"Vm fell under {HARMFUL_VM_MV:g} mV {where} (marked !). That can harm a living cell."
    if (sets := best.summary.headline.sets // grid.cells) < FEW_SETS:
        yield f"A cell has only {counted(sets, 'set')} at each scale. Add --seeds."
    if grid.is_population and grid.cells < FEW_CELLS:
        yield f"With fewer than {FEW_CELLS} cells, the intervals are too narrow."
    if len(result.points) > 1:
        yield "The best point is picked from the sets that score it, which flatters it."
