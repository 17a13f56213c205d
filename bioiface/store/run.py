"""Reads a run folder, finished or not."""

from __future__ import annotations

import contextlib
import copy
import html
import logging
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

import bioiface
from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import require_name
from bioiface.base.inputs import checked
from bioiface.ephys.properties import CellProperties, cell_properties
from bioiface.ephys.quality import Finding
from bioiface.ephys.sweep import Sweep
from bioiface.store.folder import FolderKind, read_arrays
from bioiface.store.records import (
    DROPPED,
    FORMAT,
    FORMAT_VERSION,
    AmplifierState,
    Decision,
    Ending,
    Entry,
    Header,
    Note,
    ProbeRecord,
    Rejection,
    Remark,
    SweepRecord,
    TrialRecord,
    amplifier_state,
    checksum,
    read_lines,
)
from bioiface.tasks.loading import stored_protocol
from bioiface.tasks.plan import DesignKey, Plan
from bioiface.tasks.trial import Trial

if TYPE_CHECKING:
    import neo
    import pandas

log = logging.getLogger(__name__)

HEADER_FILE, JOURNAL_FILE, DESIGNS_FILE = "run.json", "journal.jsonl", "designs.npz"
SPARE_FILE, NOTES_FILE, SPARE_NOTES_FILE = "spare.jsonl", "notes.jsonl", "spare-notes.jsonl"
_RECOVER = "Mend the run with `bioiface recover`, or restore the file from a copy."
RUN_FOLDER = FolderKind("run", HEADER_FILE, TypeAdapter(Header), FORMAT, FORMAT_VERSION, _RECOVER)
ENTRY: TypeAdapter[Entry] = TypeAdapter(Annotated[Entry, Field(discriminator="entry")])
REMARK: TypeAdapter[Remark] = TypeAdapter(Annotated[Remark, Field(discriminator="entry")])
EntryT = TypeVar("EntryT")
_GIVE_A_RUN = "Give the folder that `run` or `clampex import` wrote."
_RIG_CHANGE = re.compile(r"amplifier\.(\w+) was \S+ and is now (-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


@checked
def load_run(path: str | Path | Run) -> Run:
    """Open a run folder. Its traces stay on disk until they are asked for.

    Parameters
    ----------
    path : str, Path or Run

    Returns
    -------
    Run

    Examples
    --------
    >>> run = bioiface.load_run("runs/pilot")
    >>> vm_mv = run.sweep(run.trials[0]).vm_mv
    """
    return path if isinstance(path, Run) else Run(path)


@checked
class Run:
    """A run folder as it stood when it was opened.

    Attributes
    ----------
    path, header, protocol
        The folder, what its run.json says, and the task that was played.
    electrode, whole
        For what `of_electrode` gave, its number and the run of all the cells.
    losses : list of str
        What damage to its journals has cost the run, as far as they can tell. Each is logged as
        a warning, unless `warn` is false.

    Examples
    --------
    >>> run = bioiface.Run("runs/pilot")
    >>> [len(record.spike_times_s) for record in run.trials if not record.rejected]
    """

    def __init__(self, path: str | Path, *, warn: bool = True) -> None:
        self.path = path = Path(path)
        require_name(path)
        if not (path / HEADER_FILE).is_file():
            raise InputError(f"{path}: {_why_not_a_run(path)}")
        header = self.header = RUN_FOLDER.read_header(path)
        self.protocol = stored_protocol(header.protocol, header.outline, path / HEADER_FILE)
        self.whole = self
        self.electrode: int | None = None
        self.losses: list[str] = []
        # Listed first, so that a sweep which a running writer adds meanwhile is not taken as lost.
        on_disk = sweep_files(path)
        self.entries = self._read(JOURNAL_FILE, ENTRY)
        spare = spare_remarks(path)  # first too, since a remark reaches it last
        self.remarks = self._read(NOTES_FILE, REMARK)
        if lacking := set(spare) - set(self.remarks):
            self.remarks = list(dict.fromkeys((*spare, *self.remarks)))
            self.losses.append(
                f"{NOTES_FILE} has lost {len(lacking):,} of the notes and rejections, which are "
                f"read from {SPARE_NOTES_FILE} until `bioiface recover` puts them back."
            )
        self.strays = sorted(on_disk - {record.file for record in self._of(SweepRecord)})
        if self.strays:
            self.losses.append(
                f"The journal does not name {_some(self.strays)}. What it lacks is left out until "
                "`bioiface recover` or --resume puts it back."
            )
        for loss in self.losses if warn else ():
            log.warning("%s: %s", path, loss)
        if header.format_version == 1:
            self._require_its_own_trials()

    def __repr__(self) -> str:
        return f"<Run {self.path}: {len(self.trials)} trials, {self.ending.status}>"

    def _repr_html_(self) -> str:
        facts = {
            "Run": self.path,
            "Task": self.protocol.labels.title,
            "Cell": f"{self.header.cell}, on a {self.header.rig.get('kind')} rig",
            "Started": f"{self.header.started_at:%Y-%m-%d %H:%M}",
            "Trials": f"{len(self.trials):,} of {self.header.planned_trials:,}",
            "Rejected": sum(record.rejected for record in self.trials),
            "Ended": f"{self.ending.status}. {self.ending.reason}",
        }
        rows = (f"<tr><th>{k}</th><td>{html.escape(str(v))}</td></tr>" for k, v in facts.items())
        return f"<table>{''.join(rows)}</table>"

    @cached_property
    def attempts(self) -> list[TrialRecord]:
        """Every attempt in play order, the rejected ones that were played again included."""
        # A later line about the same file amends the earlier one.
        records = {record.file: record for record in self._of(TrialRecord)}
        for file, rejection in self.rejections.items():
            finding = Finding("by_hand", f"Rejected by hand: {rejection.reason}", rejects=True)
            records[file] = replace(records[file], findings=(*records[file].findings, finding))
        return list(records.values())

    @cached_property
    def trials(self) -> list[TrialRecord]:
        """The last attempt at each trial, by trial number."""
        by_cell = self.protocol.decoders == "each"
        last = {(r.trial.number, r.electrode if by_cell else 0): r for r in self.attempts}
        return [last[key] for key in sorted(last)]

    @cached_property
    def cells(self) -> list[Run]:
        """Each electrode's part of the run, as a run of one cell."""
        numbers = range(1, len(self.header.electrodes) + 1)
        return [self._part_of(number) for number in numbers] or [self]

    @property
    def decoders(self) -> list[Run]:
        """What is scored by itself: each cell, or all as one where they shared the patches."""
        return self.cells if self.protocol.decoders == "each" else [self]

    def decoder_of(self, electrode: int) -> Run:
        return self.decoders[min(electrode, len(self.decoders)) - 1]

    @checked
    def of_electrode(self, electrode: int) -> Run:
        """One cell's part of the run. Electrodes count from 1."""
        if not 1 <= electrode <= (count := len(self.whole.cells)):
            raise InputError(f"{self.path}: has no electrode {electrode}. Give from 1 to {count}.")
        return self.whole.cells[electrode - 1]

    @cached_property
    def probes(self) -> list[ProbeRecord]:
        return self._of(ProbeRecord)

    @cached_property
    def decisions(self) -> list[Decision]:
        return self._of(Decision)

    @cached_property
    def notes(self) -> list[Note]:
        """What the experimenter noted, in the order of time."""
        notes = (remark for remark in self.remarks if isinstance(remark, Note))
        return sorted(notes, key=lambda note: note.at_s)

    @cached_property
    def rejections(self) -> dict[str, Rejection]:
        """The rejections by hand that stand, by their sweep's file."""
        files = {record.file for record in self._of(TrialRecord)}
        last = {remark.file: remark for remark in self.remarks if isinstance(remark, Rejection)}
        return {file: remark for file, remark in last.items() if file in files and not remark.undo}

    def last_attempts(
        self, numbers: Sequence[int], electrode: int | None = None
    ) -> list[TrialRecord]:
        """The records of some trials, at one electrode or all. A missing trial is refused."""
        own = [record for record in self.trials if electrode in (None, record.electrode)]
        stored, wanted = {record.trial.number for record in own}, set(numbers)
        if not wanted or wanted - stored:
            missing = f"trial {min(wanted - stored)}" if wanted else "trial among those given"
            at = "" if electrode is None or own else f" at electrode {electrode}"
            has = f"Its trials go from {min(stored)} to {max(stored)}." if own else "It has none."
            raise InputError(f"{self.path}: holds no {missing}{at}. {has}")
        return [record for record in own if record.trial.number in wanted]

    def without_rejections(self) -> Run:
        """The run as it would stand if nothing had been rejected by hand."""
        run = self._copy()
        run.remarks = list(self.notes)
        return run

    def cell_properties(self) -> tuple[CellProperties, dict[str, str]]:
        """What the steps among the good trials show, and the reason for each value that is None."""
        good, rate_hz = (r for r in self.trials if not r.rejected), self.header.rate_hz
        return cell_properties(
            (self.sweep(r), np.rint(np.multiply(r.spike_times_s, rate_hz)).astype(int))
            for r in good
        )

    @property
    def ending(self) -> Ending:
        if self.entries and isinstance(self.entries[-1], Ending):
            return self.entries[-1]
        return Ending("interrupted", "The run is still going, or was cut off with no warning.")

    @cached_property
    def plan(self) -> Plan:
        """The plan, with the very targets that were played."""
        path, keys = self.path / DESIGNS_FILE, Plan(self.protocol).design_keys
        if not (path.exists() or self.entries):
            return Plan(self.protocol)  # it was cut off before its first sweep
        try:
            stored = read_arrays(path)
            return Plan(self.protocol, {key: stored[design_name(key)] for key in keys})
        except (InputError, KeyError):
            raise InputError(f"{path}: is missing or damaged. {_RECOVER}") from None

    @checked
    def sweep(self, record: SweepRecord | Trial | int) -> Sweep:
        """Vm and the current that was sent, for a record or a trial's number."""
        traces = self.traces(record)
        return Sweep(traces["vm_mv"], self.header.rate_hz, traces["current_pa"])

    @checked
    def monitor_pa(self, record: SweepRecord | Trial | int) -> Floats | None:
        """The current that the amplifier measured, where it was recorded."""
        return self.traces(record).get("monitor_pa")

    def traces(self, record: SweepRecord | Trial | int) -> dict[str, Floats]:
        """Every trace of a sweep by its name, checked against the journal."""
        record = self._record(record)
        path = self.path / record.file
        if Path(record.file).anchor or ".." in Path(record.file).parts:
            raise InputError(f"{path}: lies outside the run folder. Restore the run from a copy.")
        if not path.exists():
            raise InputError(f"{path}: the file is missing. Restore it from a copy.")
        if not is_sweep_of(record, traces := read_arrays(path)):
            raise InputError(f"{path}: is not the sweep that was stored there. {_RECOVER}")
        return traces

    def amplifier(self, record: SweepRecord | Trial | int) -> AmplifierState:
        """The amplifier's state during a sweep, as far as it is known. A model cell has none."""
        record = self._record(record)
        return record.amplifier or self._states_by_rig_file.get(record.file, {})

    @checked
    def to_neo(self, lazy: bool = False) -> neo.Block:
        """One Segment a trial. With `lazy`, each signal is read by its `load()`."""
        from bioiface.store.neo_block import to_block

        about = {"task": self.protocol.task, "seed": self.protocol.seed}
        about["status"] = self.ending.status
        trials = [replace(record, amplifier=self.amplifier(record)) for record in self.trials]
        return to_block(self.path, self.header, about, trials, self.traces, lazy)

    @checked
    def to_dataframe(self, table: str = "trials") -> pandas.DataFrame:
        """A row for each of the "trials", "sets", "windows" or "spikes", as `export_csv` has."""
        # By way of the package, since tables are made in a layer above this one.
        return bioiface.to_dataframe(self, table)

    @cached_property
    def _states_by_rig_file(self) -> dict[str, AmplifierState]:
        """Version 1 kept the first rig file, and in words how each later sitting's differed."""
        state = first = amplifier_state(self.header.rig)
        states = {}
        for entry in self.entries:
            if isinstance(entry, Ending):
                state = first
            elif isinstance(entry, Decision) and entry.action == "resume":
                state = first | {key: float(new) for key, new in _RIG_CHANGE.findall(entry.reason)}
            elif isinstance(entry, SweepRecord):
                states[entry.file] = state
        return states

    def _record(self, record: SweepRecord | Trial | int) -> SweepRecord:
        if isinstance(record, SweepRecord):
            return record
        record = record.number if isinstance(record, Trial) else record
        if isinstance(record, numbers.Integral) and not isinstance(record, bool):
            if len(self.decoders) > 1:
                raise InputError(
                    f"{self.path}: each of its {len(self.cells)} cells has a trial {record}. "
                    "Choose one with `of_electrode`, or with --electrode."
                )
            for stored in self.trials:
                if stored.trial.number == record:
                    return stored
        raise InputError(
            f"{self.path}: holds no trial {record!r}. Give one of `trials`, `attempts` or "
            "`probes`, or the number of a stored trial, counted from 1."
        )

    def _read(self, file: str, kind: TypeAdapter[EntryT]) -> list[EntryT]:
        damaged: list[int] = []
        try:
            entries = [kind.validate_json(line) for line in read_lines(self.path / file, damaged)]
        except ValidationError:
            raise InputError(
                f"{self.path / file}: holds an entry that this version does not know. "
                "Upgrade bioiface, or restore the file from a copy."
            ) from None
        if damaged:
            self.losses.append(f"{file} is damaged at line {_some(damaged)}. {_RECOVER}")
        return entries

    def _require_its_own_trials(self) -> None:
        """A header of version 1 has no checksum, so it is held against the journal."""
        plan, is_fixed = Plan(self.protocol), not self.protocol.closed_loop

        def is_planned(trial: Trial) -> bool:
            slots = plan.slots[trial.condition] if trial.condition < len(plan.slots) else []
            is_same = trial.slot in slots and trial.timeline == plan.timeline
            has_scale = self.protocol.adaptive or trial.scale_pa in plan.scales_pa
            return len(slots) == trial.set_size and has_scale and (is_same or not is_fixed)

        trials = (record.trial for record in self.attempts)
        if plan.trial_count != self.header.planned_trials or not all(map(is_planned, trials)):
            raise InputError(
                f"{self.path / HEADER_FILE}: its protocol is not the one that the run's trials "
                f"were played by, so it was changed. {_RECOVER}"
            )

    def _copy(self) -> Run:
        """One that works everything out afresh from its entries and remarks."""
        run = copy.copy(self)
        for name, kept in vars(Run).items():
            if isinstance(kept, cached_property):
                vars(run).pop(name, None)
        return run

    def _part_of(self, electrode: int) -> Run:
        part = self._copy()
        part.electrode = electrode
        part.header = replace(self.header, rig=self.header.electrodes[electrode - 1], electrodes=())
        part.entries = [
            e for e in self.entries if isinstance(e, Ending) or e.electrode == electrode
        ]
        last = next((e for e in reversed(part.entries) if not isinstance(e, Ending)), None)
        if isinstance(last, Decision) and last.action == DROPPED:
            part.entries.append(Ending("failed", last.reason))
        return part

    def _of(self, kind: type[EntryT]) -> list[EntryT]:
        return [entry for entry in self.entries if isinstance(entry, kind)]


def sweep_files(folder: Path) -> set[str]:
    """The files of sweeps in a run folder, as the journal would name them."""
    found = (path for kind in ("trials", "probes") for path in folder.glob(f"{kind}/[0-9]*.npz"))
    return {f"{path.parent.name}/{path.name}" for path in found}


def spare_remarks(folder: Path) -> list[Remark]:
    """What can be read of the second copy of the notes. Damage to that alone costs nothing."""
    with contextlib.suppress(InputError, ValidationError):
        return list(map(REMARK.validate_json, read_lines(folder / SPARE_NOTES_FILE)))
    return []


def is_sweep_of(record: SweepRecord, traces: Mapping[str, Floats]) -> bool:
    if any(np.shape(traces.get(name, ())) != (record.samples,) for name in ("vm_mv", "current_pa")):
        return False
    if record.checksum:
        return record.checksum == checksum(traces)
    # Version 1 kept no checksum, but the lowest Vm tells most trials apart.
    if not isinstance(record, TrialRecord) or record.min_vm_mv is None:
        return True
    lowest_mv = traces["vm_mv"].min(where=np.isfinite(traces["vm_mv"]), initial=np.inf)
    return math.isclose(lowest_mv, record.min_vm_mv, rel_tol=1e-6, abs_tol=1e-6)


def _some(names: Sequence[object]) -> str:
    listed = ", ".join(map(str, names[:3]))
    return f"{listed} and {len(names) - 3:,} more" if len(names) > 3 else listed


def design_name(key: DesignKey) -> str:
    condition, repeat = key
    return f"condition-{condition}-{'repeat' if repeat > 0 else 'calibration'}-{abs(repeat)}"


def _why_not_a_run(path: Path) -> str:
    """What a path is, when it was given as a run and is none, and the fix."""
    if not path.exists():
        return f"no such run. {_GIVE_A_RUN}"
    if home := next((above for above in path.parents[:2] if (above / HEADER_FILE).is_file()), None):
        return f"this is part of a run. Give the run's folder: {home}"
    if path.is_file():
        return (
            f"this is a file, not a run folder. {_GIVE_A_RUN} "
            "A recording by itself is read by `bioiface spikes`."
        )
    if (path / "sweep.json").is_file():
        return (
            f"this is a scan folder, not a run. Its scores are in {path / 'report.html'}. To "
            "print them or to finish it, repeat the scan's command with this folder as --out, and "
            "--resume."
        )
    if (path / "manifest.json").is_file():
        return (
            "these are stimulus files, not a run. Record them, then make a run with "
            "`bioiface clampex import`."
        )
    if (path / SPARE_FILE).is_file() or (path / JOURNAL_FILE).is_file():
        return f"this run has lost its {HEADER_FILE}. {_RECOVER}"
    if inside := min(path.glob("*/run.json"), default=None):
        return f"this is a folder of runs. Give one of them, such as {inside.parent}"
    return f"not a run folder: it holds no run.json. {_GIVE_A_RUN}"
