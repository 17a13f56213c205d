"""Writes a run folder. A sweep reaches the disk whole before the journal names it."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from filelock import FileLock

from bioiface.base.arrays import Floats
from bioiface.base.errors import BioifaceError
from bioiface.base.files import write_atomically, write_error
from bioiface.ephys.sweep import Sweep
from bioiface.store.folder import HeldFolder, packed, write_arrays, write_packed
from bioiface.store.records import (
    Decision,
    Ending,
    Entry,
    Header,
    ProbeRecord,
    Remark,
    SweepRecord,
    TrialRecord,
    append_line,
    as_line,
    checksum,
    mend_last_line,
    read_lines,
)
from bioiface.store.run import (
    DESIGNS_FILE,
    ENTRY,
    JOURNAL_FILE,
    NOTES_FILE,
    REMARK,
    RUN_FOLDER,
    SPARE_FILE,
    SPARE_NOTES_FILE,
    Run,
    design_name,
)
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
    protocol = plan.protocol.model_dump(mode="json")
    return Header(
        protocol, rig, cell, rate_hz, last.number, last.set, started_at, outline_of(plan.protocol)
    )


@contextlib.contextmanager
def writing_run(
    path: Path, plan: Plan, header: Header | None, sync: bool = True
) -> Iterator["RunWriter"]:
    """Start a run with `header`, or go on with the one there. The way it ends is recorded.

    With `sync`, each entry waits for the disk, and so survives a power cut as well as a kill.
    """
    with RUN_FOLDER.writing(path, header) as folder:
        if not (path / DESIGNS_FILE).exists():
            write_designs(path, plan)
        for journal in (JOURNAL_FILE, SPARE_FILE):
            mend_last_line(path / journal)
        writer = RunWriter(folder, Run(path), sync)
        if not (path / SPARE_FILE).exists():
            write_spare(path, writer.before.header, read_lines(path / JOURNAL_FILE))
        try:
            yield writer
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt)
            # A full disk cannot take this line either; the first error is the one to show.
            with contextlib.suppress(BioifaceError):
                for journal in (JOURNAL_FILE, SPARE_FILE):
                    mend_last_line(folder.file(journal))
                writer.note(Ending("interrupted" if stopped else "failed", str(error)))
            raise
        writer.note(writer.ending)


def write_designs(folder: Path, plan: Plan) -> None:
    plan.protocol.keep_files(folder)
    plan.design_all()
    designs = {design_name(key): plan.designs[key] for key in plan.design_keys}
    write_arrays(folder / DESIGNS_FILE, designs)


def write_spare(folder: Path, header: Header, journal: Iterable[bytes]) -> None:
    """A second copy of the header and the journal. Only `recover` reads it."""
    lines = [RUN_FOLDER.header.dump_json(header), *journal]
    write_atomically(folder / SPARE_FILE, b"".join(map(as_line, lines)))


@contextlib.contextmanager
def holding_notes(folder: Path) -> Iterator[None]:
    try:
        with FileLock(folder / ".notes.lock", timeout=10):
            yield
    except OSError as error:
        raise write_error(folder / NOTES_FILE, error) from error


def add_remark(folder: Path, remark: Remark) -> None:
    """Append to a run's notes and their spare, from any process, during the run or after it."""
    notes, spare = folder / NOTES_FILE, folder / SPARE_NOTES_FILE
    with holding_notes(folder):
        mend_last_line(notes)
        append_line(notes, REMARK.dump_json(remark))
        # The remark is stored, so a spare that cannot take it is no reason to fail.
        with contextlib.suppress(BioifaceError):
            mend_last_line(spare)
            held = set(read_lines(spare))
            for line in read_lines(notes):
                if line not in held:
                    append_line(spare, line)


def _content(entry: Entry) -> bytes:
    # A test pulse is known by its time: releases differ in what they measure on it.
    is_pulse = isinstance(entry, ProbeRecord) and entry.purpose == "health"
    measured = {"measures"} if is_pulse else set()
    return ENTRY.dump_json(entry, exclude={"file", "samples", "checksum", *measured})


