"""Opens the runs of a study, names them and their groups, and refuses those that do not pool."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bioiface.base.errors import InputError
from bioiface.base.files import natural_order, require_name
from bioiface.base.settings import differences
from bioiface.store.run import HEADER_FILE, JOURNAL_FILE, Run, load_run

log = logging.getLogger(__name__)

MAX_RUNS = 2000
MAX_GROUPS = 12
_MAX_FOLDERS = 20_000
OneRun = str | os.PathLike[str] | Run
Runs = OneRun | Iterable[OneRun] | Mapping[str, OneRun | Iterable[OneRun]]

# Settings that choose which sets are played, and leave the meaning of a set alone.
_FREE = ("seed", "notes", "repeats", "scales_pa", "frozen", "auto")
# Settings that a study may compare between groups, and may not mix within one.
_COMPARABLE = ("targets", "floor_pa")


@dataclass(frozen=True)
class Member:
    name: str
    group: str
    run: Run


def open_members(runs: Runs) -> list[Member]:
    """A mapping names the groups. Runs with no name for theirs are "living" or "model"."""
    given = runs if isinstance(runs, Mapping) else {"": runs}
    listed = [(str(group), run) for group, some in given.items() for run in listed_runs(some)]
    if empty := [group for group in map(str, given) if group not in dict(listed)]:
        where = f" in group {empty[0]!r}" if empty[0] else ""
        raise InputError(f"no run was given{where}. Give one run folder or more.")
    if not listed or len(listed) > MAX_RUNS or len(given) > MAX_GROUPS:
        raise InputError(
            f"{len(listed):,} runs in {len(given)} groups were given. Give from 1 to "
            f"{MAX_RUNS:,} runs, in at most {MAX_GROUPS} groups."
        )
    listed = [(group, decoder) for group, run in listed for decoder in load_run(run).decoders]
    opened = [load_run(run) for _, run in listed]
    members = [
        Member(name, group or run.header.cell, run)
        for name, (group, _), run in zip(run_names(opened), listed, opened, strict=True)
    ]
    _refuse_copies(members)
    _refuse_other_experiments(members)
    return members


def listed_runs(runs: Any) -> Iterator[Path | Run]:
    """Each run that is given, and each that lies at any depth in a folder that is."""
    for run in [runs] if isinstance(runs, str | os.PathLike | Run) else runs:
        if isinstance(run, Run):
            yield run
        else:
            require_name(Path(run))
            yield from list(_runs_within(Path(run), set())) or [Path(run)]


def _runs_within(folder: Path, seen: set[Path]) -> Iterator[Path]:
    # A run that has lost its header is still named, by the error that opening it gives.
    try:
        if any((folder / name).exists() for name in (HEADER_FILE, JOURNAL_FILE)):
            yield folder
            return
        if not folder.is_dir() or folder.resolve() in seen:
            return
        seen.add(folder.resolve())
        inner = [entry.name for entry in os.scandir(folder) if entry.is_dir()]
    except OSError as error:
        raise InputError(f"{folder}: cannot be searched for runs: {error.strerror}.") from None
    if len(seen) > _MAX_FOLDERS:
        raise InputError(f"over {_MAX_FOLDERS:,} folders were searched. Give one nearer the runs.")
    for name in sorted(inner, key=natural_order):
        if not name.startswith("."):
            yield from _runs_within(folder / name, seen)


def run_names(runs: list[Run]) -> list[str]:
    """Each folder's name, with as many of its parents as tell it from the others."""
    parts = [Path(os.path.abspath(run.path)).parts for run in runs]  # noqa: PTH100
    depths = range(1, max(map(len, parts)) + 1)
    ends = Counter(path[-depth:] for path in set(parts) for depth in depths[: len(path)])
    return [
        Path(*next((path[-d:] for d in depths if ends[path[-d:]] == 1), path)).as_posix()
        + (f", cell {run.electrode}" if run.electrode else "")
        for path, run in zip(parts, runs, strict=True)
    ]


def _refuse_copies(members: list[Member]) -> None:
    folders: dict[tuple[Path, int | None], Run] = {}
    by_first_sweep: dict[Any, list[Run]] = defaultdict(list)
    for run in (member.run for member in members):
        if (folder := (run.path.resolve(), run.electrode)) in folders:
            raise InputError(f"{run.path}: is given twice, and a cell counts once. Give it once.")
        folders[folder] = run
        alike = by_first_sweep[next(_sweeps(run), None)]
        for other in alike if run.attempts else ():
            if all(a == b for a, b in zip(_sweeps(run), _sweeps(other), strict=False)):
                _judge_twins(run, other)
        alike.append(run)


def _sweeps(run: Run) -> Iterator[Any]:
    return ((r.trial, r.spike_times_s, r.rest_mv, r.min_vm_mv) for r in run.attempts)


def _judge_twins(run: Run, other: Run) -> None:
    if run.path == other.path:
        return  # two model cells of one rig, with no noise
    if run.header == other.header or run.header.cell == other.header.cell == "living":
        raise InputError(
            f"{run.path}: holds the same sweeps as {other.path}, so one is a copy of the other. "
            "A cell counts once: leave one of them out."
        )
    if run.header.rig == other.header.rig:
        log.warning(
            "%s repeats %s spike for spike, yet counts as a cell of its own: the intervals are "
            "too narrow. Run it with another --seed or rig.",
            run.path,
            other.path,
        )


def _refuse_other_experiments(members: list[Member]) -> None:
    firsts: dict[str, Member] = {}
    for member in members:
        peer = firsts.setdefault(member.group, member)
        for other, is_peer in ((members[0], False), (peer, True)):
            if difference := _difference(member.run, other.run, is_peer):
                fix = ", or compare them with --group NAME=RUN" if is_peer else ""
                raise InputError(
                    f"{member.run.path}: cannot be pooled with {other.run.path}: "
                    f"{difference}. Score them apart{fix}."
                )


def stimuli_differ(members: list[Member]) -> str:
    """A setting that differs between groups, if any does."""
    found = (_difference(member.run, members[0].run, True) for member in members)
    return next(filter(None, found), "")


def _difference(run: Run, other: Run, is_peer: bool) -> str:
    """The first setting that keeps two runs from one group or, unless peers, from one study."""
    scoring = run.protocol.scoring
    free = _FREE + scoring.free_keys + (() if is_peer else _COMPARABLE + scoring.comparable_keys)
    ours, theirs = (each.protocol.model_dump(mode="json") for each in (run, other))
    for key, *values in differences(ours, theirs, free):
        here, there = ("not set" if value is None else str(value).lower() for value in values)
        return f"{key} is {here} in one and {there} in the other"
    return ""
