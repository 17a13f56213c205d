"""`sweep`."""

import typer

commands = typer.Typer()
