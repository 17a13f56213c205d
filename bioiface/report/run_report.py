"""The report of one run."""

import logging
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bioiface.base.errors import InputError
from bioiface.report.browser import trial_browser
from bioiface.report.figures import style
from bioiface.report.figures import trials as figures
from bioiface.report.figures.health import MEASURE_NAMES, course_figure, health_figure
from bioiface.report.page import Block, Plot, Section, accuracy_blocks, settings_section, write_page
from bioiface.report.remarks import note_blocks
from bioiface.report.sketches import Sketches
from bioiface.report.tables import (
    Table,
    column_name,
    counted,
    number,
    percent,
    response_table,
    scale_text,
    score_tables,
)
from bioiface.report.verdict import verdict
from bioiface.scoring.scores import Scores
from bioiface.scoring.sets import Collected, WholeSet, should_fire
from bioiface.scoring.summary import Summary
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run

log = logging.getLogger(__name__)

RUN_REPORT = "report.html"
_MAX_TRACES, _MAX_FIRING_ROWS = 4, 24


def write_run_report(
    scores: Scores, out: Path | None = None, timing: bool = False, sketches: Sketches | None = None
) -> Path:
    """Write the page of a scored run, by default into its folder."""
    run, sections = scores.runs[0].run, run_sections(scores)
    after = [section.title for section in sections].index("Spikes") + 1
    sections.insert(after, Section("Spike timing", _timing(scores.runs[0], timing)))
    sections.insert(after - 1, Section("Every trial", [trial_browser(run, sketches or Sketches())]))
    title = f"{run.protocol.labels.title}: {scores.cells[0].name}"
    path = out or cell_page(run.path / RUN_REPORT, run)
    return write_page(path, title, _describe(run), verdict(scores), sections)


def cell_page(path: Path, run: Run) -> Path:
    """One of several cells has its page beside that of them all."""
    return path.with_stem(f"{path.stem}-cell-{run.electrode}") if run.electrode else path


def run_sections(scores: Scores) -> list[Section]:
    collected, summary, harmful_pa = scores.runs[0], scores.summary, scores.harmful_scales_pa
    run = collected.run
    accuracy = accuracy_blocks(summary, run.protocol, harmful_pa)
    if accuracy and summary.adaptive:
        caption = "Each set at the scale that the run chose for it."
        accuracy.insert(0, Plot("scales", partial(course_figure, collected), caption))
    how = "Save these two files, then: bioiface run protocol.toml --rig rig.toml"
    if run.header.rig.get("kind") == "clampex":
        how = "Save the protocol, then: bioiface clampex export protocol.toml --out stimuli"
    files = {"protocol.toml": run.header.protocol, "rig.toml": run.header.rig}
    return [
        Section("Scores", _overview(scores)),
        Section("Notes", note_blocks(scores)),
        Section(run.protocol.labels.title, _own_figure(run)),
        Section("The stimulus and the cell", _example(collected, summary)),
        Section("Spikes", _spikes(scores)),
        Section("Accuracy", accuracy),
        *(_cell_section(collected if cell is run else Collected(cell)) for cell in run.cells),
        _course_section(collected),
        settings_section(how, files, run.header.versions),
    ]


def _describe(run: Run) -> str:
    header = run.header
    cell = header.rig.get("cell")
    model = f" ({cell['model']})" if isinstance(cell, Mapping) and "model" in cell else ""
    parts = [
        f"{len(run.cells)} {header.cell} cells"
        if header.electrodes
        else f"{header.cell} cell{model}",
        f"{header.rig.get('kind', 'unknown')} rig at {header.rate_hz / 1e3:g} kHz",
        f"{header.protocol['targets']} targets" if "targets" in header.protocol else "",
        counted(len(run.trials), "trial"),
        f"{header.started_at:%Y-%m-%d %H:%M}",
    ]
    return " · ".join(filter(None, parts))


