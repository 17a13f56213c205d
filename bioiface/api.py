"""Plays a protocol or a controller on a rig, with a display and a report."""

import contextlib
import importlib.util
from pathlib import Path

from bioiface.base.errors import BioifaceError, InputError
from bioiface.base.inputs import checked
from bioiface.base.settings import validate
from bioiface.display.live import LiveDisplay
from bioiface.display.terminal import TerminalDisplay
from bioiface.experiment.runner import Job, play
from bioiface.report.sketches import Sketches
from bioiface.rig.controller import Controller
from bioiface.rig.settings import RigSource, load_rig
from bioiface.scoring.scores import Scores, score_run
from bioiface.store.records import Ending
from bioiface.store.run import RUN_FOLDER, Run
from bioiface.tasks.controller import ControllerTask
from bioiface.tasks.loading import ProtocolSource, source_name
from bioiface.tasks.plan import Plan


@checked
def run(
    protocol: ProtocolSource,
    rig: RigSource = "lif",
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    resume: bool = False,
    live: bool = False,
    yes: bool = False,
) -> Run:
    """Play a protocol on a rig into a folder, and write its report.html there.

    Parameters
    ----------
    protocol : path, bundled name, dict or Task
    rig : path, bundled name, dict or RigSettings
    out : path, optional
        By default, a new folder under runs/.
    seed : int, optional
        In place of the protocol's.
    resume : bool
        Go on with the run in `out`.
    live : bool
        Show the live window.
    yes : bool
        Answer yes to each question, such as the one before current flows on real hardware.

    Returns
    -------
    Run

    Examples
    --------
    >>> run = bioiface.run("my-protocol.toml", "adex", "runs/adex")
    >>> run.ending.status
    'complete'
    """
    return run_and_score(protocol, rig, out, seed, resume, live, yes).runs[0].run.whole


def run_and_score(
    protocol: ProtocolSource,
    rig: RigSource,
    out: str | Path | None,
    seed: int | None,
    resume: bool,
    live: bool,
    yes: bool,
) -> Scores:
    """As `run`, but gives the scores that the report was written from."""
    source = source_name(protocol)
    folder = RUN_FOLDER.choose(source, out, resume)
    settings = RUN_FOLDER.task_for(folder, protocol, seed, resume)
    try:
        job = Job(Plan(settings), load_rig(rig), folder, source, resume)
        finished, sketches = _play(job, live, yes)
    except Exception as error:
        # Losing the cell is how most real runs end, and its whole sets still count.
        with contextlib.suppress(BioifaceError):
            stopped = Run(folder, warn=False)
            if stopped.trials and stopped.ending == Ending("failed", str(error)):
                _score_and_report(stopped)
                error.add_note(f"Report: {folder / 'report.html'}")
        raise
    return _score_and_report(finished, sketches)


def _score_and_report(run: Run, sketches: Sketches | None = None) -> Scores:
    from bioiface.report.run_report import write_run_report
    from bioiface.report.write import write_scores
    from bioiface.scoring.study import score

    if len(run.decoders) == 1:
        write_run_report(scores := score_run(run), sketches=sketches)
    else:
        write_scores(scores := score(run))
    return scores


@checked
def run_controller(
    controller: Controller,
    rig: RigSource = "lif",
    out: str | Path | None = None,
    *,
    trials: int = 1,
    duration_s: float = 5.0,
    interval_s: float = 0.5,
    seed: int = 1,
    live: bool = False,
    yes: bool = False,
) -> Run:
    """Let your own controller drive the cell, under the rig's limits, and store every trial.

    Parameters
    ----------
    controller : Controller
    rig : path, bundled name, dict or RigSettings
    out : path, optional
    trials : int
    duration_s, interval_s : float
        Of each trial, and between two.
    seed, live, yes
        As for `run`.

    Returns
    -------
    Run

    Examples
    --------
    >>> class Steady:
    ...     def start(self, rate_hz): ...
    ...
    ...     def respond(self, vm_mv):
    ...         return np.full(len(vm_mv), 50.0)
    >>> run = bioiface.run_controller(Steady(), "lif", "runs/steady", duration_s=0.2)
    """
    if not all(callable(getattr(controller, name, None)) for name in ("start", "respond")):
        raise InputError("a controller needs the methods start(rate_hz) and respond(vm_mv).")
    values = {
        "seed": seed,
        "repeats": trials,
        "timing": {"interval_s": interval_s},
        "controller": {"name": type(controller).__name__, "duration_s": duration_s},
    }
    protocol = validate(ControllerTask, values, "run_controller")
    folder = RUN_FOLDER.choose("controller", out, resume=False)
    job = Job(Plan(protocol), load_rig(rig), folder, "controller", controller=controller)
    return _play(job, live, yes)[0]


def _play(job: Job, live: bool, yes: bool) -> tuple[Run, Sketches]:
    if live and importlib.util.find_spec("pyqtgraph") is None:
        raise InputError(
            '--live needs the live extra. In the bioiface folder, run: pip install ".[live]"'
        )
    with contextlib.closing(LiveDisplay() if live else TerminalDisplay()) as display:
        return play(job, display, lambda question: display.confirm(question, yes)), display.sketches
