"""`spikes`."""

import typer

commands = typer.Typer()
