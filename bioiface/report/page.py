"""One self-contained HTML page, and the parts that every kind has. All text is escaped."""

import base64
import codecs
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
from matplotlib.figure import Figure

from bioiface.base.errors import InputError
from bioiface.base.files import require_name, write_atomically, write_error
from bioiface.report.browser import Browser
from bioiface.report.figures.accuracy import accuracy_figure, item_figure
from bioiface.report.figures.style import as_svg, house_style
from bioiface.report.tables import Table, detail_table
from bioiface.report.verdict import Verdict
from bioiface.scoring.summary import Summary
from bioiface.tasks.task import Task

MAX_TABLE_ROWS = 300
# tomli_w gives each number of a list a line of its own.
_NUMBER_LIST = re.compile(r"\[\n((?: +[-+.e\d]+,\n)+)\]")
_MARK = b'<meta name="generator" content="bioiface">'


@dataclass(frozen=True)
class Plot:
    """`draw` is called within the house style. `name` is that of the SVG file."""

    name: str
    draw: Callable[[], Figure]
    caption: str


@dataclass(frozen=True)
class Listing:
    caption: str
    text: str


Block = str | Table | Plot | Listing | Browser


@dataclass(frozen=True)
class Section:
    """A string among the blocks is a paragraph. A table with no rows is not shown."""

    title: str
    blocks: Sequence[Block]


def accuracy_blocks(
    summary: Summary, task: Task, harmful_pa: Collection[float] = (), suffix: str = ""
) -> list[Block]:
    """The figures and details that follow `score_tables`. `suffix` ends each figure's name."""
    if summary.headline is None:
        return []
    blocks: list[Block] = []
    if len(summary.columns_pa) > 1:
        caption = "Accuracy with its 95% interval, and what limits it at either end."
        curve = partial(accuracy_figure, summary, harmful_pa)
        blocks.append(Plot(f"accuracy{suffix}", curve, caption))
    items = partial(item_figure, summary, summary.headline, task)
    return [
        *blocks,
        Plot(f"items{suffix}", items, "Accuracy by item and scale, and the confusion matrix."),
        detail_table(summary, task.labels, harmful_pa),
        "Information is that of the confusion matrix, corrected so that shuffled answers average "
        "0 bits. The first spike is the median over hits, from the start of the scoring window.",
    ]


def settings_section(
    note: str, files: Mapping[str, Mapping[str, Any]], versions: Mapping[str, str]
) -> Section:
    """Each of `files` as TOML under its name."""
    blocks: list[Block] = [note, *(Listing(name, as_toml(held)) for name, held in files.items())]
    if versions:
        blocks.append(f"Recorded with {', '.join(map(' '.join, versions.items()))}.")
    return Section("Settings", blocks)


def as_toml(settings: Mapping[str, Any]) -> str:
    text = tomli_w.dumps(_without_nulls(settings))
    return _NUMBER_LIST.sub(lambda found: f"[{' '.join(found[1].split()).rstrip(',')}]", text)


def _without_nulls(value: Any) -> Any:
    """TOML has no null: a setting that is off is left out."""
    if isinstance(value, Mapping):
        return {key: _without_nulls(held) for key, held in value.items() if held is not None}
    if isinstance(value, list):
        return [_without_nulls(held) for held in value if held is not None]
    return value


def require_replaceable(out: Path) -> None:
    """A page may replace an earlier page of ours, and nothing else."""
    require_name(out)
    if out.is_dir() or out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report is an HTML file. Give a name such as report.html.")
    try:
        if out.is_file():
            with out.open("rb") as file:
                head = file.read(1000).removeprefix(codecs.BOM_UTF8)
            if head and _MARK not in head:
                raise InputError(
                    f"{out}: already exists, and is not a bioiface report. Choose another name."
                )
    except OSError as error:
        raise write_error(out, error) from error


def write_page(
    out: Path, title: str, subtitle: str, verdict: Verdict, sections: Sequence[Section]
) -> Path:
    """Write the page, and each figure as SVG in a folder beside it."""
    require_replaceable(out)
    images, folder = {}, out.with_name(f"{out.stem}-figures")
    with house_style():
        for plot in (b for section in sections for b in section.blocks if isinstance(b, Plot)):
            svg = as_svg(plot.draw())
            write_atomically(folder / f"{plot.name}.svg", svg)
            images[plot.name] = base64.b64encode(svg).decode()
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bioiface.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        verdict=verdict,
        sections=[section for section in sections if any(section.blocks)],
        images=images,
        folder=folder.name,
        max_rows=MAX_TABLE_ROWS,
    )
    # A folder's name need not be valid Unicode.
    write_atomically(out, page.encode(errors="replace"))
    return out
