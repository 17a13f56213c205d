"""`spikes`: the spikes, cell properties and sweep quality of a recording."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bioiface.cli.output import JsonFlag, print_json, print_table
from bioiface.cli.read_options import with_read_flags
from bioiface.readers.options import ReadOptions

if TYPE_CHECKING:
    from bioiface.readers.summary import RecordingSummary, SweepSummary

commands = typer.Typer()


@commands.command()
@with_read_flags
def spikes(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A current-clamp recording.")],
    *,
    options: ReadOptions,
    as_json: JsonFlag = False,
) -> None:
    """Find the spikes in a recording, and measure the cell and each sweep's quality."""
    from bioiface.readers.summary import summarise_recording

    summary = summarise_recording(file, options)
    if as_json:
        print_json(summary.to_json())
    else:
        _print_summary(summary)


def _print_summary(summary: RecordingSummary) -> None:
    current = summary.current_source or "unknown"
    print(f"Vm: channel {summary.channel}, {summary.rate_hz:g} Hz. Current: {current}.\n")
    print_table(
        ["sweep", "spikes", "first (s)", "last (s)", "quality"],
        [_sweep_row(index, sweep) for index, sweep in enumerate(summary.sweeps)],
    )
    print()
    for name, value, unit in (
        ("Rest", summary.cell.rest_mv, "mV"),
        ("Input resistance", summary.cell.input_resistance_mohm, "MOhm"),
        ("Time constant", summary.cell.tau_ms, "ms"),
        ("Rheobase", summary.cell.rheobase_pa, "pA"),
    ):
        print(f"{name}: {'not measurable' if value is None else f'{value:.1f} {unit}'}")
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
        print("", *lines, sep="\n")
