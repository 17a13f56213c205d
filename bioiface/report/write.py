"""The report of one run, or of a study across cells."""

from pathlib import Path

from bioiface.report.run_report import write_run_report
from bioiface.report.study_report import write_study_report
from bioiface.scoring.pooling import Runs
from bioiface.scoring.study import score


def write_report(runs: Runs, out: str | Path | None = None) -> Path:
    """Write one self-contained HTML file, and its figures as SVG in a folder beside it.

    `runs` are as for `score`. By default the file is report.html in a single run's folder, or
    study.html in the working folder. Only an earlier report is ever replaced.
    """
    scores = score(runs)
    write = write_run_report if len(scores.cells) == 1 else write_study_report
    return write(scores, None if out is None else Path(out))
