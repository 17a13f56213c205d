"""`fit`: a model cell, as a rig file, from a recording."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import bioiface
from bioiface.cli.output import JsonFlag, print_json, print_table, progress_bar
from bioiface.cli.read_options import with_read_flags
from bioiface.readers.options import ReadOptions

if TYPE_CHECKING:
    from bioiface.fitting.fit import Fit
    from bioiface.fitting.prediction import Prediction

commands = typer.Typer()


@commands.command()
@with_read_flags
def fit(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A recording with its current, or a run folder.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="RIG.toml", help="The rig file to write.")],
    test: Annotated[
        Path | None,
        typer.Option("--test", metavar="FILE", help="A second recording, to predict and not fit."),
    ] = None,
    *,
    options: ReadOptions,
    as_json: JsonFlag = False,
) -> None:
    """Fit a model cell to a recording, and write a rig file for `run` and `scan`."""
    with progress_bar("Fitting") as progress:
        result = bioiface.fit(file, out, test=test, options=options, progress=progress)
    if as_json:
        print_json(result.to_json())
    else:
        _print_fit(result)


def _print_fit(result: Fit) -> None:
    cell = result.cell
    print(
        f"Model cell: input resistance {result.input_resistance_mohm:.0f} MOhm, time constant "
        f"{cell.tau_ms:.1f} ms, rest {cell.rest_mv:.1f} mV, rheobase {result.rheobase_pa:.0f} pA.\n"
    )
    rows = [_row("fitted", result.training), *([_row("test", result.test)] if result.test else [])]
    print_table(["", "sweeps", "cell's spikes", "model's", "match", "own repeats", "ratio"], rows)
    print("\nA match is the share of spikes that pair up within 4 ms.")
    print(*result.advice, sep="\n")
    if not result.rheobase_pa:
        print("At 0 pA this model fires by itself, so no scale will decode unless it is held.")
    if result.holding_pa:
        print(
            f"The recording opened at {result.holding_pa:g} pA, and this is the cell at 0 pA. "
            "The rig file says how to keep that holding current."
        )
    print(f"Rig file: {result.path}")


def _row(name: str, prediction: Prediction) -> list[str]:
    trains = (prediction.recorded_spike_times_s, prediction.predicted_spike_times_s)
    shares = (prediction.match, prediction.repeat_match, prediction.ratio)
    return [
        name,
        str(len(trains[0])),
        *(str(sum(map(len, each))) for each in trains),
        *("-" if share is None else f"{share:.2f}" for share in shares),
    ]
