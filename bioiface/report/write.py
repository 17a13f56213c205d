"""The report of one run, or of a study across cells."""

from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.report.run_report import RUN_REPORT, cell_page, write_run_report
from bioiface.report.study_report import write_study_report
from bioiface.scoring.pooling import Runs
from bioiface.scoring.scores import Scores, score_run
from bioiface.scoring.study import score


@checked
def write_report(
    runs: Runs | Scores, out: str | Path | None = None, *, timing: bool = False
) -> Path:
    """Write one self-contained HTML file, and its figures as SVG in a folder beside it.

    Parameters
    ----------
    runs : path, Run or Scores, or a list or dict of runs
        As for `score`.
    out : path, optional
        By default report.html in a single run's folder, or study.html in the working folder. Only
        an earlier report is ever replaced.
    timing : bool
        Add `spike_timing` to one cell's report, as a repeated current does unasked.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> bioiface.write_report("runs/a", "for-lab-meeting.html")
    """
    scores = runs if isinstance(runs, Scores) else score(runs)
    return write_scores(scores, None if out is None else Path(out), timing)


def write_scores(scores: Scores, path: Path | None = None, timing: bool = False) -> Path:
    """The cells of one run get a page together, and beside it a page each."""
    runs = [collected.run for collected in scores.runs]
    if len(runs) == 1:
        return write_run_report(scores, path, timing)
    if all(run.whole is runs[0].whole for run in runs):
        path = path or runs[0].path / RUN_REPORT
        for run, cell in zip(runs, scores.cells, strict=True):
            write_run_report(score_run(run, cell.name), cell_page(path, run), timing)
    elif timing:
        raise InputError("spike timing is shown for one run at a time. Give one, or leave it out.")
    return write_study_report(scores, path)
