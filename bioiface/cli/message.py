"""`message keygen`, `encrypt` and `decrypt`."""

import typer

commands = typer.Typer()
