"""The sections of one run's report."""

import logging
from collections.abc import Collection
from functools import partial

from bioiface.base.errors import InputError
from bioiface.report import firing, provenance, tables, words
from bioiface.report.example import at_scale, example_set, example_traces, row_names
from bioiface.report.figures.accuracy import accuracy_figure, item_figure
from bioiface.report.figures.health import course_figure
from bioiface.report.figures.spikes import MAX_RASTER_ROWS, Column, latency_figure, raster_figure
from bioiface.report.figures.traces import phase_figure, trace_figure
from bioiface.report.page import Block, Plot, Section
from bioiface.report.tables import Table
from bioiface.report.verdict import harmful_scales_pa
from bioiface.scoring.collect import Collected, WholeSet, should_fire
from bioiface.scoring.scores import Scores, handover_latencies_s
from bioiface.scoring.summary import Summary
from bioiface.store.records import TrialRecord

log = logging.getLogger(__name__)

_MAX_FIRING_ROWS = 24


def run_sections(scores: Scores) -> list[Section]:
    collected, summary, harmful_pa = scores.runs[0], scores.summary, harmful_scales_pa(scores)
    return [
        Section("Scores", _overview(collected, summary, harmful_pa)),
        Section("The network and the cell", _example(collected, summary)),
        Section("Spikes", _spikes(collected, summary)),
        Section("Accuracy", _accuracy(collected, summary, harmful_pa)),
        provenance.cell_section(collected),
        provenance.course_section(collected),
        provenance.settings_section(collected.run),
    ]


def _overview(collected: Collected, summary: Summary, harmful_pa: Collection[float]) -> list[Block]:
    if summary.headline is None:
        return []
    protocol = collected.run.protocol
    meaning = (
        "A set is one trial for each patch. It is right when the cell fired for the cued patch "
        "and for no other. Winner: the cued patch fired most."
    )
    if row_names(protocol):
        meaning = (
            "A set is one truth table. It is right when the cell fired for every 1 and for no 0. "
            "Winner: each 1 drew more spikes than any 0."
        )
    elif protocol.closed_loop:
        meaning = (
            "A set is one chain. It is right when the cell fired for every hand-over and then "
            "fell silent. Winner: every hand-over was made, whatever followed."
        )
    return [
        tables.accuracy_table(summary, harmful_pa),
        meaning + " A scale marked ! drove Vm under −120 mV." * bool(harmful_pa),
        tables.epoch_table(summary),
        tables.truth_table(summary, row_names(protocol)),
    ]


def _example(collected: Collected, summary: Summary) -> list[Block]:
    if not (records := example_set(collected, summary.best_scale_pa)):
        return []
    trial, protocol = records[0].trial, collected.run.protocol
    which = f"Set {trial.set}, the first whole one at {words.scale(trial.scale_pa)} pA."
    if not collected.scored:
        which = f"Trial {trial.number}, the last that was played."
    titles = [f"Inputs {name}" for name in row_names(protocol)]
    blocks: list[Block] = []
    try:
        phases = partial(phase_figure, collected.run.plan, records, titles)
        caption = (
            f"{which} Above: the phase of each node. Below: the coherence of each patch, in "
            "colour where the cell should fire, with the readout threshold dashed. Solid lines "
            "are inputs and dotted ones target times."
        )
        blocks.append(Plot("phases", phases, caption))
        traces = example_traces(collected, records)
    except InputError as error:
        # Scores need only the journal, so a lost file costs a figure and not the report.
        log.warning("The report lacks a figure: %s", error)
        return [*blocks, f"A figure is missing. {error}"]
    caption = "The current that was sent, and the cell's answer. Spikes count where it is shaded."
    if len(traces) < len(records):
        caption += " The uncued patch is the one that came nearest to a false alarm."
    return [*blocks, Plot("traces", partial(trace_figure, traces), caption)]


def _trials(sets: list[WholeSet], scale_pa: float | None) -> list[TrialRecord]:
    return [record for records in at_scale(sets, scale_pa) for record in records]


def _spikes(collected: Collected, summary: Summary) -> list[Block]:
    if summary.headline is None:
        return []
    is_chain, trials = collected.run.protocol.closed_loop, _trials(collected.scored, None)
    kinds = {
        "Trials that should fire": [record for record in trials if should_fire(record)],
        "Trials that should stay silent": [record for record in trials if not should_fire(record)],
    }
    if is_chain:
        kinds = {"With feedback": trials, "Feedback cut": _trials(collected.controls, None)}
    shown_pa: list[float | None] = [None] if summary.adaptive else list(summary.scales)
    names = {scale_pa: words.scale(scale_pa) if scale_pa else "all" for scale_pa in shown_pa}

    def played_at(records: list[TrialRecord], scale_pa: float | None) -> list[TrialRecord]:
        return [record for record in records if scale_pa in (None, record.trial.scale_pa)]

    columns = [
        Column(
            title,
            {name: played_at(records, scale_pa) for scale_pa, name in names.items()},
            played_at(records, summary.best_scale_pa),
        )
        for title, records in kinds.items()
        if records
    ]
    timeline = None if is_chain else trials[0].trial.timeline
    caption = "Above: a row for each trial of the whole sets, and a tick for each spike"
    if max(map(len, kinds.values())) > MAX_RASTER_ROWS:
        caption += f" (the earliest {MAX_RASTER_ROWS:,} trials a side)"
    where = "" if summary.adaptive else f" at {words.scale(summary.best_scale_pa)} pA"
    draw = partial(raster_figure, columns, timeline)
    blocks: list[Block] = [Plot("spikes", draw, f"{caption}. Below: the mean rate{where}.")]
    if len(names) > _MAX_FIRING_ROWS:
        names = {summary.best_scale_pa: names[summary.best_scale_pa]}
    rows = [_firing_row(name, played_at(trials, scale_pa)) for scale_pa, name in names.items()]
    titles = ["scale (pA)", "rate where it should fire (Hz)", "rate elsewhere (Hz)", "reliability"]
    blocks += [
        Table(titles, rows),
        f"Reliability is the spike time tiling coefficient within {1e3 * firing.COINCIDENCE_S:g} "
        "ms between repeats of a trial that should fire: 1 for the same times, 0 for chance.",
    ]
    if latencies_s := handover_latencies_s([collected]):
        caption = "The latency of each hand-over."
        blocks.append(Plot("hand-overs", partial(latency_figure, latencies_s), caption))
    return blocks


def _firing_row(name: str, records: list[TrialRecord]) -> list[str]:
    rates_hz = (firing.rate_hz(records, expected) for expected in (True, False))
    return [name, *map(words.number, (*rates_hz, firing.reliability(records)))]


def _accuracy(collected: Collected, summary: Summary, harmful_pa: Collection[float]) -> list[Block]:
    if summary.headline is None:
        return []
    blocks: list[Block] = []
    if summary.adaptive:
        caption = "Each set at the scale that the run chose for it."
        blocks.append(Plot("scales", partial(course_figure, collected), caption))
    elif len(summary.scales) > 1:
        caption = "Accuracy with its 95% interval, and what limits it at either end."
        blocks.append(Plot("accuracy", partial(accuracy_figure, summary, harmful_pa), caption))
    items = partial(item_figure, summary, summary.headline, row_names(collected.run.protocol))
    return [
        *blocks,
        Plot("items", items, "Accuracy for each item and scale, and the confusion matrix."),
        tables.detail_table(summary, harmful_pa),
        "Information is that of the confusion matrix, corrected so that shuffled answers average "
        "0 bits. The first spike is the median over hits, from the start of the scoring window.",
    ]
