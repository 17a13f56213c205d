"""`bench`."""

from pathlib import Path
from typing import Annotated

import typer

from bioiface.cli.output import explaining_a_stop

commands = typer.Typer()


@commands.command()
def bench(
    rig: Annotated[str, typer.Argument(metavar="RIG", help="A rig file, or a bundled name.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The day's folder. [default: days/DATE]")
    ] = None,
) -> None:
    """Patch for a day in one window: test pulse, cells, runs, notes and export."""
    from bioiface.bench.opening import open_bench

    with explaining_a_stop():
        print(f"The day is in {open_bench(rig, out)}")
