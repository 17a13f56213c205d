"""Makes a run ready, new or resumed, and plays it on a rig into its folder."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.settings import Difference, changes_since
from bioiface.experiment.check import summarise
from bioiface.experiment.session import Observer, Session
from bioiface.rig.controller import Controller
from bioiface.rig.open_rig import Rig, open_rig
from bioiface.rig.settings import RigSettings
from bioiface.store.folder import require_same_settings, saying_how_to_go_on
from bioiface.store.run import RUN_FOLDER, Run
from bioiface.store.writer import RunWriter, header_for, writing_run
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


def play(job: Job, observer: Observer, confirm: Callable[[str], bool]) -> Run:
    """Open the job's rig, once the operator agrees, for this run alone."""
    ready = ReadyRun(job, observer)
    if not ready.is_finished:
        device = job.rig.device
        if device is not None and not confirm(f"{ready.summary} Play it on {device}?"):
            raise KeyboardInterrupt
        with open_rig(job.rig) as rig:
            ready.play_on(rig)
    return Run(job.out)


class ReadyRun:
    """Everything that can be refused or computed is, before a cell has to wait for it."""

    def __init__(self, job: Job, observer: Observer) -> None:
        if job.plan.protocol.feedback == "stream" and job.controller is None:
            raise InputError(f"{job.source}: a controller runs from Python: use run_controller().")
        self._job, self._observer = job, observer
        self._before = Run(job.out) if RUN_FOLDER.is_resumed(job.out, job.resume) else None
        self._changes = _rig_changes(self._before, job) if self._before else []
        # The stored targets, but the caller's own task, which may be a subclass.
        self._plan = (
            Plan(job.plan.protocol, self._before.plan.designs) if self._before else job.plan
        )
        self.is_finished = self._before is not None and _is_finished(self._before)
        if not self.is_finished:
            self.summary = summarise(self._plan, job.rig, job.source)
            self._plan.design_all(observer.preparing)
            self._compute_ahead(job.rig.rate_hz)

    def play_on(self, rig: Rig) -> None:
        """The rig stays open, with its output at zero."""
        job, plan, before = self._job, self._plan, self._before
        if before and before.header.rate_hz != rig.rate_hz:
            raise InputError(
                f"{job.out}: was recorded at {before.header.rate_hz:g} Hz, and the rig now runs at "
                f"{rig.rate_hz:g} Hz. Set rate_hz as it was, or choose a new folder."
            )
        # Again, in case the device cannot run at just the rate that was asked for.
        self._compute_ahead(rig.rate_hz)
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
            session = Session(rig, plan, writer, self._observer, job.controller)
            if self._changes:
                session.decide("resume", f"The rig file changed: {'; '.join(self._changes)}.")
            session.play(_trials_done(writer, plan, job.rig))

    def _compute_ahead(self, rate_hz: float) -> None:
        if self._job.rig.real_time and self._job.controller is None:
            self._plan.compute_ahead(rate_hz)


def _rig_changes(run: Run, job: Job) -> list[str]:
    """What changed on a bench, where a port or a gain may have been put right meanwhile.

    Any other change would mix two experiments in one folder, and is refused.
    """
    rig = job.rig
    refused: list[Difference | str] = [*changes_since(run.header.protocol, job.plan.protocol)]
    changes, kind = changes_since(run.header.rig, rig), run.header.rig.get("kind")
    if kind != rig.kind:
        refused.append(Difference("the rig's kind", kind, rig.kind))
    elif not rig.real_time:
        refused += changes
    elif (rig.device is None) != (run.header.cell == "model"):
        refused.append("an emulator and real hardware cannot share a run")
    require_same_settings(run.path, refused)
    return list(map(str, changes))


def _is_finished(run: Run) -> bool:
    good = sum(not record.rejected for record in run.trials)
    return run.ending.status == "complete" and good >= run.header.planned_trials


def _trials_done(writer: RunWriter, plan: Plan, rig: RigSettings) -> set[int]:
    """The numbers of the trials that a resumed run need not play."""
    stored = writer.before.trials
    if not rig.real_time:
        if not plan.protocol.adaptive:
            return {record.trial.number for record in stored}
        # The tuner's state is rebuilt by simulating again. What is stored is not stored twice.
        writer.skip_what_is_stored()
        return set()
    # A rig may have been put right since it rejected a sweep.
    good = [record.trial for record in stored if not record.rejected]
    if not plan.protocol.adaptive:
        return {trial.number for trial in good}
    # A set that an earlier sitting began is played whole, at the scale of this one.
    held = Counter((trial.set, trial.scale_pa) for trial in good)
    return {trial.number for trial in good if held[trial.set, trial.scale_pa] == trial.set_size}
