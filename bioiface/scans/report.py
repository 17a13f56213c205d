"""The report of a scan: its page, and the tables and verdict that the console shows too."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bioiface.report import tables
from bioiface.report.page import Block, Plot, Section, accuracy_blocks, settings_section, write_page
from bioiface.report.tables import MISSING, Table, counted, number, percent, scale_text
from bioiface.report.verdict import FEW_CELLS, FEW_TARGETS, Tone, Verdict, cell_verdict
from bioiface.scans import figures
from bioiface.scans.folder import REPORT_FILE
from bioiface.scans.grid import as_text, describe
from bioiface.scans.scores import CellMaps, PointScore, ScanResult
from bioiface.scoring.summary import DECODES, HARMFUL_VM_MV, ScaleWindow, Summary, Tally

_DOT = "A red dot marks a scale that drove Vm under −120 mV"
_MAX_SCALE_COLUMNS, _PROBLEMS_SHOWN = 16, 3


def write_scan_report(result: ScanResult) -> Path:
    """One self-contained HTML file in the scan's folder, with its figures as SVG beside it."""
    grid, best = result.grid, result.best
    sizes = [
        counted(result.trial_count, "trial"),
        counted(grid.cells, "model cell"),
        counted(len(result.scales_pa), "scale"),
        counted(len(grid.seeds), "seed"),
    ]
    if grid.vary:
        sizes.append(counted(len(result.points), "point"))
    at_best = f"The best point: {describe(best.values)}" if grid.vary else "Accuracy"
    maps = Section("Maps", _maps(result) if grid.vary else [])
    sections = [maps, Section(at_best, _best_point(result)), _settings(result)]
    title = f"Scan of {grid.protocol.task}: {result.path.resolve().name}"
    path = result.path / REPORT_FILE
    return write_page(path, title, " · ".join(sizes), scan_verdict(result), sections)


def _maps(result: ScanResult) -> list[Block]:
    problems = list(_problems(result).items())
    in_any = " in some cell" if result.grid.is_population else ""
    return [
        Plot(
            "accuracy-map",
            partial(figures.accuracy_map, result),
            f"The share of sets that were right. {_DOT}{in_any}. Grey points were not played.",
        ),
        Plot(
            "window-map",
            partial(figures.window_map, result),
            "A window is the highest scale over the lowest that reached 95%, so it can be no wider "
            "than the scales that were tried.",
        ),
        window_table(result),
        Table(["with", "reason"], problems, "Points that were not played", is_prose=True),
    ]


def _best_point(result: ScanResult) -> list[Block]:
    best, grid = result.best, result.grid
    summary = best.summary
    if summary.headline is None or best.cells is None:
        return []
    task = result.best_protocol
    blocks = [*tables.score_tables(summary, task, best.multiples), *accuracy_blocks(summary, task)]
    if grid.is_population:
        draw = partial(figures.population_figure, best, best.cells, result.scales_pa)
        caption = (
            f"A row for each cell, or for an even sample of many. {_DOT}. A cell's firing scale is "
            "where its hit rate reaches a half. Elsewhere, accuracy is a mean over cells."
        )
        blocks.append(Plot("cells", draw, caption))
    return blocks


def _settings(result: ScanResult) -> Section:
    header, grid = result.folder.header, result.grid
    note = f"Started {header.started_at:%Y-%m-%d %H:%M}, at {header.rate_hz:g} Hz."
    if len(grid.seeds) > 1:
        note += f" Seeds {grid.seeds[0]} to {grid.seeds[-1]}."
    protocol = "The protocol, before any value was varied" if grid.vary else "The protocol"
    cell = "The cell that the population was drawn around" if grid.is_population else "The cell"
    files = {protocol: header.protocol, cell: {"cell": header.rig["cell"]}}
    return settings_section(note, files, header.versions)


def map_table(result: ScanResult) -> Table:
    """Empty with nothing varied, or with more scales than fit."""
    rows = []
    for point in result.points if len(result.scales_pa) <= _MAX_SCALE_COLUMNS else ():
        found = point.summary.scales.values()
        shares = [percent(r.accuracy) + ("!" if r.over_hyperpolarised else "") for r in found]
        if point.values:
            rows.append([*_values(point), *(shares or [MISSING] * len(result.scales_pa))])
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
            tables.percent_span(headline.interval),
            _span(window),
            number(window.ratio if window else None),
            percent(point.decoding_share),
            number(point.median_window_ratio),
        ]

    rows = [[*_values(p), *scores(p)[: len(titles)]] for p in result.points if p.values]
    caption = "The scales that reach 95% (< or > marks an end past which no scale was tried)"
    return Table([*result.grid.vary, *titles], rows, caption, result.points.index(result.best))


def _values(point: PointScore) -> list[str]:
    return list(map(as_text, point.values.values()))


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
        f"(95% interval {tables.percent_span(headline.interval)})."
    ]
    if len(summary.scales) > 1:
        findings += _cell_findings(cells)
    cautions = []
    if headline.targets < FEW_TARGETS:
        cautions.append(f"This rests on {counted(headline.targets, 'target')}. Add --seeds.")
    is_sure = decoding / count >= DECODES and not cautions
    title = f"{decoding:,} of {counted(count, 'model cell')} reached 95% at some scale."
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
