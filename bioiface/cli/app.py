"""Gathers the commands, and turns errors into a message and an exit status."""

import io
import logging
import sys
from typing import Annotated

import typer

from bioiface.base.errors import BioifaceError, InputError
from bioiface.cli import clampex, copy, export, fit, message, results, rig, run, scan, spikes

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130

app = typer.Typer(
    help="Play a complex-valued neural network into a neuron, and score how well it decodes.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["--help", "-h"]},
    pretty_exceptions_enable=False,
    # Plain help: rich would double the time that --help takes.
    rich_markup_mode=None,
)
for module in (run, copy, results, spikes, export, scan, fit):
    app.add_typer(module.commands)
app.add_typer(clampex.commands, name="clampex", help="Play a protocol through Clampex.")
app.add_typer(rig.commands, name="rig", help="Check a rig.")
app.add_typer(message.commands, name="message", help="Pass a message through the network.")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"bioiface {version('bioiface')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A legacy Windows console cannot show every character.
            stream.reconfigure(errors="backslashreplace")
    # This handler looks up standard error each time, so a warning prints above a progress bar.
    logging.getLogger("bioiface").addHandler(logging.lastResort or logging.StreamHandler())
    try:
        app(prog_name="bioiface")
    except BioifaceError as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
