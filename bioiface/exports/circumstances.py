"""What a table says beside the trials: the time of day, the notes, and the cell's properties."""

import bisect
import contextlib
import statistics
from collections.abc import Iterator
from dataclasses import asdict
from datetime import timedelta

from bioiface.base.errors import InputError
from bioiface.store.records import Note, TrialRecord
from bioiface.store.run import Run

Value = str | bool | int | float | None
Row = dict[str, Value]

NOTE_KEYS = ("kind", "trial", "electrode", "at_s", "clock_time", "written", "text")
_PROPERTIES = ("rest_mv", "input_resistance_mohm", "tau_ms", "rheobase_pa")


def clock_time(run: Run, at_s: float) -> str:
    return (run.header.started_at + timedelta(seconds=at_s)).isoformat(timespec="milliseconds")


def notes_before(run: Run, record: TrialRecord) -> str:
    """All of them, since a later note does not take a drug off."""
    count = bisect.bisect(run.notes, record.start_s, key=lambda note: note.at_s)
    return " | ".join(note.text for note in run.notes[:count])


def cell_columns(cell: Run) -> Row:
    """From the run's steps, if it has any, or else medians of its test pulses and baselines."""
    seen: dict[str, list[float]] = {
        key: [p.measures[key] for p in cell.probes if p.purpose == "health" and key in p.measures]
        for key in _PROPERTIES
    }
    rests_mv = [r.rest_mv for r in cell.trials if r.rest_mv is not None and not r.rejected]
    seen["rest_mv"] = seen["rest_mv"] or rests_mv
    if cell.protocol.scoring.sets == "none":
        # A table needs only the journal, so a damaged sweep costs no more than these values.
        with contextlib.suppress(InputError):
            found = asdict(cell.cell_properties()[0])
            seen |= {key: [value] for key, value in found.items() if value is not None}
    return {
        f"cell_{key}": statistics.median(seen[key]) if seen[key] else None for key in _PROPERTIES
    }


def run_rows(run: Run) -> Iterator[Row]:
    for cell in run.cells:
        yield {
            "task": run.protocol.task,
            "cell": run.header.cell,
            "electrode": cell.electrode or 1,
            "clock_time": clock_time(run, 0.0),
            "status": cell.ending.status,
            "trials": len(cell.trials),
            "rejected": sum(record.rejected for record in cell.trials),
            "rejected_by_hand": sum(record.file in cell.rejections for record in cell.trials),
            **cell_columns(cell),
        }


def note_rows(run: Run) -> Iterator[Row]:
    """Every note, and every rejection by hand or its undoing, in the order of time."""
    records = {record.file: record for record in run.attempts}
    for remark in sorted(run.remarks, key=lambda remark: remark.at_s):
        what: tuple[Value, ...]
        if isinstance(remark, Note):
            what, text = ("note", None, None), remark.text
        elif record := records.get(remark.file):
            kind = "restored" if remark.undo else "rejected"
            what, text = (kind, record.trial.number, record.electrode), remark.reason
        else:
            continue
        written = remark.written.isoformat(timespec="seconds") if remark.written else None
        values = *what, remark.at_s, clock_time(run, remark.at_s), written, text
        yield dict(zip(NOTE_KEYS, values, strict=True))
