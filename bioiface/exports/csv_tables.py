"""A run as tidy tables, and those as CSV for Prism, R or Excel."""

import bisect
import codecs
import csv
import io
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from bioiface.base.errors import InputError
from bioiface.base.files import refuse_existing, require_name, write_atomically
from bioiface.base.inputs import checked
from bioiface.exports.circumstances import (
    NOTE_KEYS,
    Row,
    Value,
    cell_columns,
    clock_time,
    note_rows,
    notes_before,
    run_rows,
)
from bioiface.scoring.pooling import Runs, listed_runs, run_names
from bioiface.scoring.sets import flaw, is_right, obeys, started_sets
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run, load_run
from bioiface.tasks.trial import Trial, Window

if TYPE_CHECKING:
    import pandas

MEANINGS = {
    "trial": "The trial's place in the plan, from 1.",
    "set": "Trials that share an item, a scale and a repeat, and are scored together.",
    "repeat": "The repeat of the protocol, from 1.",
    "item": "What is presented, or what the network holds; 0 for nothing.",
    "item_name": "The item in words, such as a step's current at a scale of 1.",
    "patch": "The patch of nodes whose current the cell hears.",
    "scale_pa": "The factor on the current: with a network, pA per node.",
    "control": "Whether this is a control, which is scored apart from the rest.",
    "should_fire": "Whether the cell should fire.",
    "spikes": "Spikes within the scoring windows or, where there are none, the stimulus.",
    "all_spikes": "Spikes in the whole sweep.",
    "latency_s": "From the start of scoring to the first scored spike, in s.",
    "correct": "Whether the cell fired where it should, and nowhere else that is scored.",
    "scored": "Whether the set is whole, at one scale, with no rejected trial, so that it counts.",
    "rejected": "Whether the sweep failed a check, or was rejected by hand.",
    "rejected_by_hand": "Whether the experimenter rejected the sweep. `findings` says why.",
    "attempts": "How often the trial was played.",
    "rest_mv": "Median Vm before the stimulus, in mV.",
    "min_vm_mv": "Lowest Vm of the sweep, in mV.",
    "bias_pa": "Steady current that bioiface added, in pA. It is part of the stored stimulus.",
    "electrode": "Which cell of the rig, from 1.",
    "findings": "What the checks found.",
}
AMPLIFIER_MEANINGS = {
    "holding_pa": "The amplifier's holding current, in pA. It is not part of the stored stimulus.",
    "junction_potential_mv": "The liquid junction potential that was subtracted from Vm, in mV.",
    "bridge_mohm": "The bridge balance that the amplifier reported, in MOhm.",
}
_PULSE_KEYS = ("input_resistance_mohm", "access_mohm")
_TRIAL_KEYS = ("trial", "set", "repeat", "item", "patch", "scale_pa", "control")
_SET_KEYS = ("set", "repeat", "item", "scale_pa", "control")
_SPIKE_KEYS = ("time_s", "run_time_s", "in_window", "scored", "rejected", "electrode")
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_MARKS = tuple("=+-@")


def trial_rows(run: Run) -> Iterator[Row]:
    attempts = Counter((record.trial.number, record.electrode) for record in run.attempts)
    pulse_for, labels = _nearest_pulse(run), run.protocol.labels
    cells = {cell.electrode or 1: cell_columns(cell) for cell in run.cells}
    for record, scored in _scored_records(run):
        slot, times_s = record.trial.slot, record.spike_times_s
        timeline = record.trial.timeline
        stimulus = Window((*timeline.inputs_s, timeline.start_s)[0], timeline.stop_s, 0, False)
        windows = slot.windows or (stimulus,)
        counted_s = [time_s for window in windows for time_s in window.spikes_in(times_s)]
        yield {
            **_identity(record.trial),
            "start_s": record.start_s,
            "duration_s": record.samples / run.header.rate_hz,
            "should_fire": any(window.should_fire for window in windows) if slot.windows else None,
            "spikes": len(counted_s),
            "all_spikes": len(times_s),
            "latency_s": min(counted_s) - windows[0].start_s if counted_s else None,
            "correct": is_right(record),
            "scored": scored,
            "rejected": record.rejected,
            "attempts": attempts[record.trial.number, record.electrode],
            "rest_mv": record.rest_mv,
            "min_vm_mv": record.min_vm_mv,
            "bias_pa": record.bias_pa,
            "findings": findings_text(record),
            **{key: run.amplifier(record).get(key) for key in AMPLIFIER_MEANINGS},
            **{key: pulse_for(record).get(key) for key in _PULSE_KEYS},
            "electrode": record.electrode,
            "task": run.protocol.task,
            "clock_time": clock_time(run, record.start_s),
            "rejected_by_hand": record.file in run.rejections,
            "notes_before": notes_before(run, record),
            **cells[record.electrode],
            "item_name": labels.name(record.trial.item),
        }


