"""`score` and `report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import bioiface
from bioiface.base.errors import InputError
from bioiface.base.files import expand_wildcards
from bioiface.cli.output import JsonFlag, print_json, print_scores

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
    print(f"Report: {bioiface.write_report(_grouped(runs, group), out)}")


def _grouped(runs: list[Path] | None, groups: list[str] | None) -> dict[str, list[Path]]:
    grouped = {"": expand_wildcards(runs or [])} if runs or not groups else {}
    for group in groups or []:
        name, _, path = (part.strip() for part in group.partition("="))
        if not name or not path:
            raise InputError(f"--group {group}: give a name and a folder, as in control=runs/a.")
        grouped.setdefault(name, []).extend(expand_wildcards([Path(path).expanduser()]))
    if runs and groups:
        # Most likely a shell's wildcard after --group, whose runs would land in the wrong group.
        raise InputError(
            f"{runs[0]}: is in no group. Give each run, or each folder of runs, its own "
            "--group NAME=RUN."
        )
    return grouped
