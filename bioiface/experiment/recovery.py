"""Mends a damaged run folder from what is left in it. Nothing is deleted or written over."""

import contextlib
import difflib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import patiently, refuse_archive, write_atomically, write_error
from bioiface.base.inputs import checked
from bioiface.base.settings import validate
from bioiface.ephys.quality import QualityLimits
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.cell import biased, measure_trial
from bioiface.store.folder import read_arrays
from bioiface.store.records import (
    FORMAT_VERSION,
    Decision,
    Ending,
    Entry,
    ProbeRecord,
    SweepRecord,
    TrialRecord,
    as_line,
    checksum,
    read_lines,
)
from bioiface.store.run import (
    DESIGNS_FILE,
    ENTRY,
    HEADER_FILE,
    JOURNAL_FILE,
    NOTES_FILE,
    REMARK,
    RUN_FOLDER,
    SPARE_FILE,
    SPARE_NOTES_FILE,
    Run,
    is_sweep_of,
    spare_remarks,
)
from bioiface.store.writer import holding_notes, write_designs, write_spare
from bioiface.tasks.plan import Plan

ASIDE = "set-aside"
# A stored current differs from the planned one by a DAC's rounding.
_ROUNDING_PA, _ROUNDING_SHARE = 3.0, 0.01


@checked
def recover(run: str | Path | Run) -> list[str]:
    """Check every file of a run, and put back what damage to one of them has cost.

    Lines that the journal or the notes lost and a changed run.json come from the run's spare
    copies. Sweeps under a wrong name get their own. What is replaced, or belongs nowhere, moves to
    set-aside/.

    Parameters
    ----------
    run : str, Path or Run

    Returns
    -------
    list of str
        What was mended, and what is lost for good. It is empty for a sound run.

    Examples
    --------
    >>> bioiface.recover("runs/pilot")  # doctest: +SKIP
    ['Put 4 lines back in journal.jsonl.']
    """
    folder = run.path if isinstance(run, Run) else Path(run)
    if not any((folder / name).is_file() for name in (HEADER_FILE, SPARE_FILE)):
        Run(folder)  # says what this is instead
    with RUN_FOLDER.writing(folder, None):
        done = [*_sort_sweeps(folder), *_restore_header(folder), *_restore_journal(folder)]
        done += _restore_notes(folder)
        done += _restore_designs(Run(folder, warn=False))
        done += _measure_strays(Run(folder, warn=False))
        mended = Run(folder, warn=False)
        for file in mended.strays:
            done.append(f"{file} fits no trial of this run. It is in {_set_aside(folder, file)}.")
        if not _is_text(folder / SPARE_FILE):
            _set_aside(folder, SPARE_FILE)
        write_spare(folder, mended.header, read_lines(folder / JOURNAL_FILE))
    mended = Run(folder, warn=False)
    lost = (r for r in (*mended.attempts, *mended.probes) if not _holds(folder, r))
    try:
        mended.protocol.build_network()  # reads the folder's copy of a matrix
    except InputError as error:
        done.append(str(error))
    return [*done, *mended.losses, *(f"{r.file} is lost. Restore it from a copy." for r in lost)]


def restore_lost_lines(folder: Path) -> list[str]:
    """The part of `recover` that a resume needs, which reads only the sweeps that were lost."""
    with RUN_FOLDER.writing(folder, None):
        refuse_archive(folder / JOURNAL_FILE)
        done = [*_restore_journal(folder), *_restore_notes(folder)]
        return [*done, *_measure_strays(Run(folder, warn=False))]


def _sort_sweeps(folder: Path) -> Iterator[str]:
    """Exchange each file that holds a sweep under a wrong name with the one in its place."""
    entries = [*_entries(folder / SPARE_FILE), *_entries(folder / JOURNAL_FILE)]
    records = {entry.file: entry for entry in entries if isinstance(entry, SweepRecord)}
    wanted = {r.checksum: r for r in records.values() if r.checksum and not _holds(folder, r)}
    for path in sorted(folder.rglob("[!.]*")) if wanted else ():
        own = records.get(path.relative_to(folder).as_posix())
        while path.is_file() and not (own and _holds(folder, own)):
            if not (record := wanted.pop(_checksum_of(path), None)):
                break
            home, between = folder / record.file, path.with_name(f"moving-{path.name}")
            _move(path, between)
            if home.exists():
                _move(home, path)
            _move(between, home)
            yield f"Moved {record.file} back from {path.relative_to(folder).as_posix()}."


