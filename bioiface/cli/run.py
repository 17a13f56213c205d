"""`run` and `check`."""

from pathlib import Path
from typing import Annotated

import typer

import bioiface
from bioiface.cli.output import (
    JsonFlag,
    ProtocolArgument,
    RigOption,
    explaining_a_stop,
    print_json,
    print_scores,
    print_table,
)

commands = typer.Typer()


@commands.command()
def run(
    protocol: ProtocolArgument,
    rig: RigOption = "lif",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder. [default: runs/NAME-TIME]")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Overrides the protocol's.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Finish the run in --out.")] = False,
    live: Annotated[bool, typer.Option("--live", help="Watch the run in a window.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before using hardware.")] = False,
) -> None:
    """Play a protocol on a rig, then score it and write its report."""
    from bioiface.api import run_and_score

    with explaining_a_stop():
        scores = run_and_score(protocol, rig, out, seed, resume, live, yes)
    print_scores(scores)
    print(f"Report: {scores.runs[0].run.path / 'report.html'}")


@commands.command()
def check(protocol: ProtocolArgument, rig: RigOption = "lif", as_json: JsonFlag = False) -> None:
    """Show a protocol's trials, duration and peak currents. Opens no rig."""
    from bioiface.experiment.check import CELL_LIFE_S

    summary = bioiface.check(protocol, rig)
    if as_json:
        print_json(summary.to_json())
        return
    print(summary)
    if summary.scales:
        rows = (
            (f"{s.scale_pa:g}", f"{s.min_current_pa:,.0f}", f"{s.max_current_pa:,.0f}")
            for s in summary.scales
        )
        print_table(("scale (pA)", "lowest (pA)", "peak (pA)"), rows)
    if summary.duration_s > CELL_LIFE_S and not summary.warnings:
        sets = int(summary.sets * CELL_LIFE_S / summary.duration_s)
        print(f"A cell that lives 30 min finishes about {sets} of these sets.")
