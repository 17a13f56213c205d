"""A scan's scores as text, which the console and the report both show."""

from collections.abc import Iterator

import numpy as np

from bioiface.report.tables import (
    MISSING,
    Table,
    counted,
    number,
    percent,
    percent_span,
    scale_text,
)
from bioiface.report.verdict import FEW_CELLS, FEW_SETS, Verdict, cell_verdict
from bioiface.scans.grid import as_text, describe
from bioiface.scans.scores import CellMaps, PointScore, ScanResult
from bioiface.scoring.summary import DECODES, HARMFUL_VM_MV, ScaleWindow, Summary, Tally

_MAX_SCALE_COLUMNS, _PROBLEMS_SHOWN = 16, 3


def map_table(result: ScanResult) -> Table:
    """Empty with nothing varied, or with more scales than fit."""
    rows = [
        [
            *map(as_text, point.values.values()),
            *(
                [
                    percent(row.accuracy) + ("!" if row.over_hyperpolarised else "")
                    for row in point.summary.scales.values()
                ]
                or [MISSING] * len(result.scales_pa)
            ),
        ]
        for point in result.points
        if point.values and len(result.scales_pa) <= _MAX_SCALE_COLUMNS
    ]
    caption = f"Accuracy at each scale in pA (! marks Vm under {HARMFUL_VM_MV:g} mV)"
    titles = [*result.grid.vary, *map(scale_text, result.scales_pa)]
    return Table(titles, rows, caption, result.points.index(result.best))


def window_table(result: ScanResult) -> Table:
    of_cells = ["cells that decode", "their median window"] if result.grid.is_population else []
    titles = ["best (pA)", "accuracy", "95% interval", "window (pA)", "ratio", *of_cells]

    def scores(point: PointScore) -> list[str]:
        if (headline := point.summary.headline) is None:
            return ["not played", *[MISSING] * len(titles)]
        window = point.summary.window
        return [
            scale_text(point.summary.best_scale_pa),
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
        return MISSING
    low, high = scale_text(window.low_pa), scale_text(window.high_pa)
    return f"{'<' if window.open_below else ''}{low}-{high}{'>' if window.open_above else ''}"


def scan_verdict(result: ScanResult) -> Verdict:
    best = result.best
    if best.summary.headline is None or best.cells is None:
        found = Verdict("unknown", "No point could be played.", [], [])
    elif result.grid.is_population:
        found = _across_cells(best.cells, best.summary, best.summary.headline)
    else:
        found = cell_verdict(best.summary, "The model cell")
    if best.cells and len(result.points) > 1:
        which = f"This is the best of {len(result.points)} points: {describe(best.values)}."
        found.findings.insert(0, which)
    found.cautions.extend(_cautions(result))
    return found


def _across_cells(cells: CellMaps, summary: Summary, headline: Tally) -> Verdict:
    count, decoding = len(cells.windows), len(cells.window_ratios)
    findings = [
        f"At one scale for all cells, accuracy is highest at {scale_text(summary.best_scale_pa)} "
        f"pA: {percent(headline.accuracy)} of {counted(headline.sets, 'set')} "
        f"(95% interval {percent_span(headline.interval)})."
    ]
    if len(summary.scales) > 1:
        findings += _cell_findings(cells)
    cautions = []
    if (sets := headline.sets // count) < FEW_SETS:
        cautions.append(f"A cell has only {counted(sets, 'set')} at each scale. Add --seeds.")
    is_sure = decoding / count >= DECODES and sets >= FEW_SETS
    title = f"{decoding:,} of {counted(count, 'model cell')} reached 95% at some scale."
    return Verdict(
        "good" if is_sure else "fair" if headline.accuracy else "poor", title, findings, cautions
    )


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
        where = f"from a scale of {scale_text(result.scales_pa[first])} pA"
        if grid.is_population:
            where += f" in {counted(harmed[first], 'cell')}"
            if last > first:
                where += f", and at {scale_text(result.scales_pa[last])} pA in {harmed[last]:,}"
        yield f"Vm fell under {HARMFUL_VM_MV:g} mV {where} (marked !). That can harm a living cell."
    if grid.is_population and grid.cells < FEW_CELLS:
        yield f"With fewer than {FEW_CELLS} cells, the intervals are too narrow."
    if len(result.points) > 1:
        yield "The best point is picked from the sets that score it, which flatters it."
