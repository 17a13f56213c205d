"""Notes and rejections by hand, as a report and the terminal show them."""

from collections import ChainMap, Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from itertools import islice

from bioiface.report.tables import MISSING, Table, counted, p_text, percent
from bioiface.scoring.paired import Paired, split_at
from bioiface.scoring.pooling import Member
from bioiface.scoring.scores import Scores, score_run
from bioiface.store.records import Note
from bioiface.store.run import Run

_MAX_SPLITS = 3
_TITLES = {
    "accuracy": "accuracy (%)",
    "rate_hz": "rate (Hz)",
    "rest_mv": "rest (mV)",
    "input_resistance_mohm": "input resistance (MOhm)",
}


def hand_cautions(scores: Scores) -> Iterator[str]:
    """How many sweeps were rejected by hand, and the score if they had not been."""
    runs = [collected.run for collected in scores.runs]
    if not (count := sum(len(run.rejections) for run in runs)):
        return
    line = f"Rejected by hand: {counted(count, 'sweep')}."
    cells = [
        score_run(run.without_rejections()).cells[0] if run.rejections else cell
        for run, cell in zip(runs, scores.cells, strict=True)
    ]
    if found := [cell.accuracy for cell in cells if cell.accuracy is not None]:
        subject = "accuracy is" if len(runs) == 1 else "a cell scores on average"
        line += (
            f" Without that, {subject} {percent(sum(found) / len(found))}, "
            f"over {counted(sum(cell.sets for cell in cells), 'set')}."
        )
    if again := count - sum(r.file in run.rejections for run in runs for r in run.trials):
        line += f" Played again since, and counted as the new attempt either way: {again:,}."
    yield line


def note_blocks(scores: Scores) -> list[Table | str]:
    """One run's remarks, and its cells across a note; in a study, across a note that runs share."""
    runs = [collected.run for collected in scores.runs]
    blocks: list[Table | str] = []
    if is_one_run := all(run.whole is runs[0].whole for run in runs):
        blocks.append(remark_table(runs[0].whole if runs[1:] else runs[0]))
    members = [Member(c.name, c.group, run) for c, run in zip(scores.cells, runs, strict=True)]
    texts = [{note.text.casefold(): note.text for note in run.notes} for run in runs]
    spelt, counts = ChainMap(*texts), Counter(key for own in texts for key in own)
    shared = (spelt[key] for key, count in counts.most_common() if is_one_run or count > 1)
    splits = (split_at(members, text) for text in shared)
    for paired in (shown := list(islice((each for each in splits if each.cells), _MAX_SPLITS))):
        cells, changes, left_out = paired_tables(paired)
        blocks += (
            [changes, cells, left_out] if runs[1:] else [replace(cells, caption=changes.caption)]
        )
    if shown:
        blocks.append(
            "All that came before a note is compared with all that came after it. For another "
            "note, or to leave out a wash-in: bioiface score RUN... --split NOTE --skip S."
        )
    return blocks


def remark_table(run: Run) -> Table:
    """Every note and every rejection by hand, even one that was taken back."""
    of_cell = " of cell {}" if len(run.decoders) > 1 else ""
    numbers = {r.file: f"{r.trial.number}{of_cell.format(r.electrode)}" for r in run.attempts}
    rows = []
    own = (remark for remark in run.remarks if isinstance(remark, Note) or remark.file in numbers)
    for remark in sorted(own, key=lambda remark: remark.at_s):
        if isinstance(remark, Note):
            later = [r.trial.number for r in run.attempts if r.start_s >= remark.at_s]
            what, text = f"note before trial {later[0]}" if later else "note", remark.text
        else:
            verb = "restored" if remark.undo else "rejected"
            what, text = f"trial {numbers[remark.file]} {verb}", remark.reason
        minutes, seconds = divmod(round(abs(remark.at_s)), 60)
        clock = run.header.started_at + timedelta(seconds=remark.at_s)
        written = f"{remark.written:%Y-%m-%d %H:%M}" if remark.written else MISSING
        at = f"{'-' if remark.at_s < 0 else ''}{minutes}:{seconds:02}"
        rows.append([at, f"{clock:%H:%M:%S}", written, what, text])
    return Table(["min:s", "clock", "written", "what", "text"], rows, is_prose=True)


def paired_tables(paired: Paired) -> list[Table]:
    def shown(measure: str, *values: float, sign: str = "") -> list[str]:
        return [f"{100 * v if measure == 'accuracy' else v:{sign}z.1f}" for v in values]

    cells = [
        [
            cell.name,
            _TITLES[cell.measure],
            *shown(cell.measure, cell.before, cell.after),
            f"{cell.count_before} and {cell.count_after}",
        ]
        for cell in paired.cells
    ]
    changes = [
        [
            change.group,
            _TITLES[change.measure],
            str(change.cells),
            *shown(change.measure, change.before, change.after),
            *shown(change.measure, change.difference, sign="+"),
            " to ".join(shown(change.measure, *change.interval or ())) or MISSING,
            p_text(change.p_value),
            p_text(change.p_adjusted),
        ]
        for change in paired.changes
    ]
    titles = ["group", "measure", "cells", "before", "after", "change", "95% interval", "p"]
    return [
        Table(["run", "measure", "before", "after", "from"], cells, "Each cell"),
        Table([*titles, "adjusted"], changes, f'Before and after "{paired.note}"'),
        Table(["run", "why"], list(map(list, paired.left_out.items())), "Left out", is_prose=True),
    ]
