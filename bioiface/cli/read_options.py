"""The flags of every command that reads a recording."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any

import typer

from bioiface.readers.options import ReadOptions

# For each field of ReadOptions: what stands for its value in the help, and the help.
_FLAGS = {
    "channel": ("N", "The channel that holds Vm, counting from 0."),
    "current_channel": ("N", "The channel that holds the current."),
    "scale_to_mv": ("X", "Multiply Vm by X to get mV, if its unit is wrong."),
    "scale_to_pa": ("X", "Multiply the current channel by X to get pA."),
    "rate_hz": ("HZ", "The sampling rate, if the file gives none."),
    "sweep_columns": (
        None,
        "Channels of one unit, such as the columns of a text file, are sweeps.",
    ),
    "series": (
        "NAME",
        "Only these Patchmaster or Igor series: a name, a group (2) or a series (2.3).",
    ),
}


def with_read_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's keyword `options` to Typer as one flag for each field of ReadOptions."""

    @functools.wraps(command)
    def with_flags(**values: Any) -> None:
        options = ReadOptions(**{name: values.pop(name) for name in _FLAGS})
        command(options=options, **values)

    parameters = []
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        parameters += _flags(parameter) if parameter.name == "options" else [parameter]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _flags(options: inspect.Parameter) -> list[inspect.Parameter]:
    flags = []
    for field in fields(ReadOptions):
        metavar, meaning = _FLAGS[field.name]
        option = typer.Option(f"--{field.name.replace('_', '-')}", metavar=metavar, help=meaning)
        annotation = Annotated[field.type, option]  # type: ignore[name-defined]
        flags.append(options.replace(name=field.name, default=field.default, annotation=annotation))
    return flags
