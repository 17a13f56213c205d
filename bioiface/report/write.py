"""The report of one run, or of a study across cells."""

from pathlib import Path

from bioiface.report import provenance
from bioiface.report.page import write_page
from bioiface.report.study_report import study_sections
from bioiface.report.verdict import verdict
from bioiface.report.words import counted
from bioiface.scoring.pooling import Runs
from bioiface.scoring.scores import score
from bioiface.tasks.gate import GateTask
from bioiface.tasks.task import Task

RUN_REPORT, STUDY_REPORT = "report.html", "study.html"


def write_report(runs: Runs, out: str | Path | None = None) -> Path:
    """Write one self-contained HTML file, and its figures as SVG in a folder beside it.

    `runs` are as for `score`. By default the file is report.html in a single run's folder, or
    study.html in the working folder. Only an earlier report is ever replaced.
    """
    scores = score(runs)
    run, cells = scores.runs[0].run, scores.cells
    if len(cells) == 1:
        # Late, since a study has no use for elephant, which takes seconds to import.
        from bioiface.report.run_report import run_sections

        default, sections = run.path / RUN_REPORT, run_sections(scores)
        subject, subtitle = cells[0].name, provenance.describe(run)
    else:
        default, sections = Path(STUDY_REPORT), study_sections(scores)
        subject = counted(len(cells), "cell")
        sets = counted(sum(cell.sets for cell in cells), "whole set")
        subtitle = f"{sets} · each run counts as one cell"
    title = f"{_task_name(run.protocol)}: {subject}"
    path = default if out is None else Path(out)
    return write_page(path, title, subtitle, verdict(scores), sections)


def _task_name(protocol: Task) -> str:
    if isinstance(protocol, GateTask):
        return f"{protocol.gate.kind.upper()} gate"
    return protocol.task.capitalize()
