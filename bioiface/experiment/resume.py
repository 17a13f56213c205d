"""What a resumed run checks and keeps: its settings, its cell, and the trials that are done."""

import statistics
import time

from bioiface.base.settings import Difference, changes_since
from bioiface.ephys.properties import PulseResponse
from bioiface.rig.settings import RigSettings
from bioiface.scoring.sets import flaw, started_sets
from bioiface.store.folder import require_same_settings
from bioiface.store.records import AmplifierState, Note
from bioiface.store.run import Run
from bioiface.store.writer import RunWriter, add_remark
from bioiface.tasks.plan import Plan
from bioiface.tasks.task import Task

# A cell that has changed by more than this over a break is asked about.
SAME_REST_MV, SAME_RESISTANCE_RATIO = 5.0, 1.4
_PULSES_COMPARED = 8


def rig_changes(run: Run, protocol: Task, rig: RigSettings) -> list[str]:
    """What changed on a bench, where a port or a gain may have been put right meanwhile.

    Any other change but that of the notes would mix two experiments in one folder, and is refused.
    """
    refused: list[Difference | str] = [*changes_since(run.header.protocol, protocol, ["notes"])]
    changes, kind = changes_since(run.header.rig, rig), run.header.rig.get("kind")
    if kind != rig.kind:
        refused.append(Difference("the rig's kind", kind, rig.kind))
    elif len(run.cells) != len(rig.per_electrode):
        refused.append(Difference("the count of cells", len(run.cells), len(rig.per_electrode)))
    elif not rig.real_time:
        refused += changes
    elif (rig.device is None) != (run.header.cell == "model"):
        refused.append("an emulator and real hardware cannot share a run")
    require_same_settings(run.path, refused)
    return list(map(str, changes))


def keep_changed_notes(run: Run, protocol: Task, rig: RigSettings) -> None:
    """Store the protocol's notes as a timed note, if the run does not hold them yet."""
    if protocol.notes not in ("", run.protocol.notes, *(note.text for note in run.notes)):
        ends_s = (r.start_s + r.samples / run.header.rate_hz for r in run.attempts)
        now_s = time.time() - run.header.started_at.timestamp()
        at_s = now_s if rig.real_time else max(ends_s, default=0.0)
        add_remark(run.path, Note(at_s, protocol.notes))


def is_finished(run: Run) -> bool:
    is_whole = all(len(_whole(decoder)) >= run.header.planned_trials for decoder in run.decoders)
    return run.ending.status == "complete" and is_whole


def begin_sitting(writer: RunWriter, plan: Plan, rig: RigSettings) -> dict[int, set[int]]:
    """Ready the writer to go on. Gives, by electrode, the trials that need not be played."""
    run, electrodes = writer.before, range(1, len(writer.before.cells) + 1)
    if rig.real_time:
        writer.sitting = max((r.sitting for r in (*run.attempts, *run.probes)), default=0) + 1
        return {number: _whole(run.decoder_of(number)) for number in electrodes}
    is_afresh = not (plan.protocol.adaptive or run.probes or rig.electrodes)
    if is_afresh and not (run.trials and rig.carries_state):
        return {1: {record.trial.number for record in run.trials}}
    # Simulating again rebuilds the cell's state and what was learnt of it. Nothing is stored twice.
    writer.skip_what_is_stored()
    return {number: set() for number in electrodes}


def _whole(run: Run) -> set[int]:
    """The trials of the sets that count. Any other set is played again from its first trial."""
    sets = (records for records in started_sets(run).values() if not flaw(records))
    return {record.trial.number for records in sets for record in records}


def how_the_cell_changed(
    run: Run, now: PulseResponse, amplifier: AmplifierState, electrode: int = 1
) -> str:
    """How a cell differs from the one that gave the run's last good trial, or ''."""
    good = [r for r in run.attempts if not r.rejected and r.electrode == electrode]
    if not good:
        return ""
    pulses = [
        probe
        for probe in run.probes
        if (probe.electrode, probe.sitting) == (electrode, good[-1].sitting)
        and probe.start_s < good[-1].start_s
        and "input_resistance_mohm" in probe.measures
    ][-_PULSES_COMPARED:]
    if not pulses:
        return ""
    rest_mv, resistance_mohm = (
        statistics.median(pulse.measures[name] for pulse in pulses)
        for name in ("rest_mv", "input_resistance_mohm")
    )

    def step(key: str) -> float:
        return float(amplifier.get(key, 0)) - float(run.amplifier(good[-1]).get(key, 0))

    # A new holding current may move the rest, or may have been set to keep it where it was.
    moved_mv = now.rest_mv - rest_mv + step("junction_potential_mv")
    by_holding_mv = step("holding_pa") * resistance_mohm / 1000
    rests_alike = min(abs(moved_mv), abs(moved_mv - by_holding_mv)) <= SAME_REST_MV
    low_mohm, high_mohm = sorted((resistance_mohm, now.input_resistance_mohm))
    if rests_alike and high_mohm <= SAME_RESISTANCE_RATIO * low_mohm:
        return ""
    return (
        f"Before the break the cell rested at {rest_mv:.0f} mV with {resistance_mohm:.0f} MOhm, "
        f"and after it at {now.rest_mv:.0f} mV with {now.input_resistance_mohm:.0f} MOhm. "
        "It may be another cell, and a run is scored as one."
    )
