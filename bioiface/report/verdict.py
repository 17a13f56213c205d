"""What the scores amount to, in words that claim no more than the sets can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from bioiface.report.tables import (
    MEASURE_TITLES,
    counted,
    p_equals,
    percent,
    percent_span,
    scale_text,
    signed,
)
from bioiface.scoring.scores import Group, Scores
from bioiface.scoring.statistics import SIGNIFICANCE
from bioiface.scoring.summary import DECODES, HARMFUL_VM_MV, Summary, Tally

Tone = Literal["good", "fair", "poor", "unknown"]
FEW_SETS, FEW_CELLS = 10, 5
_SCALES_LISTED = 6


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    title: str
    findings: list[str]
    cautions: list[str]

    def __str__(self) -> str:
        return "\n".join([self.title, *self.findings, *(f"Note: {c}" for c in self.cautions)])


def verdict(scores: Scores) -> Verdict:
    """Of a run or a study."""
    task, is_study = scores.protocol, len(scores.cells) > 1
    if task.scoring.sets == "none":
        found = _unjudged(scores)
    elif is_study and scores.summary.headline:
        found = _across_cells(scores)
    else:
        found = cell_verdict(scores.summary, f"The {scores.cells[0].cell} cell")
    if not is_study:
        if task.labels.remark:
            found.findings.insert(0, task.labels.remark)
        found.findings.extend(task.findings(scores.runs[0].run))
    found.findings.extend(_loop_findings(scores))
    found.cautions.extend(_cautions(scores))
    return found


def cell_verdict(summary: Summary, subject: str) -> Verdict:
    """Of one cell's sets, from a run or a scan."""
    if (headline := summary.headline) is None:
        finding = "A set is scored only when all its trials were played and none was rejected."
        return Verdict("unknown", "No whole set: there is nothing to score.", [finding], [])
    cautions = []
    if headline.sets < FEW_SETS:
        cautions.append(f"This rests on {counted(headline.sets, 'set')}. Play more repeats.")
    tone, title = _conclusion(summary, headline, subject)
    return Verdict(tone, title, list(_findings(summary, headline)), cautions)


def _unjudged(scores: Scores) -> Verdict:
    kept = [r for collected in scores.runs for r in collected.run.trials if not r.rejected]
    spikes = [len(record.spike_times_s) for record in kept if record.spike_times_s]
    title = f"{counted(len(kept), 'trial')} recorded, with no right answer to score."
    finding = f"{len(spikes):,} of them hold spikes, {sum(spikes):,} in all."
    return Verdict("unknown", title, [finding], [])


def _conclusion(summary: Summary, headline: Tally, subject: str) -> tuple[Tone, str]:
    if summary.overall and not summary.overall.spikes:
        return "poor", f"{subject} never fired while it was scored, so it decoded nothing."
    is_accurate, chance = headline.accuracy >= DECODES, summary.chance
    if chance and chance.p_value <= SIGNIFICANCE:
        if not is_accurate:
            return "fair", f"{subject} decoded better than chance, but under 95%."
        if headline.sets < FEW_SETS:
            return "fair", f"{subject} decoded the task, on few sets."
        return "good", f"{subject} decoded the task."
    if headline.accuracy and chance is None:
        return (
            "unknown",
            f"{subject} scored {percent(headline.accuracy)}, with no test against chance.",
        )
    if is_accurate:
        return "unknown", f"{subject} was right, but these sets cannot rule out chance."
    return "poor", f"{subject} did not decode better than chance."


def _findings(summary: Summary, headline: Tally) -> Iterator[str]:
    where = "at the scales that the run chose"
    if summary.best_scale_pa is not None:
        best = ", the best scale" if len(summary.scales) > 1 else ""
        where = f"at {scale_text(summary.best_scale_pa)} pA{best}"
    yield (
        f"Accuracy is {percent(headline.accuracy)} {where}: "
        f"{round(headline.accuracy * headline.sets):,} of {counted(headline.sets, 'set')} right "
        f"(95% interval {percent_span(headline.interval)})."
    )
    if (chance := summary.chance) and chance.shuffles and chance.accuracy:
        scales = chance.scales_compared
        allowance = f", allowing for the choice among {scales} scales" if scales > 1 else ""
        yield (
            f"With the trials' labels shuffled it is {percent(chance.accuracy)} "
            f"({p_equals(chance.p_value)}{allowance})."
        )
    if len(summary.columns_pa) > 1:
        yield _window_finding(summary)
    if not summary.adaptive and headline.accuracy < DECODES:
        yield from _advice(summary)


def _window_finding(summary: Summary) -> str:
    if (window := summary.window) is None:
        return "No scale reached 95%."
    low, high = scale_text(window.low_pa), scale_text(window.high_pa)
    found = f"Accuracy is at least 95% from {low} to {high} pA, a window of {window.ratio:.3g}"
    if window.low_pa == window.high_pa:
        found = f"Only {low} pA reached 95%"
    if not window.unbroken:
        found += ", though not at every scale between"
    ends = {"lower": window.open_below, "higher": window.open_above}
    if untried := [end for end, is_open in ends.items() if is_open]:
        found += f"; no {' or '.join(untried)} scale was scored"
    return f"{found}."


