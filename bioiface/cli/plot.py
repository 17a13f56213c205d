"""`plot`."""

from pathlib import Path
from typing import Annotated

import typer

from bioiface.base.errors import InputError
from bioiface.base.files import refuse_existing, replacing, require_name
from bioiface.cli.remarks import RunArgument

commands = typer.Typer()

_FORMATS = ("png", "pdf", "svg")


@commands.command()
def plot(
    run: RunArgument,
    trial: Annotated[int, typer.Option(metavar="N", help="The trial's number, from 1.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="png, pdf or svg. [default: trial-N.png]")
    ] = None,
    start: Annotated[
        float | None, typer.Option("--from", metavar="S", help="Zoom in: the first second shown.")
    ] = None,
    stop: Annotated[
        float | None, typer.Option("--to", metavar="S", help="Zoom in: the last second shown.")
    ] = None,
    electrode: Annotated[
        int | None, typer.Option(metavar="N", help="With several cells, which.")
    ] = None,
) -> None:
    """Draw one trial's current and Vm."""
    from bioiface.report.figures.style import house_style
    from bioiface.report.plots import plot_trial

    out = out or Path(f"trial-{trial}.png")
    require_name(out)
    if out.is_dir() or (kind := out.suffix.lower().removeprefix(".")) not in _FORMATS:
        raise InputError(f"{out}: give a file's name that ends in .png, .pdf or .svg.")
    refuse_existing(out)
    figure = plot_trial(run, trial, from_s=start, to_s=stop, electrode=electrode)
    with house_style(), replacing(out) as partial:
        figure.savefig(partial, format=kind, dpi=200)
    print(f"Wrote {out}")
