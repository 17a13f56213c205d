"""The report of one run, or of a study across cells."""

from functools import partial
from pathlib import Path

from bioiface.results.figures.accuracy import accuracy_figure
from bioiface.results.page import Plot, Section, write_page
from bioiface.results.pooling import Runs
from bioiface.results.scores import score
from bioiface.results.tables import accuracy_table
from bioiface.results.verdict import verdict


def write_report(runs: Runs, out: str | Path | None = None) -> Path:
    """Write one self-contained HTML file, and its figures as SVG in a folder beside it."""
    scores = score(runs)
    path = Path(out) if out else scores.runs[0].run.path / "report.html"
    plot = Plot("accuracy", partial(accuracy_figure, scores.summary), "Accuracy against scale.")
    blocks = [accuracy_table(scores.summary), plot] if scores.summary.scales else []
    return write_page(path, scores.task, "", verdict(scores), [Section("Accuracy", blocks)])
