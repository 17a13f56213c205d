"""The bench itself: it holds the rig, plays the test pulse and obeys the window's commands."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from bioiface.base.bundled import bundled_names
from bioiface.base.errors import BioifaceError, InputError, RigError
from bioiface.bench.chooser import Chooser
from bioiface.bench.day import Day
from bioiface.bench.link import Link
from bioiface.bench.tester import Tester
from bioiface.bench.watcher import Watcher, described
from bioiface.bench.writing import Writer
from bioiface.ephys.amplifier_state import Mode
from bioiface.experiment.runner import Job, ReadyRun
from bioiface.rig.adapter import Move
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.limits import VmLimitError
from bioiface.rig.open_rig import Rig, ZeroingError, open_rig
from bioiface.rig.settings import RigSettings
from bioiface.store import remarks
from bioiface.store.run import Run
from bioiface.tasks.plan import Plan

log = logging.getLogger(__name__)

PULSE_EVERY_S, _POLL_S = 0.1, 0.05
_MOST_FAILURES = 3
_FIRST_PROTOCOLS = ["steps", "memory-fast"]
_DURING_A_RUN = ("note", "reject", "details", "pause", "stop", "answer")


def serve(settings: RigSettings, day: Day, link: Link) -> None:
    """Hold the rig until the window has gone. A run that is playing then is finished first."""
    package_log = logging.getLogger("bioiface")
    with contextlib.ExitStack() as stack:
        stack.callback(link.close)
        package_log.addHandler(link)
        stack.callback(package_log.removeHandler, link)
        # Entered first, so that the rig is closed before any wait for a report or an export.
        writer = stack.enter_context(contextlib.closing(Writer(link.say)))
        chooser = Chooser(
            settings, lambda text, progress: link.send("check", text=text, progress=progress)
        )
        stack.callback(chooser.close)
        Bench(stack.enter_context(open_rig(settings)), day, link, chooser, writer).work()


class Bench:
    """A command of kind `x` is the method `_do_x`. Only the thread of `work` touches the rig."""

    def __init__(self, rig: Rig, day: Day, link: Link, chooser: Chooser, writer: Writer) -> None:
        self._rig, self._day, self._link = rig, day, link
        self._chooser, self._writer = chooser, writer
        self._tester = Tester(rig)
        self._is_rehearsal = getattr(rig.settings, "emulator", None) is not None
        self._is_pulsing = self._is_paused = False
        self._watcher: Watcher | None = None
        self._wanted: Callable[[], None] | None = None  # a run, once its targets are ready
        self._unfinished: Job | None = None
        self._question, self._answer = "", False
        self._activity, self._failures = "idle", 0
        self._shown: dict[str, Any] = {}

    def work(self) -> None:
        names = list(dict.fromkeys([*_FIRST_PROTOCOLS, *bundled_names("protocol")]))
        about = {"day": str(self._day.folder), "rate_hz": self._rig.rate_hz}
        self._link.send("opened", protocols=names, is_rehearsal=self._is_rehearsal, **about)
        self._chooser.choose(names[0], None)
        with self._showing_errors():
            self._show_cell()
            if self._is_rehearsal:
                self._do_rehearse("new-pipette")
                self._do_mode("voltage-clamp")
            self._tester.read_mode()
        due = time.perf_counter()
        while not self._link.window_gone.is_set():
            self._show_state()
            self._obey(due - time.perf_counter())
            if self._link.window_gone.is_set():
                break
            if self._wanted and self._chooser.is_done:
                wanted, self._wanted = self._wanted, None
                with self._showing_errors():
                    wanted()
            elif (now := time.perf_counter()) >= due:
                # A pulse that came late is made up for, but a long gap is not.
                due = max(due + PULSE_EVERY_S, now - PULSE_EVERY_S)
                self._pulse()
        # A note that was typed just before the end still counts.
        self._obey(0, only=_DURING_A_RUN)

    # What the window is shown

    def _show_state(self) -> None:
        state = {
            "activity": "preparing" if self._wanted else self._activity,
            "mode": self._tester.mode,
            "is_told": self._tester.is_told,
            "is_pulsing": self._is_pulsing,
            "can_go_on": self._unfinished is not None,
            "question": self._question,
        }
        if state != self._shown:
            self._link.send("state", **state)
        self._shown = state

    def _show_cell(self) -> None:
        """Its details and all that it has recorded, which may be from before a restart."""
        cell = self._day.cell
        self._link.send("cell", name=cell and cell.name, details=self._day.details().model_dump())
        runs = [Run(path) for path in self._day.runs]
        rows = [(n.at_s, "noted", {"text": n.text, "at": n.at_s}) for n in self._day.notes()]
        for run in runs:
            began = run.header.started_at.timestamp()
            pace = 1 if self._rig.settings.real_time else 0
            rows += [(began + pace * r.start_s, "sweep", described(run, r)) for r in run.attempts]
        for _, kind, values in sorted(rows, key=lambda row: row[0]):
            self._link.send(kind, **values)
        self._unfinished = None
        if runs and runs[-1].ending.status != "complete":
            last = runs[-1]
            self._unfinished = Job(
                Plan(last.protocol), self._rig.settings, last.path, last.path.name, True
            )

    @contextlib.contextmanager
    def _showing_errors(self) -> Iterator[None]:
        try:
            yield
        except (BioifaceError, OSError) as error:
            log.error("%s", error)
            if isinstance(error, ZeroingError):
                self._is_pulsing = False

    # Between runs

    def _pulse(self) -> None:
        if not self._is_pulsing:
            return
        with self._showing_errors():
            self._is_pulsing = False
            try:
                readout = self._tester.pulse()
            except RigError as error:
                # A lost pulse, or one off the scale at break-in, must not end the view of a seal.
                self._failures += 1
                is_unsafe = isinstance(error, CellCheckError | VmLimitError | ZeroingError)
                self._is_pulsing = not is_unsafe and self._failures < _MOST_FAILURES
                raise
            self._is_pulsing, self._failures = True, 0
            if readout:
                self._link.offer("pulse", **asdict(readout))

    def _obey(self, wait_s: float, only: tuple[str, ...] = ()) -> None:
        for command in self._link.commands(wait_s):
            with self._showing_errors():
                if only and command.kind not in only:
                    raise InputError("that must wait for the run to end. Esc stops it.")
                getattr(self, f"_do_{command.kind}")(**command.values)
            self._show_state()

    def _do_pulse(self) -> None:
        self._is_pulsing = not self._is_pulsing
        self._tester.restart()

    def _do_mode(self, mode: Mode) -> None:
        if self._is_rehearsal and mode != "i=0":
            self._rig.rehearse(mode)
        self._tester.claim(mode)
        self._is_pulsing = True

    def _do_rehearse(self, move: Move) -> None:
        self._rig.rehearse(move)

    def _do_new_cell(self, typed: dict[str, str]) -> None:
        self._day.new_cell(typed)
        self._wanted = None
        self._tester.restart()
        self._show_cell()

    def _do_details(self, typed: dict[str, str]) -> None:
        self._day.change_details(typed)
        self._link.send("details", details=self._day.details().model_dump(), is_saved=True)

    def _do_choose(self, protocol: str, seed: int | None) -> None:
        self._wanted = None
        self._chooser.choose(protocol, seed)

    def _do_export(self) -> None:
        self._link.say("Exporting the day")
        self._writer.export(self._day.folder)

    # Notes and judgement

    def _do_note(self, text: str, at: float) -> None:
        self._link.send("noted", text=self._day.note(text, at).text, at=at)
        self._report_again(self._day.runs[-1:])

    def _do_reject(self, run: str, trial: int, file: str, reason: str, undo: bool) -> None:
        if Run(run, warn=False).last_attempts([trial])[0].file != file:
            raise InputError(f"trial {trial} was played again, so this sweep is not scored anyway.")
        remarks.reject(run, trial, reason, undo=undo)
        judged = Run(run, warn=False)
        (record,) = judged.last_attempts([trial])
        if self._watcher and self._watcher.run.path == judged.path:
            self._watcher.recorded(record, None)
        self._link.send("sweep", **described(judged, record))
        self._report_again([judged.path])

    def _report_again(self, paths: list[Path]) -> None:
        """A run that is playing gets its report when it ends."""
        for path in paths:
            if self._watcher is None or self._watcher.run.path != path:
                self._writer.report(path)

    # A run

    def _do_run(self) -> None:
        self._tester.require_current_clamp()
        self._day.next_run(self._chooser.source)
        self._wanted = self._run_the_chosen

    def _do_go_on(self) -> None:
        if self._unfinished is None:
            raise InputError("this cell's last run is not one that was stopped.")
        self._wanted = partial(self._play, self._unfinished)

    def _do_pause(self) -> None:
        if self._watcher is not None:
            self._is_paused = not self._is_paused

    def _do_stop(self) -> None:
        if self._watcher is None:
            self._link.stop_pressed.clear()
            self._wanted, self._is_pulsing = None, False

    def _do_answer(self, yes: bool) -> None:
        self._question, self._answer = "", yes

    def _run_the_chosen(self) -> None:
        source = self._chooser.source
        self._play(
            Job(self._chooser.plan(), self._rig.settings, self._day.next_run(source), source)
        )

    def _play(self, job: Job) -> None:
        self._tester.require_current_clamp()
        if self._tester.has_new_pipette and self._day.runs:
            self._tester.has_new_pipette = False
            raise InputError(
                "a pipette has been in the bath since this cell's last run. Press C for a new "
                "cell, or the same key again if it is the same cell."
            )
        self._day.keep_measured(self._tester.take_measured())
        self._link.send("details", details=self._day.details().model_dump(), is_saved=False)
        begun = (lambda run: None) if job.resume else self._day.carry_notes
        self._watcher, self._activity = Watcher(self._link, begun, self._between_sweeps), "running"
        self._show_state()
        try:
            ready = ReadyRun(job, self._watcher)
            if not ready.is_finished:
                ready.play_on(self._rig, self._confirm)
        except KeyboardInterrupt:
            if not self._link.stop_pressed.is_set():
                raise
            self._link.say("Stopped. The output is zero, and every finished sweep is on disk.")
        finally:
            self._watcher.close()
            self._watcher, self._activity, self._is_paused = None, "idle", False
            if self._link.stop_pressed.is_set():
                self._do_stop()
            self._tester.restart()
            self._after(job)

    def _after(self, job: Job) -> None:
        if job.out in self._day.runs:
            is_complete = Run(job.out, warn=False).ending.status == "complete"
            self._unfinished = None if is_complete else replace(job, resume=True)
            self._report_again([job.out])

    def _between_sweeps(self) -> None:
        self._obey(0, only=_DURING_A_RUN)
        if not self._is_paused:
            return
        self._rig.zero()
        began, self._activity = time.time(), "paused"
        self._wait_while(lambda: self._is_paused)
        self._activity = "running"
        self._show_state()
        if self._watcher is not None:
            run, text = self._watcher.run, f"Paused for {time.time() - began:.0f} s"
            remarks.note(run, text, at_s=remarks.run_time_s(Run(run.path, warn=False), began))

    def _confirm(self, question: str) -> bool:
        self._question, self._answer = question, False
        self._wait_while(lambda: bool(self._question))
        self._question = ""
        if not self._answer:
            self._link.stop_pressed.set()
        return self._answer

    def _wait_while(self, is_waiting: Callable[[], bool]) -> None:
        """With no window, nobody could end the wait, so the run stops."""
        self._show_state()
        while is_waiting() and not self._link.stop_pressed.is_set():
            if self._link.window_gone.is_set():
                self._link.stop_pressed.set()
            self._obey(_POLL_S, only=_DURING_A_RUN)
