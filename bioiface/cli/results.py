"""`score` and `report`."""

from __future__ import annotations

import glob
import os
from pathlib import Path
from typing import Annotated

import typer

import bioiface
from bioiface.base.errors import InputError
from bioiface.base.files import expand_wildcards
from bioiface.cli.output import JsonFlag, print_json, print_scores, print_tables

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
def score(
    runs: RunsArgument = None,
    group: GroupOption = None,
    split: Annotated[
        str | None,
        typer.Option(
            metavar="NOTE", help="Compare each cell before and after a note of this text."
        ),
    ] = None,
    skip: Annotated[
        float, typer.Option(metavar="S", help="With --split: leave out this long after the note.")
    ] = 0.0,
    as_json: JsonFlag = False,
) -> None:
    """Score a run, or pool many with the cell as the unit."""
    from bioiface.scoring import study

    if split is not None:
        from bioiface.report.remarks import paired_tables

        paired = bioiface.before_and_after(_grouped(runs, group), split, skip_s=skip)
        return print_json(paired.to_json()) if as_json else print_tables(*paired_tables(paired))
    if skip:
        raise InputError("--skip counts from a note. Add --split NOTE, or leave it out.")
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
    timing: Annotated[
        bool, typer.Option("--timing", help="Compare one run's spike trains, by elephant.")
    ] = False,
) -> None:
    """Write one self-contained HTML report, with its figures as SVG beside it."""
    print(f"Report: {bioiface.write_report(_grouped(runs, group), out, timing=timing)}")


def _name_and_folder(group: str) -> tuple[str, Path]:
    """Either may hold an equals sign, as Mg=0 does, so the split is where the rest exists."""
    splits = [
        (group[:at].strip(), group[at + 1 :].strip()) for at, c in enumerate(group) if c == "="
    ]
    splits = [(name, os.path.expanduser(path)) for name, path in splits if name and path]  # noqa: PTH111
    if not splits:
        raise InputError(f"--group {group}: give a name and a folder, as in control=runs/a.")
    found = [(n, path) for n, path in splits if os.path.lexists(path) or glob.glob(path)]  # noqa: PTH207
    if len(found) > 1:
        raise InputError(
            f"--group {group}: can be read in more than one way, since both {found[0][1]} and "
            f"{found[1][1]} exist. Give the folder's full path."
        )
    name, path = (found or splits)[-1]
    return name, Path(path)


def _grouped(runs: list[Path] | None, groups: list[str] | None) -> dict[str, list[Path]]:
    grouped = {"": expand_wildcards(runs or [])} if runs or not groups else {}
    for group in groups or []:
        name, path = _name_and_folder(group)
        grouped.setdefault(name, []).extend(expand_wildcards([path]))
    if runs and groups:
        # Most likely a shell's wildcard after --group, whose runs would land in the wrong group.
        raise InputError(
            f"{runs[0]}: is in no group. Give each run, or each folder of runs, its own "
            "--group NAME=RUN."
        )
    return grouped
