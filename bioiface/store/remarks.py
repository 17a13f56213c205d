"""What a person adds to a run, during it or after: notes, and sweeps rejected by hand."""

import math
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.store.records import Note, Rejection
from bioiface.store.run import Run
from bioiface.store.writer import add_remark

MAX_TEXT = 10_000


@checked
def note(
    run: str | Path | Run, text: str, *, at_s: float | None = None, trial: int | None = None
) -> Note:
    """Add a timed note to a run, while it plays or afterwards. No data is rewritten.

    Parameters
    ----------
    run : path or Run
    text : str
    at_s : float, optional
        When it happened, from the run's start. By default, now.
    trial : int, optional
        Instead of `at_s`: it happened just before this trial.

    Examples
    --------
    >>> bioiface.note("runs/a", "drug on", trial=25)
    """
    run, now = _reopened(run), datetime.now().astimezone()
    if at_s is not None and trial is not None:
        raise InputError("give a note's time or its trial, and not both.")
    if at_s is not None and not (math.isfinite(at_s) and abs(at_s) < 1e8):
        raise InputError(f"--at is {at_s:g}. Give the seconds since the run began.")
    if trial is not None:
        at_s = min(record.start_s for record in run.last_attempts([trial]))
    made = Note(
        run_time_s(run, now.timestamp()) if at_s is None else at_s,
        tidied(text, "note"),
        written=now,
    )
    add_remark(run.path, made)
    return made


@checked
def reject(
    run: str | Path | Run,
    trials: int | Sequence[int],
    reason: str = "",
    *,
    undo: bool = False,
    electrode: int | None = None,
) -> list[int]:
    """Leave the sweeps of some trials out of the scores, or take that back. They stay on disk.

    Parameters
    ----------
    run : path or Run
    trials : int or list of int
        Their numbers, from 1. Each means the last attempt at that trial.
    reason : str
        It is needed, except to undo.
    undo : bool
        Take back a rejection by hand. One by a check stays.
    electrode : int, optional
        With several cells, only this one's sweeps. What `of_electrode` gave means its own.

    Returns
    -------
    list of int
        The trials that changed.

    Examples
    --------
    >>> bioiface.reject("runs/a", [3, 4], "the table was knocked")
    [3, 4]
    """
    run, now = _reopened(run), datetime.now().astimezone()
    records = run.last_attempts([trials] if isinstance(trials, int) else trials, electrode)
    if undo:
        records = [record for record in records if record.file in run.rejections]
        if not records:
            raise InputError(f"{run.path}: none of these was rejected by hand, so nothing changed.")
    reason = reason if undo and not reason else tidied(reason, "reason")
    for record in records:
        add_remark(
            run.path, Rejection(run_time_s(run, now.timestamp()), record.file, reason, now, undo)
        )
    return list(dict.fromkeys(record.trial.number for record in records))


def run_time_s(run: Run, at: float) -> float:
    """A time since the epoch on the run's clock. A model's stands at the end of its last sweep."""
    if run.header.rig.get("kind") != "simulated":
        return at - run.header.started_at.timestamp()
    return max((r.start_s + r.samples / run.header.rate_hz for r in run.attempts), default=0.0)


def tidied(text: str, what: str) -> str:
    if not text.strip() or len(text) > MAX_TEXT:
        raise InputError(f"give the {what} as text of 1 to {MAX_TEXT:,} characters.")
    # Bytes that a console could not decode cannot be stored as JSON, nor a null in NWB.
    return text.strip().replace("\0", "").encode(errors="replace").decode()


def _reopened(run: str | Path | Run) -> Run:
    """As it stands now, since it may have gone on."""
    if not isinstance(run, Run):
        return Run(run, warn=False)
    whole = Run(run.path, warn=False)
    return whole.of_electrode(run.electrode) if run.electrode else whole
