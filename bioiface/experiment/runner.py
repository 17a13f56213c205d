"""Makes a run ready, new or resumed, and plays it on a rig into its folder."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

from bioiface.base.errors import InputError, RigError
from bioiface.ephys.properties import PulseResponse
from bioiface.experiment import resume
from bioiface.experiment.check import summarise
from bioiface.experiment.conductor import Conductor
from bioiface.experiment.recovery import restore_lost_lines
from bioiface.experiment.session import Observer, Session
from bioiface.rig.controller import Controller
from bioiface.rig.open_rig import Rig, open_rig
from bioiface.rig.settings import RigSettings
from bioiface.store.folder import saying_how_to_go_on
from bioiface.store.records import amplifier_state
from bioiface.store.run import RUN_FOLDER, Run
from bioiface.store.writer import header_for, writing_run
from bioiface.tasks.plan import Plan

log = logging.getLogger(__name__)

Confirm = Callable[[str], bool]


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
    """Open the job's rig, once the operator agrees, for this run alone."""
    ready = ReadyRun(job, observer)
    if not ready.is_finished:
        device = job.rig.device
        if device is not None and not confirm(f"{ready.summary} Play it on {device}?"):
            raise KeyboardInterrupt
        with open_rig(job.rig) as rig:
            ready.play_on(rig, confirm)
    return Run(job.out)


class ReadyRun:
    """Everything that can be refused or computed is, before a cell has to wait for it."""

    def __init__(self, job: Job, observer: Observer) -> None:
        if job.plan.protocol.feedback == "stream" and job.controller is None:
            raise InputError(f"{job.source}: a controller runs from Python: use run_controller().")
        self._job, self._observer = job, observer
        self._before: Run | None = None
        self._changes: list[str] = []
        if RUN_FOLDER.is_resumed(job.out, job.resume):
            self._before = Run(job.out, warn=False)
            self._changes = resume.rig_changes(self._before, job.plan.protocol, job.rig)
            resume.keep_changed_notes(self._before, job.plan.protocol, job.rig)
            if self._before.losses:
                for mended in restore_lost_lines(job.out):
                    log.warning("%s: %s", job.out, mended)
                self._before = Run(job.out)
        # The stored targets, but the caller's own task, which may be a subclass.
        self._plan = (
            Plan(job.plan.protocol, self._before.plan.designs) if self._before else job.plan
        )
        self.is_finished = self._before is not None and resume.is_finished(self._before)
        if not self.is_finished:
            self.summary = summarise(self._plan, job.rig, job.source)
            self._plan.design_all(observer.preparing)
            self._compute_ahead(job.rig.rate_hz)

    def play_on(self, rig: Rig, confirm: Confirm = lambda question: False) -> None:
        """The rig stays open, with its output at zero. The cell may need a `confirm`."""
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
        if job.rig.electrodes:
            each = tuple(electrode.model_dump(mode="json") for electrode in rig.electrodes)
            header = replace(header, electrodes=each)
        with (
            # A simulation can be played again, so it need not wait for the disk.
            writing_run(job.out, plan, None if before else header, job.rig.real_time) as writer,
            saying_how_to_go_on(job.out, can_resume=job.controller is None),
            rig.heeding(self._observer.held_up),
        ):
            done = resume.begin_sitting(writer, plan, job.rig)
            conductor = Conductor(rig, plan, writer, self._observer, job.controller)
            for session in conductor.sessions.values():
                if job.rig.real_time:
                    session.cell.first_checked = partial(self._before_any_trial, session, confirm)
                if self._changes:
                    session.decide("resume", f"The rig file changed: {'; '.join(self._changes)}.")
            conductor.play(done)

    def _compute_ahead(self, rate_hz: float) -> None:
        if self._job.rig.real_time and self._job.controller is None:
            self._plan.compute_ahead(rate_hz)

    def _before_any_trial(self, session: Session, confirm: Confirm, now: PulseResponse) -> None:
        self._ask_if_changed(session, confirm, now)
        if not session.cell.pulser.gain_is_vouched:
            self._ask_of_resistance(session, confirm, now)

    def _ask_of_resistance(self, session: Session, confirm: Confirm, now: PulseResponse) -> None:
        """A wrong command gain shows only as a resistance that is wrong by the same factor."""
        reading = (
            f"The cell reads {now.input_resistance_mohm:.0f} MOhm, and no telegraph or current "
            "monitor confirms the amplifier's gain."
        )
        if self._job.rig.device is None:
            session.say(f"{reading} With a living cell, you would be asked whether that is right.")
            return
        if not confirm(f"{session.prefix}{reading} Is that resistance right for this cell?"):
            stop = KeyboardInterrupt()
            stop.add_note(
                "No trial was played. If it reads too high, the cell gets that many times too much "
                "current: check command_pa_per_v against the amplifier."
            )
            raise stop
        session.decide("confirm resistance", f"{reading} The run was told to go on.")

    def _ask_if_changed(self, session: Session, confirm: Confirm, now: PulseResponse) -> None:
        if self._before is None:
            return
        amplifier = amplifier_state(session.cell.settings.model_dump(mode="json"))
        if change := resume.how_the_cell_changed(self._before, now, amplifier, session.electrode):
            session.say(change)
            if not confirm("Is it the same cell?"):
                if self._job.rig.electrodes:
                    raise RigError("it is not the cell that the run began with.")
                stop = KeyboardInterrupt()
                stop.add_note("A new cell needs a new folder.")
                raise stop
            session.decide("changed cell", f"{change} The operator went on.")