def _pack(sweep: Sweep, others: Mapping[str, Floats | None]) -> tuple[str, bytes]:
    """A sweep's checksum, and its file."""
    traces = {"vm_mv": sweep.vm_mv, "current_pa": sweep.current_pa, **others}
    arrays = {name: np.asarray(t, np.float32) for name, t in traces.items() if t is not None}
    return checksum(arrays), packed(arrays)


class RunWriter:
    """`before` is the run as this writer found it. Each sweep is marked with `sitting`."""

    def __init__(self, folder: HeldFolder, before: Run, sync: bool) -> None:
        self.before = before
        self.ending = Ending("complete")
        self.sitting = 1
        self._folder, self._sync = folder, sync
        self._files = {record.file for record in (*before.attempts, *before.probes)}
        self._probes = len(before.probes)
        self._stored: dict[bytes, Entry] = {}
        self._packer = ThreadPoolExecutor(1)
        self._ahead: dict[Sweep, Future[tuple[str, bytes]]] = {}

    def skip_what_is_stored(self) -> None:
        """For a simulation that is played again from its start."""
        entries = (entry for entry in self.before.entries if not isinstance(entry, Ending))
        self._stored = {_content(entry): entry for entry in entries}
        self._probes = 0

    def pack_ahead(self, sweep: Sweep, monitor_pa: Floats | None = None, **others: Floats) -> None:
        """Compress the next sweep to be added on another core, while its record is made.

        That touches no file: all writing is done, in order, by the call that adds it.
        """
        others_too = {"monitor_pa": monitor_pa, **others}
        self._ahead = {sweep: self._packer.submit(_pack, sweep, others_too)}

    def add_trial(
        self, record: TrialRecord, sweep: Sweep, monitor_pa: Floats | None = None, **others: Floats
    ) -> TrialRecord:
        """`others` are further traces of the sweep, each with its unit in its name."""
        stem = f"trials/{record.trial.number:06d}"
        return self._add(stem, record, sweep, {"monitor_pa": monitor_pa, **others})

    def add_probe(
        self, record: ProbeRecord, sweep: Sweep, monitor_pa: Floats | None = None, **others: Floats
    ) -> ProbeRecord:
        self._probes += 1
        stem = f"probes/{self._probes:06d}"
        return self._add(stem, record, sweep, {"monitor_pa": monitor_pa, **others})

    def note(self, entry: Decision | Ending | TrialRecord) -> None:
        """A TrialRecord amends the one that names the same file."""
        if _content(entry) not in self._stored:
            self._commit(entry)

    def _add(
        self, stem: str, record: RecordT, sweep: Sweep, others: Mapping[str, Floats | None]
    ) -> RecordT:
        if self._stored and isinstance(stored := self._stored.get(_content(record)), type(record)):
            return stored
        ahead = self._ahead.pop(sweep, None)
        crc, content = ahead.result() if ahead else _pack(sweep, others)
        record = replace(
            record,
            file=self._new_file(stem if record.electrode == 1 else f"{stem}-e{record.electrode}"),
            samples=len(sweep.vm_mv),
            checksum=crc,
            sitting=self.sitting,
        )
        self._commit(record, content)
        return record

    def _new_file(self, stem: str) -> str:
        file, attempt = f"{stem}.npz", 1
        # A file that the journal does not name may still be the only record of a sweep.
        while file in self._files or (self._folder.path / file).exists():
            attempt += 1
            file = f"{stem}-{attempt}.npz"
        self._files.add(file)
        return file

    def _commit(self, entry: Entry, content: bytes | None = None) -> None:
        """The spare line goes first, so that no sweep is on the disk with nothing to explain it."""
        line = ENTRY.dump_json(entry)
        append_line(self._folder.file(SPARE_FILE), line, sync=False)
        if content is not None and isinstance(entry, SweepRecord):
            write_packed(self._folder.file(entry.file), content, self._sync)
        append_line(self._folder.file(JOURNAL_FILE), line, self._sync)