def _restore_header(folder: Path) -> Iterator[str]:
    try:
        Run(folder, warn=False)
    except InputError as error:
        try:
            header = RUN_FOLDER.header.validate_json(next(read_lines(folder / SPARE_FILE), b""))
        except ValidationError:
            cause = str(error).replace(RUN_FOLDER.fix, "")
            raise InputError(f"{cause}It has no spare here: restore it from a copy.") from None
        with contextlib.suppress(InputError):
            if RUN_FOLDER.read_header(folder) == header:
                return
        if header.format_version > FORMAT_VERSION:
            raise
        if (folder / HEADER_FILE).exists():
            _set_aside(folder, HEADER_FILE)
        RUN_FOLDER.write_header(folder, header)
        yield f"Put {HEADER_FILE} back as it was written."


def _restore_journal(folder: Path) -> Iterator[str]:
    """Merge the spare lines into the journal, each in its place."""
    damaged: list[int] = []
    path = folder / JOURNAL_FILE
    ours = list(read_lines(path, damaged))
    spare = [line for line in read_lines(folder / SPARE_FILE) if _entry(line)]
    merged, held = [], set(ours)
    for change, *span in difflib.SequenceMatcher(None, spare, ours, autojunk=False).get_opcodes():
        for line in spare[span[0] : span[1]] if change != "equal" else ():
            entry = _entry(line)
            # A crash can come between a spare line and its sweep.
            is_real = not isinstance(entry, SweepRecord) or _holds(folder, entry)
            if isinstance(entry, Ending) or (line not in held and is_real):
                merged.append(line)
                held.add(line)
        merged += ours[span[2] : span[3]]
    if merged != ours or damaged:
        if damaged:
            _set_aside(folder, JOURNAL_FILE)
        write_atomically(path, b"".join(map(as_line, merged)))
        count = len(merged) - len(ours)
        yield f"Put {count:,} {'line' if count == 1 else 'lines'} back in {JOURNAL_FILE}."


def _restore_notes(folder: Path) -> Iterator[str]:
    """Give the notes and their spare each what the other holds."""
    with holding_notes(folder):
        damaged: list[int] = []
        kept = len(list(read_lines(folder / NOTES_FILE, damaged)))
        remarks = Run(folder, warn=False).remarks
        content = b"".join(as_line(REMARK.dump_json(remark)) for remark in remarks)
        if (count := len(remarks) - kept) > 0:
            if damaged:
                _set_aside(folder, NOTES_FILE)
            write_atomically(folder / NOTES_FILE, content)
            yield f"Put {count:,} {'line' if count == 1 else 'lines'} back in {NOTES_FILE}."
        if spare_remarks(folder) != remarks:
            if (folder / SPARE_NOTES_FILE).exists():
                _set_aside(folder, SPARE_NOTES_FILE)
            write_atomically(folder / SPARE_NOTES_FILE, content)


def _restore_designs(run: Run) -> Iterator[str]:
    """Draw the targets again, and keep them if they give the currents that were stored."""
    with contextlib.suppress(InputError):
        if run.plan:
            return
    plan = Plan(run.protocol)
    stored = {(r.trial.condition, r.trial.repeat): r for r in run.attempts if _holds(run.path, r)}
    try:
        is_same = all(_was_sent(plan, run, r, run.traces(r)["current_pa"]) for r in stored.values())
    except InputError:
        is_same = False
    if not is_same:
        yield f"{DESIGNS_FILE} is lost: this PC cannot make the same. Restore it from a copy."
        return
    if (run.path / DESIGNS_FILE).exists():
        _set_aside(run.path, DESIGNS_FILE)
    write_designs(run.path, plan)
    yield f"Made {DESIGNS_FILE} again. It gives the currents that were stored."


