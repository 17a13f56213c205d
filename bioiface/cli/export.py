"""`export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import bioiface
from bioiface.base.errors import InputError
from bioiface.base.files import expand_wildcards
from bioiface.cli.output import progress_bar

commands = typer.Typer()


@commands.command()
def export(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN...", help="A run folder. For CSV, several or a folder of them."
        ),
    ],
    nwb: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every sweep to a new NWB file.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a table to a new CSV file.")
    ] = None,
    details: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For NWB: a TOML file on the subject, cell and so on."),
    ] = None,
    table: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="For CSV: trials (default), sets, windows, spikes, runs or notes."
        ),
    ] = None,
    decimal_comma: Annotated[
        bool, typer.Option("--decimal-comma", help="For CSV: write 1,5 and separate with ;.")
    ] = False,
) -> None:
    """Write a run as NWB, or runs as one CSV table for Prism or R."""
    runs = expand_wildcards(runs)
    if nwb is not None and len(runs) > 1:
        raise InputError("an NWB file holds one run. Export each by itself, or use --csv alone.")
    if nwb is None and csv is None:
        raise InputError("say what to write: --nwb FILE or --csv FILE.")
    if nwb is None and details is not None:
        raise InputError("--details goes into an NWB file. Add --nwb FILE, or leave it out.")
    if csv is None and (table is not None or decimal_comma):
        raise InputError("--table and --decimal-comma shape a CSV file. Add --csv FILE.")

    if csv is not None:
        bioiface.export_csv(runs, csv, table=table or "trials", decimal_comma=decimal_comma)
        print(f"Wrote {csv}", file=sys.stderr)
    if nwb is not None:
        with progress_bar("Writing NWB") as progress:
            bioiface.export_nwb(runs[0], nwb, details=details, progress=progress)
        print(f"Wrote {nwb}", file=sys.stderr)