def _nearest_pulse(run: Run) -> Callable[[TrialRecord], dict[str, float]]:
    """What the first test pulse after a trial measured, or else the last one before it."""
    pulses = defaultdict(list)
    for probe in sorted(run.probes, key=lambda probe: probe.start_s):
        if probe.purpose == "health":
            pulses[probe.electrode, probe.sitting].append(probe)

    def measures(record: TrialRecord) -> dict[str, float]:
        own = pulses[record.electrode, record.sitting]
        after = bisect.bisect(own, record.start_s, key=lambda probe: probe.start_s)
        return own[min(after, len(own) - 1)].measures if own else {}

    return measures


def window_rows(run: Run) -> Iterator[Row]:
    for record, scored in _scored_records(run):
        for window in record.trial.slot.windows:
            spikes = len(window.spikes_in(record.spike_times_s))
            yield {
                **_identity(record.trial),
                "item": window.item,
                "from_s": window.start_s,
                "to_s": window.stop_s,
                "should_fire": window.should_fire,
                "spikes": spikes,
                "correct": obeys(spikes, window.should_fire),
                "scored": scored,
                "electrode": record.electrode,
            }


def findings_text(record: TrialRecord) -> str:
    return " ".join(finding.message for finding in record.findings)


def _spike_rows(run: Run) -> Iterator[Row]:
    for record, scored in _scored_records(run):
        for time_s in record.spike_times_s:
            in_window = any(window.spikes_in([time_s]) for window in record.trial.slot.windows)
            times_s = time_s, record.start_s + time_s
            values = *times_s, in_window, scored, record.rejected, record.electrode
            yield {**_identity(record.trial), **dict(zip(_SPIKE_KEYS, values, strict=True))}


def _set_rows(run: Run) -> Iterator[Row]:
    for records in _sets_of(run):
        identity, scored = _identity(records[0].trial), not flaw(records)
        yield {
            **{key: identity[key] for key in _SET_KEYS},
            "trials": len(records),
            "rejected_trials": sum(record.rejected for record in records),
            "scored": scored,
            "correct": is_right(*records) if scored else None,
            # Cells that share a set all have a part in it.
            "electrode": records[0].electrode if len(run.decoders) == len(run.cells) else None,
        }


_TABLES: dict[str, Callable[[Run], Iterator[Row]]] = {
    "trials": trial_rows,
    "sets": _set_rows,
    "windows": window_rows,
    "spikes": _spike_rows,
    "runs": run_rows,
    "notes": note_rows,
}
# These may well be empty, with no row to take their titles from.
_TITLES = {"spikes": (*_TRIAL_KEYS, *_SPIKE_KEYS), "notes": NOTE_KEYS}