def _overview(scores: Scores) -> list[Block]:
    task, harmful_pa = scores.protocol, scores.harmful_scales_pa
    responses = response_table(scores.responses, task.labels)
    if scores.summary.headline is None:
        return [responses]
    meaning = task.labels.meaning
    if harmful_pa:
        meaning += " A scale marked ! drove Vm under −120 mV."
    first, *others = score_tables(scores.summary, task, harmful_pa=harmful_pa)
    return [first, meaning, *others, responses]


def _own_figure(run: Run) -> list[Block]:
    with style.house_style():
        figure = Figure(figsize=(style.WIDTH_IN, 3.2), layout="constrained")
        caption = run.protocol.draw(run, figure)
    return [Plot("task", lambda: figure, caption)] if caption else []


def _at_scale(sets: list[WholeSet], scale_pa: float | None) -> list[WholeSet]:
    """The sets at one scale, or all of them for None."""
    return [records for records in sets if scale_pa in (None, records[0].trial.scale_pa)]


def _example(collected: Collected, summary: Summary) -> list[Block]:
    """The first whole set at the best scale, right or wrong. Failing that, the last sweep."""
    run, sets = collected.run, _at_scale(collected.scored or collected.whole, summary.best_scale_pa)
    if not (records := sets[0] if sets else run.attempts[-1:]):
        return []
    trial = records[0].trial
    which = f"Set {trial.set}, the first whole one at {scale_text(trial.scale_pa)} pA."
    if not sets:
        which = f"Trial {trial.number}, the last that was played."
    blocks: list[Block] = []
    try:
        if run.plan.network is not None:
            caption = (
                f"{which} Above: the phase of each node. Below: the coherence of each patch, in "
                "colour where the cell should fire, with the readout threshold dashed. Solid lines "
                "are inputs and dotted ones target times."
            )
            blocks.append(Plot("phases", partial(figures.phase_figure, run.plan, records), caption))
        shown, note = _telling_trials(collected, records)
        traces = [(figures.title(run.protocol.labels, r), r, run.sweep(r)) for r in shown]
    except InputError as error:
        # Scores need only the journal, so a lost file costs a figure and not the report.
        log.warning("The report lacks a figure: %s", error)
        return [*blocks, f"A figure is missing. {error}"]
    caption = f"{which} The current that was sent, and the cell's answer. {note}"
    if any(record.trial.slot.windows for record in shown):
        caption += " Spikes count where it is shaded."
    return [*blocks, Plot("traces", partial(figures.trace_figure, traces), caption)]


def _telling_trials(collected: Collected, records: WholeSet) -> tuple[WholeSet, str]:
    """The few trials of a set whose traces are shown, with a control's; and why those."""
    run, note = collected.run, ""

    def nearness(record: TrialRecord) -> tuple[int, float]:
        return len(record.spike_times_s), float(np.max(run.sweep(record).vm_mv, initial=-np.inf))

    if run.protocol.scoring.sets == "none":
        shown = [records[row] for row in np.linspace(0, len(records) - 1, _MAX_TRACES).astype(int)]
        shown = records if len(records) <= _MAX_TRACES else shown
    elif run.protocol.scoring.sets == "choice" or len(records) > _MAX_TRACES:
        shown = [record for record in records if should_fire(record)][: _MAX_TRACES - 1]
        if rivals := [record for record in records if not should_fire(record)]:
            shown.append(max(rivals, key=nearness))
            note = "The last is the trial that came nearest to a false alarm."
    else:
        controls = _at_scale(collected.controls, records[0].trial.scale_pa) or collected.controls
        shown = records + (controls[0] if controls and collected.scored else [])
    return shown[:_MAX_TRACES], note