def _measure_strays(run: Run) -> Iterator[str]:
    """With no spare line, a sweep at a fixed scale is known by its name and its current."""
    if run.protocol.adaptive or run.protocol.closed_loop:
        return
    found = [record for file in run.strays if (record := _measured(run, file))]
    if not found:
        return
    reason = (
        f"The journal had lost {len(found):,} of the sweeps, which were measured again. Their "
        "times are estimates, their amplifier's state is the first rig file's, and a rejection by "
        "a later test pulse is not known."
    )
    found.sort(key=lambda record: record.start_s)
    # They go first, so that an attempt which the journal kept stays the one that is scored.
    added: list[Entry] = [*found, Decision(found[-1].start_s, "recover", reason)]
    lines = [*map(ENTRY.dump_json, added), *read_lines(run.path / JOURNAL_FILE)]
    write_atomically(run.path / JOURNAL_FILE, b"".join(map(as_line, lines)))
    yield reason


def _measured(run: Run, file: str) -> TrialRecord | ProbeRecord | None:
    path, rate_hz = run.path / file, run.header.rate_hz
    try:
        traces = read_arrays(path)
        sweep = Sweep(traces["vm_mv"], rate_hz, traces["current_pa"])
        start_s = max(0.0, path.stat().st_mtime - run.header.started_at.timestamp())
        start_s = max(0.0, start_s - sweep.duration_s)
        record: TrialRecord | ProbeRecord = ProbeRecord("health", start_s, {})
        if file.startswith("trials/"):
            trial = run.plan.trials[int(path.stem.partition("-")[0]) - 1]
            if run.header.rig.get("kind") == "simulated":
                start_s = (trial.number - 1) * run.plan.period_s
            limits = validate(QualityLimits, run.header.rig.get("quality", {}), run.path)
            record = measure_trial(trial, sweep, limits, start_s)
            if not _was_sent(run.plan, run, record, traces["current_pa"]):
                return None
    except (KeyError, IndexError, ValueError):
        return None
    if of_several := re.search(r"-e(\d)", path.stem):
        record = replace(record, electrode=int(of_several[1]))
    return replace(record, file=file, samples=len(sweep.vm_mv), checksum=checksum(traces))


def _was_sent(plan: Plan, run: Run, record: TrialRecord, sent_pa: Floats) -> bool:
    """Whether a stored current is the planned one, for as long as the cell had no say in it."""
    rate_hz = run.header.rate_hz
    planned_pa = biased(plan.current_pa(record.trial, rate_hz), record.bias_pa)
    ends = [len(planned_pa), len(sent_pa)]
    if plan.protocol.feedback == "chains":
        ends += [round(time_s * rate_hz) for time_s in record.trial.timeline.targets_s[:1]]
        ends += [round(handover.spike_s * rate_hz) for handover in record.handovers]
    planned_pa, sent_pa = planned_pa[: min(ends)], sent_pa[: min(ends)]
    slack_pa = _ROUNDING_PA + _ROUNDING_SHARE * np.abs(planned_pa).max(initial=0)
    return plan.protocol.feedback == "stream" or np.allclose(sent_pa, planned_pa, 0, slack_pa)


def _entry(line: bytes) -> Entry | None:
    try:
        return ENTRY.validate_json(line)
    except ValidationError:
        return None


def _entries(journal: Path) -> Iterator[Entry]:
    return filter(None, map(_entry, read_lines(journal)))


def _holds(folder: Path, record: SweepRecord) -> bool:
    if Path(record.file).parts[:-1] not in (("trials",), ("probes",)):
        return False
    try:
        return is_sweep_of(record, read_arrays(folder / record.file))
    except InputError:
        return False


def _checksum_of(path: Path) -> str:
    with contextlib.suppress(InputError):
        if "vm_mv" in (traces := read_arrays(path)):
            return checksum(traces)
    return ""


def _is_text(path: Path) -> bool:
    try:
        refuse_archive(path)
    except InputError:
        return False
    return True


def _set_aside(folder: Path, file: str) -> str:
    """Move a file out of the way, under a name that nothing reads as part of a run."""
    names = (f"{ASIDE}/{count}-{file.replace('/', '-')}" for count in itertools.count(1))
    name = next(name for name in names if not (folder / name).exists())
    _move(folder / file, folder / name)
    return name


def _move(source: Path, target: Path) -> None:
    if target.exists():
        raise InputError(f"{target}: is in the way of {source.name}. Move it out of the run.")
    try:
        target.parent.mkdir(exist_ok=True)
        patiently(lambda: source.rename(target))
    except OSError as error:
        raise write_error(target, error) from error
