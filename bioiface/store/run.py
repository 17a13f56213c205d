"""Reads a run folder, finished or not."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.sweep import Sweep
from bioiface.store.array_files import read_arrays
from bioiface.store.headers import read_header
from bioiface.store.journal import read_lines
from bioiface.store.not_a_run import why_not_a_run
from bioiface.store.records import (
    FORMAT,
    FORMAT_VERSION,
    Decision,
    Ending,
    Entry,
    Header,
    ProbeRecord,
    TrialRecord,
)
from bioiface.tasks.loading import parse_protocol
from bioiface.tasks.plan import DesignKey, Plan
from bioiface.tasks.task import Task

if TYPE_CHECKING:
    import neo

HEADER_FILE, JOURNAL_FILE, DESIGNS_FILE = "run.json", "journal.jsonl", "designs.npz"
HEADER = TypeAdapter(Header)
ENTRY: TypeAdapter[Entry] = TypeAdapter(Annotated[Entry, Field(discriminator="entry")])
EntryT = TypeVar("EntryT", bound=Entry)


def load_run(path: str | Path | Run) -> Run:
    """Open a run folder. Its traces stay on disk until they are asked for."""
    return path if isinstance(path, Run) else Run(Path(path))


class Run:
    """A run folder as it stood when it was opened."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header = _read_header(path)
        self.protocol: Task = parse_protocol(self.header.protocol, path / HEADER_FILE)
        try:
            self.entries = [ENTRY.validate_json(line) for line in read_lines(path / JOURNAL_FILE)]
        except ValidationError:
            raise InputError(
                f"{path / JOURNAL_FILE}: holds an entry that this version does not know. "
                "Upgrade bioiface, or restore the file from a copy."
            ) from None

    def __repr__(self) -> str:
        return f"<Run {self.path}: {len(self.trials)} trials, {self.ending.status}>"

    @cached_property
    def attempts(self) -> list[TrialRecord]:
        """Every attempt in play order, the rejected ones that were played again included."""
        # A later line about the same file amends the earlier one.
        return list({record.file: record for record in self._of(TrialRecord)}.values())

    @cached_property
    def trials(self) -> list[TrialRecord]:
        """The last attempt at each trial, by trial number."""
        last = {record.trial.number: record for record in self.attempts}
        return [last[number] for number in sorted(last)]

    @cached_property
    def probes(self) -> list[ProbeRecord]:
        return self._of(ProbeRecord)

    @cached_property
    def decisions(self) -> list[Decision]:
        return self._of(Decision)

    @property
    def ending(self) -> Ending:
        if self.entries and isinstance(self.entries[-1], Ending):
            return self.entries[-1]
        return Ending("interrupted", "The run is still going, or was cut off with no warning.")

    @cached_property
    def plan(self) -> Plan:
        """The plan, with the very targets that were played."""
        path = self.path / DESIGNS_FILE
        stored = read_arrays(path) if path.exists() else {}
        keys = Plan(self.protocol).design_keys
        names = {key: design_name(key) for key in keys if design_name(key) in stored}
        return Plan(self.protocol, {key: stored[name] for key, name in names.items()})

    def sweep(self, record: TrialRecord | ProbeRecord) -> Sweep:
        """Vm, and the current that was sent."""
        arrays = self._arrays(record)
        return Sweep(arrays["vm_mv"], self.header.rate_hz, arrays["current_pa"])

    def monitor_pa(self, record: TrialRecord | ProbeRecord) -> Floats | None:
        """The current that the amplifier measured, where it was recorded."""
        return self._arrays(record).get("monitor_pa")

    def to_neo(self, lazy: bool = False) -> neo.Block:
        """One Segment a trial. With `lazy`, each signal is read by its `load()`."""
        from bioiface.exports.neo_block import to_block

        return to_block(self, lazy)

    def _arrays(self, record: TrialRecord | ProbeRecord) -> dict[str, Floats]:
        path = self.path / record.file
        if Path(record.file).anchor or ".." in Path(record.file).parts:
            raise InputError(f"{path}: lies outside the run folder. Restore the run from a copy.")
        arrays = read_arrays(path)
        if any(len(arrays.get(name, ())) != record.samples for name in ("vm_mv", "current_pa")):
            raise InputError(f"{path}: is not the sweep that was stored. Restore it from a copy.")
        return arrays

    def _of(self, kind: type[EntryT]) -> list[EntryT]:
        return [entry for entry in self.entries if isinstance(entry, kind)]


def design_name(key: DesignKey) -> str:
    condition, repeat = key
    return f"condition-{condition}-{'repeat' if repeat > 0 else 'calibration'}-{abs(repeat)}"


def _read_header(folder: Path) -> Header:
    path = folder / HEADER_FILE
    if not path.is_file():
        raise InputError(f"{folder}: {why_not_a_run(folder)}")
    return read_header(path, HEADER, FORMAT, FORMAT_VERSION)
