"""`clampex export`, `clampex test` and `clampex import`."""

from pathlib import Path
from typing import Annotated

import typer

import bioiface
from bioiface.cli.output import ProtocolArgument, progress_bar
from bioiface.cli.read_options import with_read_flags
from bioiface.readers.options import ReadOptions

commands = typer.Typer(no_args_is_help=True)
_Exported = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that was exported.")]


@commands.command()
def export(
    protocol: ProtocolArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the files.")],
    rig: Annotated[
        str | None,
        typer.Option(
            "--rig", metavar="RIG", help="Sets the rate and limits. [default: 10 kHz, 1000 pA]"
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Overrides the protocol's.")] = None,
    sets_per_file: Annotated[
        int | None, typer.Option(metavar="N", help="[default: as many as last 5 min]")
    ] = None,
) -> None:
    """Write a protocol as ATF stimulus files, with a sheet of the Clampex settings."""
    from bioiface.clampex.sheet import SHEET_FILE

    with progress_bar("Writing stimulus files") as progress:
        manifest = bioiface.export_clampex(
            protocol, out, rig=rig, seed=seed, sets_per_file=sets_per_file, progress=progress
        )
    sweeps = sum(len(file.sweeps) for file in manifest.files)
    minutes = sweeps * manifest.layout.start_to_start_s / 60
    print(f"Stimulus files: {len(manifest.files)}, with {sweeps:,} sweeps ({minutes:.1f} min).")
    print(f"Set Clampex up as {out / SHEET_FILE} says.")


@commands.command("test")
@with_read_flags
def clampex_test(
    folder: _Exported,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The recording of the first stimulus file.")
    ],
    model_cell_mohm: Annotated[
        float, typer.Option(metavar="R", help="The model cell's resistance.")
    ],
    *,
    options: ReadOptions,
) -> None:
    """Check Clampex's timing, order and gains on the amplifier's model cell."""
    from bioiface.clampex.model_cell import check_on_model_cell

    measured_mohm = check_on_model_cell(folder, file, model_cell_mohm, options)
    print(f"Every sweep holds its stimulus, and the model cell reads {measured_mohm:.0f} MOhm.")
    print("Passed.")


@commands.command("import")
@with_read_flags
def import_(
    folder: _Exported,
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="A recording for each stimulus file, in order; - skips one."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="RUN", help="A new folder for the run.")],
    rig: Annotated[
        str | None, typer.Option("--rig", metavar="RIG", help="Use this file's quality limits.")
    ] = None,
    gain: Annotated[
        float | None, typer.Option(metavar="X", help="The cell got X times the planned current.")
    ] = None,
    keep_mismatched: Annotated[
        bool,
        typer.Option("--keep-mismatched", help="Store sweeps that fail verification as rejected."),
    ] = False,
    *,
    options: ReadOptions,
) -> None:
    """Verify Clampex's recordings and store them as a run, then score it and write its report."""
    from bioiface.cli.output import print_scores
    from bioiface.report.run_report import write_run_report

    with progress_bar("Importing") as progress:
        run = bioiface.import_clampex(
            folder,
            files,
            out,
            options=options,
            rig=rig,
            gain=gain,
            keep_mismatched=keep_mismatched,
            progress=progress,
        )
    print_scores(scores := bioiface.score(run))
    print(f"Report: {write_run_report(scores)}")
