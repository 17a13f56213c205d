"""Reads a run folder, finished or not."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.sweep import Sweep
from bioiface.store.folder import FolderKind, read_arrays
from bioiface.store.records import (
    FORMAT,
    FORMAT_VERSION,
    Decision,
    Ending,
    Entry,
    Header,
    ProbeRecord,
    TrialRecord,
    read_lines,
)
from bioiface.tasks.loading import stored_protocol
from bioiface.tasks.plan import DesignKey, Plan

if TYPE_CHECKING:
    import neo

HEADER_FILE, JOURNAL_FILE, DESIGNS_FILE = "run.json", "journal.jsonl", "designs.npz"
RUN_FOLDER = FolderKind("run", HEADER_FILE, TypeAdapter(Header), FORMAT, FORMAT_VERSION)
ENTRY: TypeAdapter[Entry] = TypeAdapter(Annotated[Entry, Field(discriminator="entry")])
EntryT = TypeVar("EntryT", bound=Entry)
_GIVE_A_RUN = "Give the folder that `run` or `clampex import` wrote."


def load_run(path: str | Path | Run) -> Run:
    """Open a run folder. Its traces stay on disk until they are asked for."""
    return path if isinstance(path, Run) else Run(Path(path))


class Run:
    """A run folder as it stood when it was opened."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not (path / HEADER_FILE).is_file():
            raise InputError(f"{path}: {_why_not_a_run(path)}")
        header = self.header = RUN_FOLDER.read_header(path)
        self.protocol = stored_protocol(header.protocol, header.outline, path / HEADER_FILE)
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
        from bioiface.store.neo_block import to_block

        about = {"task": self.protocol.task, "seed": self.protocol.seed}
        about["status"] = self.ending.status
        return to_block(self.path, self.header, about, self.trials, self.sweep, lazy)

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
    if inside := min(path.glob("*/run.json"), default=None):
        return f"this is a folder of runs. Give one of them, such as {inside.parent}"
    return f"not a run folder: it holds no run.json. {_GIVE_A_RUN}"
