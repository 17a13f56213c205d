"""`rig test`."""

import typer

commands = typer.Typer()
