"""Gathers the commands, and turns errors into a message and an exit status."""

import atexit
import gc
import io
import logging
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from bioiface.base.errors import BioifaceError, InputError
from bioiface.cli import (
    bench,
    clampex,
    copy,
    export,
    fit,
    message,
    plot,
    recover,
    remarks,
    results,
    rig,
    run,
    scan,
    spikes,
)
from bioiface.cli.output import printable

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130
_MOST_WORDS = 6

app = typer.Typer(
    help="Play a complex-valued neural network into a neuron, and score how well it decodes.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["--help", "-h"]},
    pretty_exceptions_enable=False,
    # Plain help: rich would double the time that --help takes.
    rich_markup_mode=None,
)
for module in (run, bench, copy, remarks, results, plot, spikes, export, recover, scan, fit):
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


class _SayOnce(logging.Filter):
    """A command may open a run several times, and says once what is wrong with it."""

    def __init__(self) -> None:
        super().__init__("bioiface.store")
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if not super().filter(record):
            return True
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def _at_home(argument: str) -> str:
    """Windows shells leave ~ alone."""
    is_home = sys.platform == "win32" and argument.startswith(("~/", "~\\"))
    return str(Path(argument).expanduser()) if is_home else argument


def _quoting_hint(arguments: list[str]) -> str | None:
    """What to type, if the shell has cut a path at its spaces or joined it to what follows."""
    exists = os.path.exists  # Path.exists raises for a name as long as a note's text may be
    for start, argument in enumerate(arguments):
        # Tab ends a folder's name with a backslash, and Windows takes \" for a quote in the name.
        folder, quote, _ = argument.partition('"')
        if quote and exists(folder):
            return f'Leave out the backslash before the closing quote: "{folder}"'
        for last in range(start + 1, min(start + _MOST_WORDS, len(arguments))):
            ending = re.split(r"[/\\]", arguments[last])[0]
            path = " ".join([*arguments[start:last], ending])
            if ending.strip(". ") and exists(path):
                return f'Put a path with spaces in quotes: "{path}"'
    return None


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def main() -> None:
    # At the usual 700, the collector spends a sixth of the imports and figures on finding nothing.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # Idle, numpy's threads would spin for 2^26 cycles after each product, and starve the writer.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A legacy Windows console cannot show every character.
            stream.reconfigure(errors="backslashreplace")
    # This handler looks up standard error each time, so a warning prints above a progress bar.
    handler = logging.lastResort or logging.StreamHandler()
    handler.addFilter(_SayOnce())
    handler.setFormatter(_Printable())
    logging.getLogger("bioiface").addHandler(handler)
    arguments = list(map(_at_home, sys.argv[1:]))
    try:
        _run(arguments)
    except SystemExit as ending:
        if ending.code == EXIT_BAD_INPUT and (hint := _quoting_hint(arguments)):
            print(printable(hint), file=sys.stderr)
        raise


def _run(arguments: list[str]) -> None:
    try:
        # Typer would take cell[1] for a pattern, and sort cell_10 before cell_9.
        app(arguments, prog_name="bioiface", windows_expand_args=False)
    except BioifaceError as error:
        lines = [f"Error: {error}", *getattr(error, "__notes__", ())]
        print(*map(printable, lines), sep="\n", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
