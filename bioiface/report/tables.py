"""Scores as text, for the console and the report: numbers and tables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bioiface.scoring.scores import CellScore, Comparison, Group, MultipleScore, Response, Scores
from bioiface.scoring.statistics import Interval
from bioiface.scoring.summary import Summary, Tally
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Labels

MISSING = "-"
# An adaptive run may play every set at a scale of its own.
MAX_ADAPTIVE_SCALES = 12
MEASURE_TITLES = {
    "accuracy": "accuracy",
    "firing_scale_pa": "firing scale (pA)",
    "window_ratio": "window",
}


@dataclass(frozen=True)
class Table:
    titles: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    marked_row: int | None = None
    is_prose: bool = False

    def __len__(self) -> int:
        return len(self.rows)


def percent(share: float | None) -> str:
    """Never rounds a share to 0%, 95% or 100% that falls on the other side of it."""
    if share is None:
        return MISSING
    # Eighths are common here, and 12.5% is not 12%.
    for decimals in range(int(round(1000 * share, 6) % 10 == 5), 4):
        text = f"{100 * share:.{decimals}f}"
        if float(text) not in (0, 95, 100) or abs(float(text) - 100 * share) < 1e-9:
            break
    return f"{text}%"


def percent_span(interval: Interval | None) -> str:
    return MISSING if interval is None else f"{100 * interval[0]:.0f}-{100 * interval[1]:.0f}%"


def number(value: float | None, form: str = ".2f") -> str:
    return MISSING if value is None else format(value, f"z{form}")


def scale_text(scale_pa: float | None) -> str:
    return MISSING if scale_pa is None else f"{float(f'{scale_pa:.4g}'):g}"


def p_text(value: float | None) -> str:
    return MISSING if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def column_name(scale_pa: float | None) -> str:
    """The name of one of `Summary.columns_pa`."""
    return "overall" if scale_pa is None else scale_text(scale_pa)


def score_tables(
    summary: Summary,
    task: Task,
    multiples: Sequence[MultipleScore] = (),
    harmful_pa: Collection[float] = (),
) -> list[Table]:
    """The main tables of a run, a group of cells or a scan's point, in the order shown."""
    found = [accuracy_table(summary, task.labels, harmful_pa), multiple_table(multiples)]
    if summary.epochs:
        found.append(epoch_table(summary, task.labels))
    elif summary.items and task.scoring.sets == "table":
        found.append(truth_table(summary, task.labels))
    return found


def labelled_tallies(
    summary: Summary, labels: Labels, harmful_pa: Collection[float]
) -> list[tuple[str, Tally]]:
    """The rows worth showing. `!` marks a scale that drove Vm too low."""
    found = []
    if summary.adaptive and summary.overall:
        found.append(("overall", summary.overall))
    if not summary.adaptive or 1 < len(summary.scales) <= MAX_ADAPTIVE_SCALES:
        for scale_pa, row in summary.scales.items():
            mark = " !" if row.over_hyperpolarised or scale_pa in harmful_pa else ""
            found.append((scale_text(scale_pa) + mark, row))
    if summary.control:
        found.append((labels.control.lower(), summary.control))
    return found


def _accuracy(row: Tally | CellScore | MultipleScore) -> list[str]:
    return [str(row.sets), percent(row.accuracy), percent_span(row.interval)]


def accuracy_table(summary: Summary, labels: Labels, harmful_pa: Collection[float] = ()) -> Table:
    tallies = labelled_tallies(summary, labels, harmful_pa)
    titles = ["scale (pA)", "cells", "sets", "accuracy", "95% interval", "winner", "hits"]
    titles += ["false alarms", "d'"]
    rows = []
    for label, row in tallies:
        rates = map(percent, (row.winner_accuracy, row.hit_rate, row.false_alarm_rate))
        rows.append([label, str(row.cells), *_accuracy(row), *rates, number(row.d_prime)])
    if all(row.cells == 1 for _, row in tallies):
        for line in (titles, *rows):
            del line[1]
    best = next((n for n, (_, row) in enumerate(tallies) if row is summary.headline), None)
    return Table(titles, rows, marked_row=best)


def detail_table(summary: Summary, labels: Labels, harmful_pa: Collection[float] = ()) -> Table:
    titles = ["scale (pA)", "winner's interval", "information (bits)", "uncorrected"]
    rows = [
        [
            label,
            percent_span(row.winner_interval),
            number(row.information_bits),
            number(row.information_raw_bits),
            number(row.latency_s, ".3f"),
            "-".join(f"{time_s:.3f}" for time_s in row.latency_quartiles_s or ()) or MISSING,
            number(row.lowest_vm_mv, ".1f"),
        ]
        for label, row in labelled_tallies(summary, labels, harmful_pa)
    ]
    return Table([*titles, "first spike (s)", "quartiles", "lowest Vm (mV)"], rows)


