"""Plays a protocol on a rig, into a run folder."""

import itertools
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.experiment.auto import Tuner
from bioiface.experiment.check import summarise
from bioiface.experiment.observer import Confirm, Observer
from bioiface.experiment.player import Player
from bioiface.experiment.resume import rig_changes
from bioiface.experiment.session import Session
from bioiface.rig.controller import Controller
from bioiface.rig.open_rig import Rig, open_rig
from bioiface.rig.settings import RigSettings
from bioiface.store.folder import saying_how_to_go_on
from bioiface.store.records import TrialRecord
from bioiface.store.run import RUN_FOLDER, Run
from bioiface.store.writer import header_for, writing_run
from bioiface.tasks.controller import ControllerTask
from bioiface.tasks.plan import Plan


@dataclass(frozen=True)
class Job:
    """`source` names the protocol in messages."""

    plan: Plan
    rig: RigSettings
    out: Path
    source: str
    resume: bool = False
    controller: Controller | None = None


def play(job: Job, observer: Observer, confirm: Confirm) -> Run:
    """Everything that can be refused or computed is, before the rig opens."""
    if isinstance(job.plan.protocol, ControllerTask) and job.controller is None:
        raise InputError(f"{job.source}: a controller runs from Python: use run_controller().")
    before = Run(job.out) if RUN_FOLDER.is_resumed(job.out, job.resume) else None
    changes = rig_changes(before, job.plan.protocol, job.rig) if before else []
    if before and before.ending.status == "complete" and not _lacks_trials(before):
        return before
    plan = before.plan if before else job.plan
    summary = summarise(plan, job.rig, job.source)
    plan.design_all(observer.preparing)
    computes_ahead = job.rig.real_time and job.controller is None
    if computes_ahead:
        plan.compute_ahead(job.rig.rate_hz)
    if job.rig.device is not None and not confirm(f"{summary} Play it on {job.rig.device}?"):
        raise KeyboardInterrupt
    with open_rig(job.rig) as rig:
        if computes_ahead:
            # Again, in case the device cannot run at just the rate that was asked for.
            plan.compute_ahead(rig.rate_hz)
        _record(job, plan, rig, before, changes, observer)
    return Run(job.out)


def _record(
    job: Job,
    plan: Plan,
    rig: Rig,
    before: Run | None,
    changes: list[str],
    observer: Observer,
) -> None:
    if before and before.header.rate_hz != rig.rate_hz:
        raise InputError(
            f"{job.out}: was recorded at {before.header.rate_hz:g} Hz, and the rig now runs at "
            f"{rig.rate_hz:g} Hz. Set rate_hz as it was, or choose a new folder."
        )
    header = header_for(
        plan,
        job.rig.model_dump(mode="json"),
        "model" if job.rig.device is None else "living",
        rig.rate_hz,
        datetime.now().astimezone(),
    )
    with (
        writing_run(job.out, plan, None if before else header) as writer,
        saying_how_to_go_on(job.out, can_resume=job.controller is None),
    ):
        session = Session(rig, plan, writer, observer)
        if changes:
            session.decide("resume", f"The rig file changed: {'; '.join(changes)}.")
        _play_trials(session, job.controller)


def _play_trials(session: Session, controller: Controller | None) -> None:
    player, plan = Player(session, controller), session.plan
    done = {r.trial.number: r for r in session.writer.before.trials if _is_done(r, session)}
    if plan.calibration_keys:
        if not session.real_time:
            # The rule's state is rebuilt by simulating again. What is stored is not stored twice.
            session.writer.skip_what_is_stored()
            done = {}
        Tuner(session, player).play(done)
        return
    if session.real_time:
        player.expected_rest_mv = session.check_cell().rest_mv
        session.schedule_a_rest()
    for is_done, group in itertools.groupby(plan.trials, lambda trial: trial.number in done):
        trials = list(group)
        if is_done:
            session.advance(len(trials) * plan.period_s)
        else:
            player.play(trials)


def _is_done(record: TrialRecord, session: Session) -> bool:
    """A rig may have been put right since it rejected a sweep. A model would do the same again."""
    return not (record.rejected and session.real_time)


def _lacks_trials(run: Run) -> bool:
    return sum(not record.rejected for record in run.trials) < run.header.planned_trials
