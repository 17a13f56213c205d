"""Scores as tables of text, which the console and the report both show."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bioiface.report import words
from bioiface.report.words import number, percent, percent_span
from bioiface.scoring.scores import Group
from bioiface.scoring.study import CellScore, Comparison, MultipleScore
from bioiface.scoring.summary import Summary
from bioiface.scoring.tally import Tally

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


def labelled_tallies(summary: Summary, harmful_pa: Collection[float]) -> list[tuple[str, Tally]]:
    """The rows worth showing. `!` marks a scale that drove Vm too low."""
    found = [
        (words.scale(scale_pa) + " !" * (row.over_hyperpolarised or scale_pa in harmful_pa), row)
        for scale_pa, row in summary.scales.items()
    ]
    if summary.adaptive and summary.overall:
        found = [("overall", summary.overall), *(found * (1 < len(found) <= MAX_ADAPTIVE_SCALES))]
    return found + ([("feedback cut", summary.control)] if summary.control else [])


def accuracy_table(summary: Summary, harmful_pa: Collection[float] = ()) -> Table:
    tallies = labelled_tallies(summary, harmful_pa)
    many = any(row.cells > 1 for _, row in tallies)
    titles = ["sets", "accuracy", "95% interval", "winner", "hits", "false alarms", "d'"]
    rows = [
        [
            label,
            *[str(row.cells)] * many,
            str(row.sets),
            percent(row.accuracy),
            percent_span(row.interval),
            percent(row.winner_accuracy),
            percent(row.hit_rate),
            percent(row.false_alarm_rate),
            number(row.d_prime),
        ]
        for label, row in tallies
    ]
    best = next((n for n, (_, row) in enumerate(tallies) if row is summary.headline), None)
    return Table(["scale (pA)", *["cells"] * many, *titles], rows, marked_row=best)


def detail_table(summary: Summary, harmful_pa: Collection[float] = ()) -> Table:
    titles = ["scale (pA)", "winner's interval", "information (bits)", "uncorrected"]
    rows = [
        [
            label,
            percent_span(row.winner_interval),
            number(row.information_bits),
            number(row.information_raw_bits),
            number(row.latency_s, ".3f"),
            "-".join(f"{time_s:.3f}" for time_s in row.latency_quartiles_s or ()) or words.MISSING,
            number(row.lowest_vm_mv, ".1f"),
        ]
        for label, row in labelled_tallies(summary, harmful_pa)
    ]
    return Table([*titles, "first spike (s)", "quartiles", "lowest Vm (mV)"], rows)


def epoch_table(summary: Summary) -> Table:
    """Accuracy in each epoch, by scale; or over all scales, if they were automatic."""
    names = {row.epoch: epoch_name(row.epoch, row.item) for row in summary.epochs}
    rows = []
    for scale_pa in [None] if summary.adaptive else summary.scales:
        cells = ["overall" if scale_pa is None else words.scale(scale_pa)]
        for epoch in names:
            found = [
                r for r in summary.epochs if r.epoch == epoch and scale_pa in (None, r.scale_pa)
            ]
            sets = sum(row.sets for row in found)
            cells.append(percent(sum(r.accuracy * r.sets for r in found) / sets if sets else None))
        rows.append(cells)
    return Table(["scale (pA)", *names.values()], rows if names else [], "Accuracy in each epoch")


def epoch_name(epoch: int, item: int) -> str:
    return f"{epoch}: item {item}" if item else f"{epoch}: cleared"


def truth_table(summary: Summary, row_names: Sequence[str]) -> Table:
    """The share of sets in which the cell fired for each row of a gate's table."""
    rows = []
    columns: list[float | None] = [None] if summary.adaptive else list(summary.scales)
    for item, name in enumerate(row_names, start=1):
        scores = [row for row in summary.items if row.item == item]
        should_fire = any(row.hit_rate is not None for row in scores)
        cells = [name, str(int(should_fire))]
        for scale_pa in columns:
            found = [row for row in scores if scale_pa in (None, row.scale_pa)]
            fired = sum(((row.hit_rate or row.false_alarm_rate) or 0) * row.sets for row in found)
            cells.append(percent(fired / sum(row.sets for row in found) if found else None))
        rows.append(cells)
    titles = ["overall" if s is None else f"{words.scale(s)} pA" for s in columns]
    caption = "The truth table as read: the share of sets in which the cell fired"
    return Table(["inputs", "output", *titles], rows if summary.items else [], caption)


def cell_table(cells: Sequence[CellScore]) -> Table:
    titles = ["run", "group", "sets", "accuracy", "95% interval", "p", "best (pA)", "firing (pA)"]
    rows = [
        [
            cell.name,
            cell.group,
            str(cell.sets),
            percent(cell.accuracy),
            percent_span(cell.interval),
            words.p_value(cell.p_value),
            words.scale(cell.best_scale_pa),
            number(cell.firing_scale_pa, ".3g"),
            number(cell.window_ratio, ".1f"),
        ]
        for cell in cells
    ]
    return Table([*titles, "window"], rows, "Each cell on its own")


def multiple_table(multiples: Sequence[MultipleScore], caption: str) -> Table:
    rows = [
        [
            f"{row.low:.2f}-{row.high:.2f}",
            str(row.cells),
            str(row.sets),
            percent(row.accuracy),
            percent_span(row.interval),
        ]
        for row in multiples
    ]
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
            " to ".join(shown(end, measure) for end in mean.interval or ()) or words.MISSING,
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
            " to ".join(signed(end, row.measure) for end in row.interval or ()) or words.MISSING,
            words.p_value(row.p_value),
            words.p_value(row.p_adjusted),
        ]
        for row in comparisons
    ]
    titles = ["groups", "measure", "difference", "95% interval", "p", "p adjusted"]
    return Table(titles, rows, "Groups compared, with the cell as the unit")
