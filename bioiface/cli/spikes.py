"""`spikes`: the spikes, cell properties and sweep quality of a recording."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bioiface.cli.output import JsonFlag, print_json, print_table, printable
from bioiface.cli.read_options import with_read_flags
from bioiface.readers.options import ReadOptions

if TYPE_CHECKING:
    from bioiface.readers.summary import RecordingSummary, SweepSummary

commands = typer.Typer()


@commands.command()
@with_read_flags
def spikes(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A current-clamp recording, a folder of Igor waves, or a run."
        ),
    ],
    *,
    options: ReadOptions,
    min_height_mv: Annotated[
        float, typer.Option(metavar="MV", help="How far a spike must rise and fall.")
    ] = 18.0,
    min_peak_mv: Annotated[
        float, typer.Option(metavar="MV", help="The lowest peak that counts as a spike.")
    ] = -40.0,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the sweeps and their spikes: .png, .pdf or .svg."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the spikes in a recording, and measure the cell and each sweep's quality."""
    from bioiface.readers.reader import read_recording
    from bioiface.readers.summary import summarise

    if plot:
        from bioiface.report.figures.recording import require_figure_path, save_recording

        require_figure_path(plot)
    recording = read_recording(file, options)
    summary = summarise(recording, None, min_height_mv, min_peak_mv)
    if plot:
        save_recording(recording, summary, plot)
    if as_json:
        print_json(summary.to_json())
    else:
        _print_summary(summary)


def _print_summary(summary: RecordingSummary) -> None:
    current: str = summary.current_source or "unknown"
    if why := summary.withheld.get("current"):
        current += f" ({why})"
    print(
        printable(f"Vm: channel {summary.channel}, {summary.rate_hz:g} Hz. Current: {current}.\n")
    )
    print_table(
        ["sweep", "spikes", "first (s)", "last (s)", "quality"],
        [_sweep_row(index, sweep) for index, sweep in enumerate(summary.sweeps)],
    )
    print()
    for name, key, unit in (
        ("Rest", "rest_mv", "mV"),
        ("Input resistance", "input_resistance_mohm", "MOhm"),
        ("Time constant", "tau_ms", "ms"),
        ("Rheobase", "rheobase_pa", "pA"),
    ):
        if (value := getattr(summary.cell, key)) is None:
            print(f"{name}: not measurable, since {summary.withheld[key]}")
        else:
            print(f"{name}: {value:.1f} {unit}")
    _print_findings(summary.sweeps)


def _sweep_row(index: int, sweep: SweepSummary) -> list[str]:
    times_s = sweep.spike_times_s
    ends = [f"{times_s[end]:.4f}" if len(times_s) else "-" for end in (0, -1)]
    checks = ", ".join(finding.check for finding in sweep.findings)
    quality = f"{'rejected' if sweep.rejected else 'warning'}: {checks}" if checks else "good"
    return [str(index), str(len(times_s)), *ends, quality]


def _print_findings(sweeps: list[SweepSummary]) -> None:
    """Every rejection, but each kind of warning only once: the table shows where else it is."""
    warned: set[str] = set()
    lines = []
    for index, sweep in enumerate(sweeps):
        for finding in sweep.findings:
            if finding.rejects:
                lines.append(f"Sweep {index} is rejected. {finding.message}")
            elif finding.check not in warned:
                warned.add(finding.check)
                lines.append(f"First {finding.check} warning, sweep {index}: {finding.message}")
    if lines:
        print("", *map(printable, lines), sep="\n")
