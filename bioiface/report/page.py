"""One self-contained HTML page from a verdict, tables and figures. All text is escaped."""

import base64
import codecs
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from bioiface.base.errors import InputError
from bioiface.base.files import write_atomically, write_error
from bioiface.report.figures.style import as_svg, house_style
from bioiface.report.tables import Table
from bioiface.report.verdict import Verdict

MAX_TABLE_ROWS = 300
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


Block = str | Table | Plot | Listing


@dataclass(frozen=True)
class Section:
    """A string among the blocks is a paragraph. A table with no rows is not shown."""

    title: str
    blocks: Sequence[Block]


def figure_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}-figures")


def require_replaceable(out: Path) -> None:
    """A page may replace an earlier page of ours, and nothing else."""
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
    images = {}
    with house_style():
        for plot in (b for section in sections for b in section.blocks if isinstance(b, Plot)):
            svg = as_svg(plot.draw())
            write_atomically(figure_folder(out) / f"{plot.name}.svg", svg)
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
        sections=[section for section in sections if any(map(_is_shown, section.blocks))],
        images=images,
        folder=figure_folder(out).name,
        max_rows=MAX_TABLE_ROWS,
    )
    # A folder's name need not be valid Unicode.
    write_atomically(out, page.encode(errors="replace"))
    return out


def _is_shown(block: Block) -> bool:
    return bool(block.rows if isinstance(block, Table) else block)
