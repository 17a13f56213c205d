"""The report of a scan."""

from functools import partial
from pathlib import Path

from bioiface.report import tables
from bioiface.report.example import row_names
from bioiface.report.figures.accuracy import accuracy_figure, item_figure
from bioiface.report.page import Block, Listing, Plot, Section, write_page
from bioiface.report.provenance import as_toml
from bioiface.report.words import counted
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
        *[counted(len(result.points), "point")] * bool(grid.vary),
    ]
    at_best = f"The best point: {describe(best.values)}" if grid.vary else "Accuracy"
    return write_page(
        result.path / REPORT_FILE,
        f"Scan of {grid.protocol.task}: {result.path.resolve().name}",
        " · ".join(sizes),
        scan_tables.scan_verdict(result),
        [
            Section("Maps", _maps(result) if grid.vary else []),
            Section(at_best, _best_point(result)),
            Section("Settings", _settings(result)),
        ],
    )


def _maps(result: ScanResult) -> list[Block]:
    in_any = " in some cell" * result.grid.is_population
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
    names = row_names(grid.protocols[grid.points[result.points.index(best)].protocol])
    unit = "A mean over cells, whose 95% intervals resample cells."
    population: list[Block] = [
        Plot(
            "cells",
            partial(scan_figures.population_figure, best, best.cells, result.scales_pa),
            f"A row for each cell, or for an even sample of many. {_DOT}. A cell's firing scale is "
            "where its hit rate reaches a half.",
        ),
        tables.multiple_table(best.multiples, "By multiple of each cell's firing scale"),
    ]
    return [
        Plot(
            "accuracy",
            partial(accuracy_figure, summary),
            unit if grid.is_population else "Bars are 95% intervals over sets.",
        ),
        tables.accuracy_table(summary),
        *(population if grid.is_population else []),
        tables.epoch_table(summary),
        tables.truth_table(summary, names),
        Plot(
            "items",
            partial(item_figure, summary, summary.headline, names),
            "Accuracy by item, and the confusion matrix at the best scale.",
        ),
        tables.detail_table(summary),
    ]


def _settings(result: ScanResult) -> list[Block]:
    header, grid = result.folder.header, result.grid
    cell = "The cell that the population was drawn around" if grid.is_population else "The cell"
    versions = ", ".join(f"{name} {version}" for name, version in header.versions.items())
    seeds = f"Seeds {grid.seeds[0]} to {grid.seeds[-1]}. " * (len(grid.seeds) > 1)
    return [
        f"Started {header.started_at:%Y-%m-%d %H:%M}, at {header.rate_hz:g} Hz. {seeds}{versions}.",
        Listing(
            "The protocol" + ", before any value was varied" * bool(grid.vary),
            as_toml(header.protocol),
        ),
        Listing(cell, as_toml({"cell": header.rig["cell"]})),
    ]
