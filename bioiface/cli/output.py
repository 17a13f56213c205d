"""What every command prints with: results on standard output, all else on standard error."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
ProtocolArgument = Annotated[
    str, typer.Argument(metavar="PROTOCOL", help="A protocol file, or a bundled name.")
]
RigOption = Annotated[
    str, typer.Option("--rig", metavar="RIG", help="A rig file, or a bundled name.")
]


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Plain columns that never wrap, so that they survive any console and a paste."""
    lines = [titles, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


@contextlib.contextmanager
def explaining_a_stop() -> Iterator[None]:
    """Typer drops a KeyboardInterrupt, and with it the notes on how to go on."""
    try:
        yield
    except KeyboardInterrupt as stop:
        print("Stopped.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        raise


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with (done, total). The bar shows only on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
