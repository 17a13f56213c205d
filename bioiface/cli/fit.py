"""`fit`."""

import typer

commands = typer.Typer()
