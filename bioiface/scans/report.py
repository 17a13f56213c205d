"""The report of a scan."""

from functools import partial
from pathlib import Path

from bioiface.report.page import Block, Plot, Section, accuracy_blocks, settings_section, write_page
from bioiface.report.tables import counted, score_tables
from bioiface.scans import figures as scan_figures
from bioiface.scans import tables as scan_tables
from bioiface.scans.folder import REPORT_FILE
from bioiface.scans.grid import describe
from bioiface.scans.scores import ScanResult

_DOT = "A red dot marks a scale that drove Vm under −120 mV"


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
    return write_page(
        result.path / REPORT_FILE,
        f"Scan of {grid.protocol.task}: {result.path.resolve().name}",
        " · ".join(sizes),
        scan_tables.scan_verdict(result),
        [
            Section("Maps", _maps(result) if grid.vary else []),
            Section(at_best, _best_point(result)),
            _settings(result),
        ],
    )


def _maps(result: ScanResult) -> list[Block]:
    in_any = " in some cell" if result.grid.is_population else ""
    return [
        Plot(
            "accuracy-map",
            partial(scan_figures.accuracy_map, result),
            f"The share of sets that were right. {_DOT}{in_any}. Grey points were not played.",
        ),
        Plot(
            "window-map",
            partial(scan_figures.window_map, result),
            "A window is the highest scale over the lowest that reached 95%, so it can be no wider "
            "than the scales that were tried.",
        ),
        scan_tables.window_table(result),
        scan_tables.problem_table(result),
    ]


def _best_point(result: ScanResult) -> list[Block]:
    best, grid = result.best, result.grid
    summary = best.summary
    if summary.headline is None or best.cells is None:
        return []
    task = result.best_protocol
    blocks = [*score_tables(summary, task, best.multiples), *accuracy_blocks(summary, task)]
    if grid.is_population:
        draw = partial(scan_figures.population_figure, best, best.cells, result.scales_pa)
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
