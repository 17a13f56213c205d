"""What the scores amount to, in words that claim no more than the sets can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from bioiface.report.remarks import hand_cautions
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
from bioiface.scoring.statistics import SIGNIFICANCE, Chance, combined_p, discoveries
from bioiface.scoring.summary import (
    DECODES,
    HARMFUL_VM_MV,
    SHORT_OF_DECODING,
    Estimate,
    Summary,
    Tally,
    best_winner_pa,
)
from bioiface.store.records import DROPPED
from bioiface.store.run import Run

Tone = Literal["good", "fair", "poor", "unknown"]
# With fewer targets than this, even a perfect score could come from a cell of 85%.
FEW_TARGETS, FEW_CELLS = 16, 3
_SCALES_LISTED = 6
_DOUBTS = ("recover", "changed cell", "warn", "leave out")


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
        count, kind = len(scores.runs[0].run.cells), scores.cells[0].cell
        subject = f"The {kind} cell" if count == 1 else f"The group of {count} {kind} cells"
        found = cell_verdict(scores.summary, subject)
    if not is_study:
        if task.labels.remark:
            found.findings.insert(0, task.labels.remark)
        found.findings.extend(task.findings(scores.runs[0].run))
    elif task.scoring.sets == "none":
        # With no score to pool, each cell's own findings are the result.
        for cell, collected in zip(scores.cells, scores.runs, strict=True):
            if own := collected.run.protocol.findings(collected.run):
                found.findings.append(f"{cell.name}: {' '.join(own)}")
    found.findings.extend(_further_findings(scores))
    found.cautions.extend(_cautions(scores))
    return found


def cell_verdict(summary: Summary, subject: str) -> Verdict:
    """Of one cell's sets, from a run or a scan."""
    headline, estimate = summary.headline, summary.estimate
    if headline is None or estimate is None:
        finding = "A set is scored only when all its trials were played and none was rejected."
        return Verdict("unknown", "No whole set: there is nothing to score.", [finding], [])
    cautions = []
    if headline.targets == headline.sets < FEW_TARGETS:
        cautions.append(f"This rests on {counted(headline.sets, 'set')}. Play more repeats.")
    elif headline.targets < FEW_TARGETS:
        targets = counted(headline.targets, "target")
        cautions.append(f"These sets share {targets}. Set frozen = false, to draw more.")
    tone, title = _conclusion(summary, estimate, subject)
    return Verdict(tone, title, list(_findings(summary, headline, estimate)), cautions)


def _unjudged(scores: Scores) -> Verdict:
    kept = [r for collected in scores.runs for r in collected.run.trials if not r.rejected]
    spikes = [len(record.spike_times_s) for record in kept if record.spike_times_s]
    title = f"{counted(len(kept), 'trial')} recorded, with no right answer to score."
    finding = f"{len(spikes):,} of them hold spikes, {sum(spikes):,} in all."
    return Verdict("unknown", title, [finding], [])


def _beats_chance(summary: Summary) -> list[bool]:
    """For accuracy, then for the winner. Where both are tested, they share the 5%."""
    tests = (summary.chance, summary.winner_chance)
    level = SIGNIFICANCE / max(1, sum(test is not None for test in tests))
    return [test is not None and test.p_value <= level for test in tests]


def _conclusion(summary: Summary, estimate: Estimate, subject: str) -> tuple[Tone, str]:
    if summary.overall and not summary.overall.spikes:
        return "poor", f"{subject} never fired while it was scored, so it decoded nothing."
    is_high, (by_accuracy, by_winner) = estimate.accuracy >= DECODES, _beats_chance(summary)
    if by_accuracy and estimate.decodes:
        return "good", f"{subject} decoded the task."
    if by_accuracy:
        rest = (
            f"on too little evidence to rule out {SHORT_OF_DECODING:.0%}"
            if is_high
            else "under 95%"
        )
        return "fair", f"{subject} decoded better than chance, but {rest}."
    if by_winner:
        return "fair", f"{subject} picked the winner better than chance, but fired for others too."
    if estimate.accuracy and summary.chance is None:
        scored = percent(estimate.accuracy)
        return "unknown", f"{subject} scored {scored}, with no test against chance."
    if is_high:
        return "unknown", f"{subject} was right, but these sets cannot rule out chance."
    return "poor", f"{subject} did not decode better than chance."


def _right(share: float, sets: int) -> str:
    return f"{round(share * sets):,} of {counted(sets, 'set')}"


def _shuffled(chance: Chance) -> str:
    scales = chance.scales_compared
    allowance = f", allowing for the choice among {scales} scales" if scales > 1 else ""
    return f"{percent(chance.accuracy)} ({p_equals(chance.p_value)}{allowance})"