def _advice(summary: Summary) -> Iterator[str]:
    rows = list(summary.scales.values())
    if (rows[-1].hit_rate or 0) < DECODES and not rows[-1].false_alarm_rate:
        yield "Even the highest scale gave misses and no false alarm: try higher scales."
    elif rows[0].hit_rate == 1 and rows[0].false_alarm_rate:
        yield "Even the lowest scale gave false alarms and no miss: try lower scales."


def _loop_findings(scores: Scores) -> Iterator[str]:
    if control := scores.summary.control:
        chance, labels = scores.summary.chance, scores.protocol.labels
        test = (
            f" ({p_equals(chance.p_value)} for the difference)"
            if chance and not chance.shuffles
            else ""
        )
        yield (
            f"{labels.control}: accuracy is {percent(control.accuracy)} "
            f"over {counted(control.sets, labels.set)}{test}."
        )
    if latency := scores.handovers:
        yield (
            f"A spike changed the current after {1e3 * latency.median_s:.2f} ms at the median, "
            f"and {1e3 * latency.worst_s:.2f} ms at worst ({counted(latency.count, 'hand-over')})."
        )


def _across_cells(scores: Scores) -> Verdict:
    scored = [cell for cell in scores.cells if cell.accuracy is not None]
    above = sum(cell.p_value is not None and cell.p_value <= SIGNIFICANCE for cell in scored)
    findings = [line for group in scores.groups or [scores.pooled] for line in _group_lines(group)]
    findings += [
        f"{row.groups[1]} vs {row.groups[0]}: {MEASURE_TITLES[row.measure]} differs by "
        f"{signed(row.difference, row.measure)} ({p_equals(row.p_adjusted)}, adjusted)."
        for row in scores.comparisons
        if row.measure == "accuracy" or row.p_adjusted <= SIGNIFICANCE
    ]
    tone: Tone = "fair" if above else "poor"
    if not above and any(cell.accuracy for cell in scored):
        tone = "unknown"
    elif above == len(scored) and (scores.pooled.means["accuracy"].mean or 0) >= DECODES:
        tone = "good"
    title = f"{above} of {counted(len(scored), 'cell')} decoded better than chance."
    return Verdict(tone, title, findings, [])


def _group_lines(group: Group) -> Iterator[str]:
    mean, summary = group.means["accuracy"], group.summary
    if not mean.cells or summary.headline is None:
        yield f"{group.name}: no whole set."
        return
    interval = f" (95% interval {percent_span(mean.interval)})" if mean.interval else ""
    where = "at the scales that each run chose" if summary.adaptive else "at its own best scale"
    line = f"{group.name} ({counted(mean.cells, 'cell')}): a cell scores "
    line += f"{percent(mean.mean)} on average {where}{interval}."
    if summary.best_scale_pa is not None and summary.headline.cells == mean.cells > 1:
        line += (
            f" The best scale for all, {scale_text(summary.best_scale_pa)} pA, gives "
            f"{percent(summary.headline.accuracy)} ({percent_span(summary.headline.interval)})."
        )
    yield line[0].upper() + line[1:] if group.name == "all" else line


def _cautions(scores: Scores) -> Iterator[str]:
    if len(scores.cells) > 1:
        yield from _study_cautions(scores)
    elif (ending := scores.runs[0].run.ending).status != "complete":
        how = "failed" if ending.status == "failed" else "was interrupted"
        yield f"The run {how}. {ending.reason}".strip()
    for run in (collected.run for collected in scores.runs):
        doubts = [d.reason for d in run.decisions if d.action in ("recover", "changed cell")]
        for doubt in (*run.losses, *doubts):
            yield f"{run.path.name}: {doubt}" if len(scores.runs) > 1 else doubt
    if scores.sets_left_out:
        yield f"Left out for a missing or rejected trial: {counted(scores.sets_left_out, 'set')}."
    if scores.sets_not_played:
        yield f"Planned and never started: {counted(scores.sets_not_played, 'set')}."
    if harmful := scores.harmful_scales_pa:
        listed = ", ".join(map(scale_text, harmful))
        if len(harmful) > _SCALES_LISTED:
            listed = f"{len(harmful)} scales from {scale_text(harmful[0])}"
        yield f"Vm fell under {HARMFUL_VM_MV:g} mV at {listed} pA, which can harm a living cell."


def _study_cautions(scores: Scores) -> Iterator[str]:
    fewest = min(group.means["accuracy"].cells for group in scores.groups or [scores.pooled])
    if fewest < FEW_CELLS:
        yield f"With fewer than {FEW_CELLS} cells in a group, intervals may be too narrow."
    if len(scores.summary.columns_pa) > 1:
        yield "A cell's best scale is picked from the sets that score it, which flatters it."
    if scores.groups_differ:
        yield f"The groups' stimuli differ ({scores.groups_differ}): read each group on its own."
    if empty := [cell.name for cell in scores.cells if cell.accuracy is None]:
        yield f"No whole set, and so not counted: {', '.join(empty)}."
    if unfinished := [cell.name for cell in scores.cells if cell.status != "complete"]:
        yield f"Not finished: {', '.join(unfinished)}."