def _spikes(scores: Scores) -> list[Block]:
    collected, summary, labels = scores.runs[0], scores.summary, scores.protocol.labels
    if summary.headline is None:
        return []
    is_chain = scores.protocol.scoring.sets == "chain"
    trials = [record for records in collected.scored for record in records]
    kinds = {
        "Trials that should fire": [record for record in trials if should_fire(record)],
        "Trials that should stay silent": [record for record in trials if not should_fire(record)],
    }
    if is_chain:
        controls = [record for records in collected.controls for record in records]
        kinds = {labels.of(trials[0].trial): trials, labels.control: controls}

    def played_at(records: list[TrialRecord], scale_pa: float | None) -> list[TrialRecord]:
        return [record for record in records if scale_pa in (None, record.trial.scale_pa)]

    columns = [
        figures.Column(
            title,
            {column_name(s): played_at(records, s) for s in summary.columns_pa},
            played_at(records, summary.best_scale_pa),
        )
        for title, records in kinds.items()
        if records
    ]
    caption = "Above: a row for each trial of the whole sets, and a tick for each spike"
    if max(map(len, kinds.values())) > figures.MAX_RASTER_ROWS:
        caption += f" (the earliest {figures.MAX_RASTER_ROWS:,} trials a side)"
    where = f" at {scale_text(summary.best_scale_pa)} pA" if summary.best_scale_pa else ""
    draw = partial(figures.raster_figure, columns, None if is_chain else trials[0].trial.timeline)
    rows_pa = summary.columns_pa
    if len(rows_pa) > _MAX_FIRING_ROWS:
        rows_pa = [summary.best_scale_pa]
    rows = [[column_name(s), *map(number, rates_hz(played_at(trials, s)))] for s in rows_pa]
    titles = ["scale (pA)", "rate where it should fire (Hz)", "rate elsewhere (Hz)"]
    blocks: list[Block] = [
        Plot("spikes", draw, f"{caption}. Below: the mean rate{where}."),
        Table(titles, rows),
    ]
    if latencies_s := scores.handover_latencies_s:
        draw = partial(figures.latency_figure, latencies_s)
        blocks.append(Plot("hand-overs", draw, "The latency of each hand-over."))
    return blocks


def rates_hz(records: list[TrialRecord]) -> list[float | None]:
    """The rate in the windows that should hold spikes, and that in the others."""
    spikes, time_s = {True: 0, False: 0}, {True: 0.0, False: 0.0}
    for record in records:
        for window in record.trial.slot.windows:
            spikes[window.should_fire] += len(window.spikes_in(record.spike_times_s))
            time_s[window.should_fire] += window.stop_s - window.start_s
    return [spikes[kind] / time_s[kind] if time_s[kind] else None for kind in (True, False)]


def _timing(collected: Collected, is_asked: bool) -> list[Block]:
    """Unasked, only where a current was repeated and drew spikes: elephant is slow to import."""
    if not is_asked and not any(r.spike_times_s for pair in collected.repeated for r in pair):
        return []
    from bioiface.scoring.timing import COINCIDENCE_S, TIME_CONSTANT_S, timings

    rows = []
    for row in timings(collected):
        measures = row.reliability, row.distance_within, row.distance_between
        name = column_name(row.scale_pa)
        rows.append([name, str(row.pairs), *map(number, measures), percent(row.separation)])
    titles = ["scale (pA)", "pairs", "reliability", "distance within", "between", "separation"]
    return [
        Table(titles, rows),
        f"Reliability is the spike time tiling coefficient within {1e3 * COINCIDENCE_S:g} ms, of "
        "pairs of trials with the very same current: 1 for the same times, 0 for chance. "
        f"Distances are van Rossum's at {1e3 * TIME_CONSTANT_S:g} ms: among the trials that should "
        "fire, and between those and the rest. Separation is how often a trial's nearest train is "
        "of its own kind: 50% by chance.",
    ]


def measured_values(collected: Collected, name: str) -> list[float]:
    """From the health pulses. Rest can also be read from each sweep's baseline."""
    pulses = (probe for probe in collected.run.probes if probe.purpose == "health")
    values = [pulse.measures[name] for pulse in pulses if name in pulse.measures]
    if name == "rest_mv" and not values:
        return [record.rest_mv for record in collected.run.attempts if record.rest_mv is not None]
    return values