@checked
def export_csv(
    run: Runs, path: str | Path, *, table: str = "trials", decimal_comma: bool = False
) -> None:
    """Write one table of a run, or of many, to a new CSV file.

    Parameters
    ----------
    run
        Run folders, folders of them, or `Run` objects. A dict of them adds a column `group`.
    path : str or Path
    table
        A row for each of the "trials", "sets", "windows", "spikes", "runs" or "notes".
    decimal_comma : bool
        Write 1,5 and separate with semicolons, as Excel expects in much of Europe.

    Examples
    --------
    >>> bioiface.export_csv("days/2026-03-14", "trials.csv")
    """
    make_rows, named, path = _rows_of(table), _named(run), Path(path)
    if path.suffix.lower() in (".xlsx", ".xls", ".nwb"):
        raise InputError(f"{path}: the table is CSV, which Excel opens. End the name in .csv.")
    names, fullest = max(named, key=lambda pair: len(pair[1].trials))
    require_exportable(fullest, path)
    rows = (names | row for names, each in named for row in make_rows(each))
    first = next(rows, None)
    if first is None and table.lower() not in _TITLES:
        raise InputError(
            f"{fullest.path}: its trials have no scoring windows. Choose another table."
        )
    titles = list(first or (*names, *_TITLES[table.lower()]))
    body = (row.values() for row in itertools.chain([first] if first else [], rows))
    write_atomically(path, _as_csv(itertools.chain([titles], body), decimal_comma))


@checked
def to_dataframe(runs: Runs, table: str = "trials") -> "pandas.DataFrame":
    """The rows of `export_csv` as a DataFrame, for one run or many.

    Parameters
    ----------
    runs
        Run folders, folders of them, or `Run` objects. A dict of them adds a column `group`.
    table
        "trials", "sets", "windows", "spikes", "runs" or "notes".

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> bioiface.to_dataframe("cells", "spikes").groupby(["run", "patch"]).size()
    """
    import pandas

    make_rows, named = _rows_of(table), _named(runs)
    frame = pandas.DataFrame(names | row for names, run in named for row in make_rows(run))
    if frame.empty:
        frame = pandas.DataFrame(columns=[*named[0][0], *_TITLES.get(table.lower(), _TRIAL_KEYS)])
    # A column that holds only None would otherwise not be numeric.
    return frame.astype(
        dict.fromkeys(frame.columns[frame.isna().all()] if len(frame) else (), float)
    )


def _named(runs: Runs) -> list[tuple[Row, Run]]:
    """Each run, with the columns that name it."""
    groups = runs if isinstance(runs, Mapping) else {"": runs}
    listed = [(group, load_run(run)) for group, some in groups.items() for run in listed_runs(some)]
    if not listed:
        raise InputError("no run was given. Give one run folder or more.")
    names = run_names([run for _, run in listed])
    return [
        ({"group": group, "run": name} if groups is runs else {"run": name}, run)
        for name, (group, run) in zip(names, listed, strict=True)
    ]


def _rows_of(table: str) -> Callable[[Run], Iterator[Row]]:
    if table.lower() not in _TABLES:
        raise InputError(f"there is no table {table!r}. Choose one of {', '.join(_TABLES)}.")
    return _TABLES[table.lower()]


def require_exportable(run: Run, path: Path) -> None:
    require_name(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a new file.")
    refuse_existing(path)
    if not run.trials:
        raise InputError(f"{run.path}: holds no trial, so there is nothing to export.")


def _as_csv(lines: Iterable[Iterable[Value]], decimal_comma: bool) -> bytes:
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=";" if decimal_comma else ",")
    writer.writerows([_cell(value, decimal_comma) for value in line] for line in lines)
    text = buffer.getvalue()
    # Excel needs the mark to read accents; older R takes it for part of the first title.
    return (b"" if text.isascii() else codecs.BOM_UTF8) + text.encode(errors="replace")


def _cell(value: Value, decimal_comma: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(_FORMULA_MARKS) else value
    if isinstance(value, int):
        return str(int(value))
    return f"{round(value, 6):.12g}".replace(".", "," if decimal_comma else ".")


def _identity(trial: Trial) -> Row:
    values = trial.number, trial.set, trial.repeat, trial.item, trial.patch, trial.scale_pa
    return dict(zip(_TRIAL_KEYS, (*values, trial.control), strict=True))


def _scored_records(run: Run) -> Iterator[tuple[TrialRecord, bool]]:
    scored = {r.file for records in _sets_of(run) if not flaw(records) for r in records}
    return ((record, record.file in scored) for record in run.trials)


def _sets_of(run: Run) -> Iterator[list[TrialRecord]]:
    return (records for decoder in run.decoders for records in started_sets(decoder).values())
