"""A report's figures on their own, to edit or to save. Each takes what `score` takes, or gives."""

from pathlib import Path

from matplotlib.figure import Figure

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.report.figures.style import house_style
from bioiface.report.figures.trials import trial_figure
from bioiface.report.page import Plot
from bioiface.report.run_report import run_sections
from bioiface.report.study_report import study_sections
from bioiface.scoring.pooling import Runs
from bioiface.scoring.scores import Scores
from bioiface.scoring.study import score
from bioiface.store.run import Run, load_run


@checked
def plot_accuracy(runs: Runs | Scores) -> Figure:
    """Accuracy against scale, of a run or of many. For one with automatic scales, against time.

    Parameters
    ----------
    runs : path, Run or Scores, or a list or dict of runs
        As for `score`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_accuracy("runs/a").savefig("accuracy.pdf")
    """
    return _figure(runs, "accuracy", "scales")


@checked
def plot_items(runs: Runs | Scores) -> Figure:
    """Accuracy by item and scale, beside the confusion matrix. Of groups, the first one's.

    Parameters
    ----------
    runs : path, Run or Scores, or a list or dict of runs
        As for `score`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_items("runs/a").savefig("items.pdf")
    """
    return _figure(runs, "items", "items-1")


@checked
def plot_groups(runs: Runs | Scores) -> Figure:
    """Each cell's accuracy, firing scale and window, beside its group's mean.

    Parameters
    ----------
    runs : path, Run or Scores, or a list or dict of runs
        As for `score`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_groups({"wt": "cells/wt", "ko": "cells/ko"}).savefig("groups.pdf")
    """
    return _figure(runs, "groups")


@checked
def plot_phases(run: Runs | Scores) -> Figure:
    """The network's phases and its patches' coherence, in the first whole set at the best scale.

    Parameters
    ----------
    run : path or Run

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_phases("runs/a").savefig("phases.pdf")
    """
    return _figure(run, "phases")


@checked
def plot_traces(run: Runs | Scores) -> Figure:
    """The current and Vm of up to four trials of the first whole set at the best scale.

    Parameters
    ----------
    run : path or Run

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_traces("runs/a").savefig("traces.pdf")
    """
    return _figure(run, "traces")


@checked
def plot_spikes(run: Runs | Scores) -> Figure:
    """A raster of each kind of trial, above its mean rate.

    Parameters
    ----------
    run : path or Run

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_spikes("runs/a").savefig("spikes.pdf")
    """
    return _figure(run, "spikes")


@checked
def plot_health(run: Runs | Scores) -> Figure:
    """Rest, input resistance and time constant over a run, where they were measured.

    Parameters
    ----------
    run : path or Run

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_health("runs/auto").savefig("health.pdf")
    """
    scores = run if isinstance(run, Scores) else score(run)
    electrode = scores.runs[0].run.electrode
    return _figure(scores, "health", f"health-{electrode}")


@checked
def plot_trial(
    run: str | Path | Run,
    trial: int,
    *,
    from_s: float | None = None,
    to_s: float | None = None,
    electrode: int | None = None,
) -> Figure:
    """The current and Vm of one trial, sample for sample, with its spikes and scoring windows.

    Parameters
    ----------
    run : path or Run
    trial : int
        Its number, from 1. The last attempt is drawn.
    from_s, to_s : float, optional
        The stretch to show, from the trial's start.
    electrode : int, optional
        With several cells, which.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bioiface.plot_trial("runs/a", 3, from_s=4.0).savefig("trial-3.pdf")
    """
    run = load_run(run)
    record, *others = run.last_attempts([trial], electrode)
    if others:
        raise InputError(f"{run.path}: has several cells. Choose one with --electrode, from 1.")
    sweep = run.sweep(record)
    from_s, to_s = from_s or 0.0, sweep.duration_s if to_s is None else to_s
    if not 0 <= from_s < min(to_s, sweep.duration_s):
        raise InputError(
            f"{from_s:g} to {to_s:g} s is no stretch of trial {trial}, which lasts "
            f"{sweep.duration_s:g} s. Give two rising times within it."
        )
    with house_style():
        return trial_figure(run.protocol.labels, record, sweep, from_s, min(to_s, sweep.duration_s))


def _figure(runs: Runs | Scores, *names: str) -> Figure:
    scores = runs if isinstance(runs, Scores) else score(runs)
    is_study = len(scores.cells) > 1
    sections = study_sections(scores) if is_study else run_sections(scores)
    plots = {b.name: b for section in sections for b in section.blocks if isinstance(b, Plot)}
    for name in names:
        if name in plots:
            with house_style():
                return plots[name].draw()
    is_several = is_study or len(scores.runs[0].run.cells) > 1
    subject = "several cells have" if is_several else f"{scores.runs[0].run.path} has"
    fix = " Give one run, or run.of_electrode(n)." if is_several else ""
    listed = ", ".join(plots) or "none"
    raise InputError(f"{subject} nothing for a figure of {names[0]}. There is: {listed}.{fix}")
