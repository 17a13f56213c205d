"""`copy`."""

from pathlib import Path
from typing import Annotated

import typer

from bioiface.base.bundled import bundled_folder, bundled_names
from bioiface.base.errors import InputError
from bioiface.base.files import refuse_existing, write_atomically

commands = typer.Typer()


@commands.command()
def copy(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the names.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: my-NAME.toml]")
    ] = None,
) -> None:
    """Copy a bundled protocol, rig or NWB details, as a commented file to start from."""
    from bioiface.exports.nwb.details import DETAILS_TEMPLATE

    if name is None:
        protocols, rigs = (", ".join(bundled_names(kind)) for kind in ("protocol", "rig"))
        print(f"Protocols: {protocols}", f"Rigs: {rigs}", "For NWB: details", sep="\n")
        return
    paths = (path for kind in ("protocol", "rig") for path in bundled_folder(kind).glob("*.toml"))
    contents = {path.stem: path.read_bytes() for path in paths}
    contents["details"] = DETAILS_TEMPLATE.encode()
    if (name := name.lower()) not in contents:
        names = ", ".join(sorted(contents))
        raise InputError(f"{name}: nothing bundled has this name. Use one of {names}.")
    out = out or Path(f"my-{name}.toml")
    refuse_existing(out)
    write_atomically(out, contents[name])
    print(f"Wrote {out}")
