"""Writes a run folder. A sweep reaches the disk whole before the journal names it."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import BioifaceError
from bioiface.ephys.sweep import Sweep
from bioiface.store.folder import write_arrays
from bioiface.store.records import (
    Decision,
    Ending,
    Entry,
    Header,
    ProbeRecord,
    TrialRecord,
    append_line,
    mend_last_line,
)
from bioiface.store.run import DESIGNS_FILE, ENTRY, JOURNAL_FILE, RUN_FOLDER, Run, design_name
from bioiface.tasks.loading import outline_of
from bioiface.tasks.plan import Plan

RecordT = TypeVar("RecordT", TrialRecord, ProbeRecord)


def header_for(
    plan: Plan,
    rig: dict[str, Any],
    cell: Literal["model", "living"],
    rate_hz: float,
    started_at: datetime,
) -> Header:
    last = plan.trials[-1]
    protocol, outline = plan.protocol.model_dump(mode="json"), outline_of(plan.protocol)
    return Header(protocol, rig, cell, rate_hz, last.number, last.set, started_at, outline)


@contextlib.contextmanager
def writing_run(path: Path, plan: Plan, header: Header | None) -> Iterator["RunWriter"]:
    """Start a run with `header`, or go on with the one there. The way it ends is recorded."""
    with RUN_FOLDER.writing(path, header):
        if not (path / DESIGNS_FILE).exists():
            plan.design_all()
            designs = {design_name(key): plan.designs[key] for key in plan.design_keys}
            write_arrays(path / DESIGNS_FILE, designs)
        mend_last_line(path / JOURNAL_FILE)
        writer = RunWriter(Run(path))
        try:
            yield writer
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt)
            # A full disk cannot take this line either; the first error is the one to show.
            with contextlib.suppress(BioifaceError):
                mend_last_line(path / JOURNAL_FILE)
                writer.note(Ending("interrupted" if stopped else "failed", str(error)))
            raise
        writer.note(writer.ending)


def _content(entry: Entry) -> bytes:
    return ENTRY.dump_json(entry, exclude={"file", "samples"})


class RunWriter:
    def __init__(self, before: Run) -> None:
        self.before = before
        self.ending = Ending("complete")
        self._files = {record.file for record in before.attempts}
        self._files |= {record.file for record in before.probes}
        self._probes = len(before.probes)
        self._stored: dict[bytes, Entry] = {}

    def skip_what_is_stored(self) -> None:
        """For a simulation that is played again from its start."""
        entries = (entry for entry in self.before.entries if not isinstance(entry, Ending))
        self._stored = {_content(entry): entry for entry in entries}
        self._probes = 0

    def add_trial(
        self, record: TrialRecord, sweep: Sweep, monitor_pa: Floats | None = None
    ) -> TrialRecord:
        return self._add(f"trials/{record.trial.number:06d}", record, sweep, monitor_pa)

    def add_probe(
        self, record: ProbeRecord, sweep: Sweep, monitor_pa: Floats | None = None
    ) -> ProbeRecord:
        self._probes += 1
        return self._add(f"probes/{self._probes:06d}", record, sweep, monitor_pa)

    def note(self, entry: Decision | Ending | TrialRecord) -> None:
        """A TrialRecord amends the one that names the same file."""
        if _content(entry) not in self._stored:
            self._append(entry)

    def _add(self, stem: str, record: RecordT, sweep: Sweep, monitor_pa: Floats | None) -> RecordT:
        if self._stored and isinstance(stored := self._stored.get(_content(record)), type(record)):
            return stored
        file, attempt, is_living = f"{stem}.npz", 1, self.before.header.cell == "living"
        # A file that the journal does not name may still be a cell's only record of a sweep.
        while file in self._files or (is_living and (self.before.path / file).exists()):
            attempt += 1
            file = f"{stem}-{attempt}.npz"
        traces = {"vm_mv": sweep.vm_mv, "current_pa": sweep.current_pa, "monitor_pa": monitor_pa}
        arrays = {name: np.asarray(t, np.float32) for name, t in traces.items() if t is not None}
        write_arrays(self.before.path / file, arrays)
        record = replace(record, file=file, samples=len(sweep.vm_mv))
        self._append(record)
        self._files.add(file)
        return record

    def _append(self, entry: Entry) -> None:
        append_line(self.before.path / JOURNAL_FILE, ENTRY.dump_json(entry))
