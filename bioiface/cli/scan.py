"""`scan`."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bioiface
from bioiface.base.errors import InputError
from bioiface.cli.output import (
    JsonFlag,
    ProtocolArgument,
    RigOption,
    explaining_a_stop,
    print_json,
    progress_bar,
)

if TYPE_CHECKING:
    from bioiface.scans.scores import ScanResult

commands = typer.Typer()

_WORDS = {"true": True, "false": False, "none": None}


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


@commands.command("sweep", hidden=True)
@commands.command()
def scan(
    context: typer.Context,
    protocol: ProtocolArgument,
    rig: RigOption = "lif",
    cells: Annotated[
        int | None, _option("N", "Draw N cells of the rig's model. [default: the rig's own cell]")
    ] = None,
    scales: Annotated[
        str | None,
        _option("LIST", "In pA: a list as in 4,6,8, or a geometric range as in 2:24:12."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        _option("KEY=LIST", "As in network.phi=1.54,1.56 or cell.tau_ms=10,20. Repeat for a grid."),
    ] = None,
    seed: Annotated[int | None, _option("N", "Overrides the protocol's.")] = None,
    seeds: Annotated[int, _option("N", "Play N seeds, counting up from the first.")] = 1,
    out: Annotated[Path | None, _option("DIR", "The folder. [default: scans/NAME-TIME]")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Finish the scan in --out.")] = False,
    threads: Annotated[int | None, _option("N", "[default: one for each core]")] = None,
    scheduler: Annotated[str | None, _option("ADDRESS", "Play on this Dask cluster.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Play a protocol to model cells over scales, seeds and parameters."""
    from bioiface.scans.folder import REPORT_FILE

    play = bioiface.sweep if context.info_name == "sweep" else bioiface.scan
    with explaining_a_stop(), progress_bar("Scanning") as progress:
        result = play(
            protocol,
            rig,
            out,
            cells=cells,
            scales_pa=None if scales is None else parse_scales(scales),
            vary=parse_vary(vary or []),
            seed=seed,
            seeds=seeds,
            resume=resume,
            threads=threads,
            scheduler=scheduler,
            progress=progress,
        )
    if as_json:
        print_json(result.to_json())
    else:
        _print_scan(result)
    print(f"Report: {result.path / REPORT_FILE}", file=sys.stderr if as_json else sys.stdout)


def parse_scales(text: str) -> list[float]:
    from bioiface.tasks.task import MAX_SCALES

    try:
        if ":" not in text:
            return [float(part) for part in _split(text)]
        *ends, last = text.split(":")
        (low, high), count = map(float, ends), int(last)
        if 0 < low < high and 2 <= count <= MAX_SCALES:
            return [float(f"{low * (high / low) ** (n / (count - 1)):.4g}") for n in range(count)]
    except ValueError:
        pass
    raise InputError(
        f"--scales {text}: give numbers with commas between, as in 4,6.5,8, or LOW:HIGH:COUNT, as "
        f"in 2:24:12, with LOW over 0 and a COUNT from 2 to {MAX_SCALES}."
    )


def parse_vary(options: list[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        if not key or not text or ";" in text or ":" in text:
            raise InputError(
                f"--vary {option}: give a key and its values with commas between, as in "
                "network.phi=1.54,1.56."
            )
        if key in varied:
            raise InputError(f"--vary {key}: is given twice. Put all its values in one list.")
        varied[key] = _lists(option, text) if "[" in text else list(map(_value, _split(text)))
    return varied


def _split(text: str) -> list[str]:
    # PowerShell may hand on a list with spaces in place of its commas.
    return text.replace(",", " ").split()


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text.strip("\"'"))


def _lists(option: str, text: str) -> list[Any]:
    try:
        return list(json.loads(f"[{text}]"))
    except (ValueError, RecursionError):
        raise InputError(
            f"--vary {option}: write lists as in update.sequence=[2,6],[1,3]."
        ) from None


def _print_scan(result: ScanResult) -> None:
    from bioiface.cli.output import print_tables
    from bioiface.report import tables
    from bioiface.scans import report
    from bioiface.scans.grid import describe

    print_tables(report.map_table(result), report.window_table(result))
    if result.best.values and result.best.cells:
        print(f"The best point: {describe(result.best.values)}")
    print_tables(
        *tables.score_tables(result.best.summary, result.best_protocol, result.best.multiples)
    )
    print(report.scan_verdict(result))
