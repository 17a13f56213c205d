"""The report's account of a run: how it went, what was thrown away, and how to play it again."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import tomli_w

from bioiface.report import words
from bioiface.report.figures.health import MEASURE_NAMES, health_figure
from bioiface.report.page import Block, Listing, Plot, Section
from bioiface.report.tables import Table
from bioiface.report.words import counted
from bioiface.scoring.collect import Collected
from bioiface.store.run import Run

# tomli_w gives each number of a list a line of its own.
_NUMBER_LIST = re.compile(r"\[\n((?: +[-+.e\d]+,\n)+)\]")


def measured_values(collected: Collected, name: str) -> list[float]:
    """From the health pulses. Rest can also be read from each sweep's baseline."""
    pulses = (probe for probe in collected.run.probes if probe.purpose == "health")
    values = [pulse.measures[name] for pulse in pulses if name in pulse.measures]
    if name == "rest_mv" and not values:
        return [record.rest_mv for record in collected.run.attempts if record.rest_mv is not None]
    return values


def _whole_and_ends(values: list[float]) -> tuple[list[float], ...]:
    """One pulse is too noisy to stand for the start or the end."""
    third = max(1, len(values) // 3)
    return values, values[:third], values[-third:]


def cell_section(collected: Collected) -> Section:
    rows = [
        [f"{title} ({unit})", *(f"{np.median(part):.3g}" for part in _whole_and_ends(values))]
        for name, (title, unit) in MEASURE_NAMES.items()
        if (values := measured_values(collected, name))
    ]
    blocks: list[Block] = [
        Table(["median of", "the run", "its first third", "its last third"], rows)
    ]
    if rows and (collected.run.probes or collected.run.header.cell == "living"):
        caption = "The cell over the run. Red crosses are rejected sweeps."
        blocks.append(Plot("health", partial(health_figure, collected), caption))
    return Section("The cell", blocks)


def course_section(collected: Collected) -> Section:
    run, sweeps = collected.run, collected.run.attempts
    floor_pa = run.protocol.floor_pa
    facts = [
        ["Ended", f"{run.ending.status.capitalize()}. {run.ending.reason}"],
        ["Trials", f"{len(run.trials):,} of {run.header.planned_trials:,} played"],
        ["Sweeps", f"{len(sweeps):,} stored, {sum(r.rejected for r in sweeps):,} rejected"],
        [
            "Sets",
            f"{len(collected.whole):,} whole, {len(collected.left_out):,} left out, "
            f"{collected.not_played:,} never started",
        ],
        [
            "Current floor",
            "none" if floor_pa is None else f"no current under {floor_pa:g} pA was sent",
        ],
    ]
    if run.protocol.notes:
        facts.append(["Notes", run.protocol.notes])
    left_out = [[str(number), why] for number, why in collected.left_out.items()]
    return Section(
        "How the run went",
        [
            Table([], facts, is_prose=True),
            _rejections(collected),
            Table(["set", "why"], left_out, "Sets left out", is_prose=True),
            _warnings(collected),
            _decisions(run),
        ],
    )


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
    rows = [
        [
            "{}:{:02}".format(*divmod(round(decision.at_s), 60)),
            decision.action,
            ", ".join(
                f"{name}\u00a0=\u00a0{words.scale(v)}" for name, v in decision.values.items()
            ),
            decision.reason,
        ]
        for decision in run.decisions
    ]
    return Table(["min:s", "action", "values", "why"], rows, "Decisions", is_prose=True)


def settings_section(run: Run) -> Section:
    how = "Save these two files, then: bioiface run protocol.toml --rig rig.toml"
    if run.header.rig.get("kind") == "clampex":
        how = "Save the protocol, then: bioiface clampex export protocol.toml --out stimuli"
    versions = ", ".join(f"{name} {version}" for name, version in run.header.versions.items())
    return Section(
        "Settings",
        [
            how,
            Listing("protocol.toml", as_toml(run.header.protocol)),
            Listing("rig.toml", as_toml(run.header.rig)),
            f"Recorded with {versions}.",
        ],
    )


def as_toml(settings: Mapping[str, Any]) -> str:
    text = tomli_w.dumps(_without_nulls(settings))
    return _NUMBER_LIST.sub(lambda found: f"[{' '.join(found[1].split()).rstrip(',')}]", text)


def _without_nulls(value: Any) -> Any:
    """TOML has no null: a setting that is off is left out."""
    if isinstance(value, Mapping):
        return {key: _without_nulls(held) for key, held in value.items() if held is not None}
    if isinstance(value, list):
        return [_without_nulls(held) for held in value if held is not None]
    return value


def describe(run: Run) -> str:
    header = run.header
    cell = header.rig.get("cell")
    model = f" ({cell['model']})" if isinstance(cell, Mapping) and "model" in cell else ""
    return " · ".join(
        [
            f"{header.cell} cell{model}",
            f"{header.rig.get('kind', 'unknown')} rig at {header.rate_hz / 1e3:g} kHz",
            f"{run.protocol.targets} targets",
            counted(len(run.trials), "trial"),
            f"{header.started_at:%Y-%m-%d %H:%M}",
        ]
    )
