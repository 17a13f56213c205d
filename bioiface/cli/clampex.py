"""`clampex export` and `clampex import`."""

import typer

commands = typer.Typer()