def _cell_section(collected: Collected) -> Section:
    rows, electrode = [], collected.run.electrode
    for name, (title, unit) in MEASURE_NAMES.items():
        if values := measured_values(collected, name):
            # One pulse is too noisy to stand for the start or the end.
            third = max(1, len(values) // 3)
            parts = values, values[:third], values[-third:]
            rows.append([f"{title} ({unit})", *(f"{np.median(part):.3g}" for part in parts)])
    titles = ["median of", "the run", "its first third", "its last third"]
    blocks: list[Block] = [Table(titles, rows)]
    if rows and (collected.run.probes or collected.run.header.cell == "living"):
        caption = "The cell over the run. Red crosses are rejected sweeps."
        name = f"health-{electrode}" if electrode else "health"
        blocks.append(Plot(name, partial(health_figure, collected), caption))
    return Section(f"Cell {electrode}" if electrode else "The cell", blocks)


def _course_section(collected: Collected) -> Section:
    run, sweeps = collected.run, collected.run.attempts
    floor_pa = run.protocol.floor_pa
    floor = "none" if floor_pa is None else f"no current under {floor_pa:g} pA was sent"
    sets = f"{len(collected.whole):,} whole, {len(collected.left_out):,} left out"
    facts = [
        ["Ended", f"{run.ending.status.capitalize()}. {run.ending.reason}"],
        ["Trials", f"{len(run.trials):,} of {run.header.planned_trials:,} played"],
        ["Sweeps", f"{len(sweeps):,} stored, {sum(r.rejected for r in sweeps):,} rejected"],
        ["Sets", f"{sets}, {collected.not_played:,} never started"],
        ["Current floor", floor],
    ]
    if run.protocol.notes:
        facts.append(["Notes", run.protocol.notes])
    left_out = [[str(number), why] for number, why in collected.left_out.items()]
    blocks = [Table([], facts, is_prose=True), _rejections(collected)]
    blocks.append(Table(["set", "why"], left_out, "Sets left out", is_prose=True))
    return Section("How the run went", [*blocks, _warnings(collected), _decisions(run)])


def _rejections(collected: Collected) -> Table:
    last = {record.trial.number: record for record in collected.run.trials}
    rows = [
        [
            str(record.trial.number),
            str(record.trial.set),
            "lost" if last[record.trial.number].rejected else "played again",
            " ".join(finding.message for finding in record.findings if finding.rejects),
        ]
        for record in collected.run.attempts
        if record.rejected
    ]
    caption = "Rejected sweeps, which stay in the run folder"
    return Table(["trial", "set", "outcome", "why"], rows, caption, is_prose=True)


def _warnings(collected: Collected) -> Table:
    found = [(r, f) for r in collected.run.attempts for f in r.findings if not f.rejects]
    firsts = {f.check: f"Trial {r.trial.number}: {f.message}" for r, f in reversed(found)}
    rows = [
        [check.replace("_", " "), f"{count:,}", firsts[check]]
        for check, count in Counter(finding.check for _, finding in found).most_common()
    ]
    caption = "Warnings, which reject nothing"
    return Table(["check", "sweeps", "the first"], rows, caption, is_prose=True)


def _decisions(run: Run) -> Table:
    rows = []
    for decision in run.decisions:
        at = "{}:{:02}".format(*divmod(round(decision.at_s), 60))
        values = (f"{name}\u00a0=\u00a0{scale_text(v)}" for name, v in decision.values.items())
        cell = f"cell {decision.electrode}: " if run.header.electrodes else ""
        rows.append([at, cell + decision.action, ", ".join(values), decision.reason])
    return Table(["min:s", "action", "values", "why"], rows, "Decisions", is_prose=True)
