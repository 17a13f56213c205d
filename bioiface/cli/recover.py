"""`recover`."""

from pathlib import Path
from typing import Annotated

import typer

commands = typer.Typer()


@commands.command()
def recover(run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]) -> None:
    """Check every file of a run, and put back what damage has cost. Deletes nothing."""
    import bioiface

    print(*bioiface.recover(run) or ["Every file is sound."], sep="\n")
