"""Notes and rejections by hand, as a report and the terminal show them."""

from collections.abc import Iterator
from datetime import timedelta

from bioiface.report.tables import MISSING, Table, counted, p_text, percent
from bioiface.scoring.paired import Paired
from bioiface.scoring.scores import Scores, score_run
from bioiface.store.records import Note
from bioiface.store.run import Run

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


def remark_table(run: Run) -> Table:
    """Every note and every rejection by hand, even one that was taken back."""
    numbers = {record.file: record.trial.number for record in run.attempts}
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
