"""The flags of every command that reads a recording. Each is a field of `ReadOptions`."""

from typing import Annotated

import typer

ChannelOption = Annotated[
    int | None,
    typer.Option("--channel", metavar="N", help="The channel that holds Vm, counting from 0."),
]
CurrentChannelOption = Annotated[
    int | None,
    typer.Option("--current-channel", metavar="N", help="The channel that holds the current."),
]
ScaleToMvOption = Annotated[
    float | None,
    typer.Option(
        "--scale-to-mv", metavar="X", help="Multiply Vm by X to get mV, if its unit is wrong."
    ),
]
ScaleToPaOption = Annotated[
    float | None,
    typer.Option("--scale-to-pa", metavar="X", help="Multiply the current channel by X to get pA."),
]
RateOption = Annotated[
    float | None,
    typer.Option("--rate-hz", metavar="HZ", help="The sampling rate, if the file gives none."),
]
SweepColumnsFlag = Annotated[
    bool, typer.Option("--sweep-columns", help="The columns of a text file are sweeps.")
]
