"""What every command prints with: results on standard output, all else on standard error."""

from __future__ import annotations

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from bioiface.report.tables import Table
    from bioiface.scoring.scores import Scores

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
ProtocolArgument = Annotated[
    str, typer.Argument(metavar="PROTOCOL", help="A protocol file, or a bundled name.")
]
RigOption = Annotated[
    str, typer.Option("--rig", metavar="RIG", help="A rig file, or a bundled name.")
]


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that a file cannot command the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Plain columns that never wrap, so that they survive any console and a paste."""
    lines = [titles, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def print_scores(scores: Scores) -> None:
    """The main tables and the verdict."""
    from bioiface.report import tables
    from bioiface.report.verdict import verdict

    task, groups = scores.protocol, scores.groups or [scores.pooled]
    if len(scores.cells) == 1:
        print_tables(
            *tables.score_tables(scores.summary, task, harmful_pa=scores.harmful_scales_pa)
        )
    else:
        print_tables(tables.cell_table(scores))
        for group in groups:
            if scores.groups:
                print(f"Group {group.name}")
            print_tables(*tables.score_tables(group.summary, task, group.multiples))
        print_tables(tables.mean_table(groups), tables.comparison_table(scores.comparisons))
    print_tables(*tables.response_tables(scores))
    print(verdict(scores))


def print_tables(*tables: Table) -> None:
    for table in tables:
        if table.rows:
            if table.caption:
                print(table.caption)
            print_table(table.titles, table.rows)
            print()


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
