"""`rig test`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

import bioiface
from bioiface.base.errors import RigError
from bioiface.cli.output import JsonFlag, print_json

if TYPE_CHECKING:
    from bioiface.rig.self_test import RigTest

commands = typer.Typer(no_args_is_help=True)


@commands.command("test")
def rig_test(
    rig: Annotated[str, typer.Argument(metavar="RIG", help="A rig file, or a bundled name.")],
    model_cell_mohm: Annotated[
        float | None,
        typer.Option(metavar="R", help="Check the scaling against a model cell of R MOhm."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Play small pulses, and check the mode, gains, polarity, rest and noise. Time the loops."""
    result = bioiface.check_rig(rig, model_cell_mohm)
    if as_json:
        print_json(asdict(result))
    else:
        print(f"Rate              {result.rate_hz:g} Hz")
        for number, own in enumerate(result.electrodes or [result], start=1):
            if result.electrodes:
                print(f"Cell {number}")
            _print_cell(own)
        if loops := result.loops:
            if loops.switch_ms is not None:
                worst = f"{loops.worst_switch_ms:.3g} at worst"
                print(f"Relay's switch    {loops.switch_ms:.3g} ms, {worst}")
            if loops.lead_ms is not None:
                print(f"Controller's lead {loops.lead_ms:.3g} ms held")
            for line in loops.advice:
                print(line)
        print("Failed." if result.problems else "Passed.")
    if result.problems:
        raise RigError(f"{rig}: " + "\nAlso, ".join(result.problems))


def _print_cell(result: "RigTest") -> None:
    response = result.response
    print(f"Rest              {response.rest_mv:.1f} mV")
    print(f"Input resistance  {response.input_resistance_mohm:.0f} MOhm")
    print(f"Bridge error      {response.access_mohm:z.0f} MOhm")
    print(f"Time constant     {response.tau_ms:.1f} ms")
    print(f"Noise             {response.noise_mv:.2f} mV RMS")
    if state := result.amplifier:
        source = "confirmed by telegraph" if state.gain_vouched else "as the rig file says"
        print(f"Command           {state.command_pa_per_v:g} pA/V, {source}")
        print(f"Holding           {state.holding_pa:g} pA")
