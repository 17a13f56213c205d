"""Builds a folder out of sight, so that a failure leaves nothing half made."""

import contextlib
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from bioiface.base.files import refuse_existing, write_error


@contextlib.contextmanager
def building_folder(path: Path) -> Iterator[Path]:
    """Yield a folder to fill, which becomes `path` once the block ends without error."""
    refuse_existing(path)
    final = path.resolve()
    partial = final.with_name(f".{final.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.mkdir(parents=True)
        yield partial
        refuse_existing(path)
        # An empty folder may be the user's working directory, which Windows will not replace.
        for source in list(partial.iterdir()) if final.exists() else [partial]:
            shutil.move(source, final)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
