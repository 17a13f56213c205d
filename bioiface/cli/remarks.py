"""`note` and `reject`."""

import re
from pathlib import Path
from typing import Annotated

import typer

import bioiface
from bioiface.base.errors import InputError

commands = typer.Typer()

RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
_TRIALS = re.compile(r"([0-9]{1,6})(?:-([0-9]{1,6}))?")


@commands.command()
def note(
    run: RunArgument,
    text: Annotated[list[str], typer.Argument(metavar="TEXT", help='As in "drug on".')],
    at: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds from the run's start. [default: now]")
    ] = None,
    trial: Annotated[
        int | None, typer.Option(metavar="N", help="It happened just before this trial.")
    ] = None,
) -> None:
    """Add a timed note to a run, while it plays or afterwards."""
    made = bioiface.note(run, " ".join(text), at_s=at, trial=trial)
    print(f"Noted at {made.at_s:.1f} s.")
    _refresh_report(run)


@commands.command()
def reject(
    run: RunArgument,
    trials: Annotated[list[str], typer.Argument(metavar="TRIAL...", help="As in 3 7 10-12.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. Reports show it.")] = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take a rejection by hand back.")] = False,
    electrode: Annotated[
        int | None, typer.Option(metavar="N", help="With several cells, only this one's.")
    ] = None,
) -> None:
    """Leave some trials out of the scores. Their sweeps stay in the folder."""
    if not (undo or reason.strip()):
        raise InputError('say why, as in --reason "the table was knocked".')
    changed = bioiface.reject(run, _numbers(trials), reason, undo=undo, electrode=electrode)
    print(f"{'Restored' if undo else 'Rejected'}: trial {', '.join(map(str, changed))}.")
    _refresh_report(run)


def _numbers(words: list[str]) -> list[int]:
    numbers: list[int] = []
    for word in " ".join(words).replace(",", " ").split():
        if not (found := _TRIALS.fullmatch(word)) or int(found[2] or word) < int(found[1]):
            raise InputError(f"{word[:40]!r} names no trial. Give numbers, as in 3 7 10-12.")
        numbers += range(int(found[1]), int(found[2] or word) + 1)
    return numbers


def _refresh_report(run: Path) -> None:
    """A run that is still going has none yet, and writes its own at the end."""
    if (run / "report.html").is_file():
        print(f"Report: {bioiface.write_report(run)}")
