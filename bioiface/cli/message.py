"""`message keygen`, `encrypt` and `decrypt`."""

from pathlib import Path
from typing import Annotated

import typer

import bioiface

commands = typer.Typer(no_args_is_help=True)

KeyOption = Annotated[Path, typer.Option("--key", metavar="KEY", help="A file from keygen.")]


@commands.command()
def keygen(
    out: Annotated[Path, typer.Option("--out", metavar="KEY", help="The file to write.")],
) -> None:
    """Make a key. This is a demonstration, not cryptography."""
    from bioiface.store.message_files import write_key

    write_key(out, bioiface.MessageKey.generate())
    print(f"Key: {out}")


@commands.command()
def encrypt(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="A to Z and spaces, in quotes.")],
    key: KeyOption,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.")],
) -> None:
    """Turn a text into inputs to the network. This keeps no secret safe."""
    from bioiface.store.message_files import read_key, write_ciphertext

    write_ciphertext(out, read_key(key).encrypt(text))
    print(f"Ciphertext: {out}")


@commands.command()
def decrypt(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file from encrypt.")],
    key: KeyOption,
) -> None:
    """Run the network, and print the letters that appear in it."""
    from bioiface.store.message_files import read_ciphertext, read_key

    print(read_key(key).decrypt(read_ciphertext(file)))