def column_means(summary: Summary, rows: Sequence[Any], measure: str) -> list[float | None]:
    """A measure of one item's or epoch's rows, in each of `summary.columns_pa`."""
    means = []
    for scale_pa in summary.columns_pa:
        found = [row for row in rows if scale_pa in (None, row.scale_pa)]
        total = sum(getattr(row, measure) * row.sets for row in found)
        means.append(total / sum(row.sets for row in found) if found else None)
    return means


def epoch_table(summary: Summary, labels: Labels) -> Table:
    titles, columns = ["scale (pA)"], [list(map(column_name, summary.columns_pa))]
    for epoch, item in {row.epoch: row.item for row in summary.epochs}.items():
        titles.append(f"{epoch}: {labels.name(item).lower() if item else 'cleared'}")
        rows = [row for row in summary.epochs if row.epoch == epoch]
        columns.append(list(map(percent, column_means(summary, rows, "accuracy"))))
    return Table(titles, list(zip(*columns, strict=True)), "Accuracy in each epoch")


def truth_table(summary: Summary, labels: Labels) -> Table:
    rows = []
    for item in sorted({row.item for row in summary.items}):
        scores = [row for row in summary.items if row.item == item]
        # An item's right answer may differ from set to set.
        for output, rate in enumerate(("false_alarm_rate", "hit_rate")):
            if known := [row for row in scores if getattr(row, rate) is not None]:
                shares = column_means(summary, known, rate)
                rows.append([labels.name(item), str(output), *map(percent, shares)])
    titles = ["overall" if s is None else f"{scale_text(s)} pA" for s in summary.columns_pa]
    caption = "The table as read: the share of sets in which the cell fired"
    return Table([labels.item.lower(), "output", *titles], rows, caption)


def response_table(responses: Sequence[Response], labels: Labels) -> Table:
    rows = []
    for row in responses:
        means = map(number, (row.spikes, row.rate_hz))
        rows.append([labels.name(row.item), scale_text(row.scale_pa), str(row.trials), *means])
    titles = [labels.item.lower(), "scale", "trials", "spikes", "rate (Hz)"]
    return Table(titles, rows, "Mean firing during the stimulus")


def response_tables(scores: Scores) -> list[Table]:
    """One for each group of a study, since a mean over groups that are compared says nothing."""
    labels, found = scores.protocol.labels, []
    for group in scores.groups:
        table = response_table(scores.responses_of(group), labels)
        found.append(replace(table, caption=f"{table.caption}, in group {group.name}"))
    return found or [response_table(scores.responses, labels)]


def cell_table(scores: Scores) -> Table:
    """It has no rows where the task has no right answer."""
    cells = [] if scores.protocol.scoring.sets == "none" else scores.cells
    titles = ["run", "group", "sets", "accuracy", "95% interval", "p", "winner's p"]
    rows = []
    for cell in cells:
        row = [cell.name, cell.group, *_accuracy(cell)]
        row += [p_text(cell.p_value), p_text(cell.winner_p_value)]
        row += [scale_text(cell.best_scale_pa), number(cell.firing_scale_pa, ".3g")]
        rows.append([*row, number(cell.window_ratio, ".1f")])
    return Table([*titles, "best (pA)", "firing (pA)", "window"], rows, "Each cell on its own")


def multiple_table(multiples: Sequence[MultipleScore]) -> Table:
    rows = [[f"{row.low:.2f}-{row.high:.2f}", str(row.cells), *_accuracy(row)] for row in multiples]
    caption = "By multiple of each cell's firing scale"
    return Table(["x firing scale", "cells", "sets", "accuracy", "95% interval"], rows, caption)


def mean_table(groups: Sequence[Group]) -> Table:
    def shown(value: float | None, measure: str) -> str:
        return percent(value) if measure == "accuracy" else number(value)

    rows = [
        [
            group.name,
            MEASURE_TITLES[measure],
            str(mean.cells),
            shown(mean.mean, measure),
            " to ".join(shown(end, measure) for end in mean.interval or ()) or MISSING,
        ]
        for group in groups
        for measure, mean in group.means.items()
        if mean.cells
    ]
    return Table(["group", "measure", "cells", "mean", "95% interval"], rows, "Means over cells")


def signed(difference: float, measure: str) -> str:
    return f"{100 * difference:+z.0f}%" if measure == "accuracy" else f"{difference:+z.2f}"


def comparison_table(comparisons: Sequence[Comparison]) -> Table:
    rows = [
        [
            f"{row.groups[1]} vs {row.groups[0]}",
            MEASURE_TITLES[row.measure],
            signed(row.difference, row.measure),
            " to ".join(signed(end, row.measure) for end in row.interval or ()) or MISSING,
            p_text(row.p_value),
            p_text(row.p_adjusted),
        ]
        for row in comparisons
    ]
    titles = ["groups", "measure", "difference", "95% interval", "p", "p adjusted"]
    return Table(titles, rows, "Groups compared, with the cell as the unit")
