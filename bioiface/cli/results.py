"""`score` and `report`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bioiface.base.errors import InputError
from bioiface.cli.output import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from bioiface.report.tables import Table
    from bioiface.scoring.scores import Scores

commands = typer.Typer()

RunsArgument = Annotated[
    list[Path] | None,
    typer.Argument(metavar="RUN...", help="Run folders, or folders of them. Each run is one cell."),
]
GroupOption = Annotated[
    list[str] | None,
    typer.Option(
        "--group",
        metavar="NAME=RUN",
        help="Put a run, or a folder of runs, in a named group. Repeat it to compare groups.",
    ),
]


@commands.command()
def score(runs: RunsArgument = None, group: GroupOption = None, as_json: JsonFlag = False) -> None:
    """Score a run, or pool many with the cell as the unit."""
    from bioiface.scoring import study

    found = study.score(_grouped(runs, group))
    if as_json:
        print_json(found.to_json())
    else:
        print_scores(found)


@commands.command()
def report(
    runs: RunsArgument = None,
    group: GroupOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Default: RUN/report.html, or study.html for many runs."),
    ] = None,
) -> None:
    """Write one self-contained HTML report, with its figures as SVG beside it."""
    from bioiface.report.write import write_report

    print(f"Report: {write_report(_grouped(runs, group), out)}")


def _grouped(runs: list[Path] | None, groups: list[str] | None) -> dict[str, list[Path]]:
    grouped = {"": runs or []} if runs or not groups else {}
    for group in groups or []:
        name, _, path = (part.strip() for part in group.partition("="))
        if not name or not path:
            raise InputError(f"--group {group}: give a name and a folder, as in control=runs/a.")
        grouped.setdefault(name, []).append(Path(path).expanduser())
    if runs and groups:
        # Most likely a shell's wildcard after --group, whose runs would land in the wrong group.
        raise InputError(
            f"{runs[0]}: is in no group. Give each run, or each folder of runs, its own "
            "--group NAME=RUN."
        )
    return grouped


def print_scores(scores: Scores) -> None:
    """The main tables and the verdict."""
    from bioiface.report import tables
    from bioiface.report.verdict import verdict

    task, groups = scores.protocol, scores.groups or [scores.pooled]
    if len(scores.cells) == 1:
        print_tables(
            *tables.score_tables(scores.summary, task, harmful_pa=scores.harmful_scales_pa)
        )
    else:
        print_tables(tables.cell_table(scores.cells))
        for group in groups:
            if scores.groups:
                print(f"Group {group.name}")
            print_tables(*tables.score_tables(group.summary, task, group.multiples))
        print_tables(tables.mean_table(groups), tables.comparison_table(scores.comparisons))
    print_tables(tables.response_table(scores.responses, task.labels))
    print(verdict(scores))


def print_tables(*tables: Table) -> None:
    for table in tables:
        if table.rows:
            if table.caption:
                print(table.caption)
            print_table(table.titles, table.rows)
            print()