def _findings(summary: Summary, headline: Tally, estimate: Estimate) -> Iterator[str]:
    at = f"{scale_text(summary.best_scale_pa)} pA"
    quoted = f"Accuracy is {percent(estimate.accuracy)}"
    interval = f"(95% interval {percent_span(estimate.interval)})"
    right = f"{_right(headline.accuracy, headline.sets)} right"
    if len(summary.columns_pa) > 1:
        yield f"{quoted} {interval}, allowing for the choice of the best scale: {at}, with {right}."
    else:
        where = "the scales that the run chose" if summary.adaptive else at
        yield f"{quoted} at {where}: {right} {interval}."
    if (chance := summary.chance) and chance.shuffles and chance.accuracy:
        yield f"With the trials' labels shuffled it is {_shuffled(chance)}."
    if (winner := summary.winner_chance) and winner.accuracy and estimate.accuracy < DECODES:
        winner_pa = best_winner_pa(summary.scales)
        row = headline if summary.adaptive else summary.scales[winner_pa]
        where = "" if summary.adaptive else f" at {scale_text(winner_pa)} pA"
        yield (
            f"The winner was right in {_right(row.winner_accuracy, row.sets)}{where}. "
            f"Shuffled, it scores {_shuffled(winner)}."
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


def _further_findings(scores: Scores) -> Iterator[str]:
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
    if bits := scores.pooled.bits_per_minute:
        minutes = scores.pooled.duration_s / 60
        yield f"In {minutes:.1f} min of recording, the answers carried {bits:.3g} bits a minute."
    if latency := scores.handovers:
        yield (
            f"A spike changed the current after {1e3 * latency.median_s:.2f} ms at the median, "
            f"and {1e3 * latency.worst_s:.2f} ms at worst ({counted(latency.count, 'hand-over')})."
        )


def _across_cells(scores: Scores) -> Verdict:
    scored = [cell for cell in scores.cells if cell.accuracy is not None]
    p_values = [combined_p(cell.p_value, cell.winner_p_value) or 1.0 for cell in scored]
    above = discoveries(p_values)
    findings = [line for group in scores.groups or [scores.pooled] for line in _group_lines(group)]
    findings += [
        f"{row.groups[1]} vs {row.groups[0]}: {MEASURE_TITLES[row.measure]} differs by "
        f"{signed(row.difference, row.measure)} ({p_equals(row.p_adjusted)}, adjusted)."
        for row in scores.comparisons
        if row.measure == "accuracy" or row.p_adjusted <= SIGNIFICANCE
    ]
    winners_only = above - discoveries([min(1.0, 2 * (cell.p_value or 1.0)) for cell in scored])
    if winners_only > 0 and scores.summary.winner_chance:
        findings.append(f"In {counted(winners_only, 'cell')}, only the winner beats chance.")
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
    where = "at the scales that each run chose" if summary.adaptive else "at its best scale"
    line = f"{group.name} ({counted(mean.cells, 'cell')}): a cell scores "
    line += f"{percent(mean.mean)} on average {where}{interval}."
    if summary.best_scale_pa and summary.estimate and summary.headline.cells == mean.cells > 1:
        line += (
            f" The best scale for all, {scale_text(summary.best_scale_pa)} pA, gives "
            f"{percent(summary.estimate.accuracy)} ({percent_span(summary.estimate.interval)})."
        )
    yield line[0].upper() + line[1:] if group.name == "all" else line


def _cautions(scores: Scores) -> Iterator[str]:
    if len(scores.cells) > 1:
        yield from _study_cautions(scores)
    elif (ending := scores.runs[0].run.ending).status != "complete":
        how = "failed" if ending.status == "failed" else "was interrupted"
        yield f"The run {how}. {ending.reason}".strip()
    for cell, collected in zip(scores.cells, scores.runs, strict=True):
        for doubt in dict.fromkeys((*collected.run.losses, *_doubts(collected.run))):
            yield f"{cell.name}: {doubt}" if len(scores.runs) > 1 else doubt
    yield from hand_cautions(scores)
    if scores.sets_left_out:
        yield f"Left out for a missing or rejected trial: {counted(scores.sets_left_out, 'set')}."
    if scores.sets_not_played:
        yield f"Planned and never started: {counted(scores.sets_not_played, 'set')}."
    if harmful := scores.harmful_scales_pa:
        listed = ", ".join(map(scale_text, harmful))
        if len(harmful) > _SCALES_LISTED:
            listed = f"{len(harmful)} scales from {scale_text(harmful[0])}"
        yield f"Vm fell under {HARMFUL_VM_MV:g} mV at {listed} pA, which can harm a living cell."


def _doubts(run: Run) -> Iterator[str]:
    for decision in run.decisions:
        cell = f"Cell {decision.electrode}: " if run.header.electrodes else ""
        if decision.action == DROPPED:
            yield f"{cell}dropped after {decision.at_s:.0f} s: {decision.reason}"
        elif decision.action in _DOUBTS:
            yield cell + decision.reason


def _study_cautions(scores: Scores) -> Iterator[str]:
    if unfinished := [cell.name for cell in scores.cells if cell.status != "complete"]:
        yield f"Not finished: {', '.join(unfinished)}."
    if scores.protocol.scoring.sets == "none":
        return
    fewest = min(group.means["accuracy"].cells for group in scores.groups or [scores.pooled])
    if fewest < FEW_CELLS:
        yield f"With fewer than {FEW_CELLS} cells in a group, intervals may be too narrow."
    if len({collected.run.protocol.seed for collected in scores.runs}) < len(scores.runs):
        yield "Cells that share a seed share their targets, which widens the intervals."
    if scores.groups_differ:
        yield f"The groups' stimuli differ ({scores.groups_differ}): read each group on its own."
    if empty := [cell.name for cell in scores.cells if cell.accuracy is None]:
        yield f"No whole set, and so not counted: {', '.join(empty)}."
