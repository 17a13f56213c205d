"""Reads an HDF5 file's structure in a second process first: some damage crashes that library."""

import contextlib
import faulthandler
from pathlib import Path
from typing import Any

from bioiface.base.errors import RigError
from bioiface.base.process import Helper, report_ready, taking_orders

# Other damage sends it round in a circle. No sound object takes this long.
_PATIENCE_S = 20.0
_SMALL_VALUES = 100_000


def survives_reading(path: Path) -> bool:
    with contextlib.closing(Helper(__name__, "HDF5 trial", shares_stderr=False)) as helper:
        try:
            helper.start(str(path.resolve()))
        except RigError:
            return False
    return True


def main() -> None:
    import h5py

    seen: set[Any] = set()

    def read(item: Any) -> None:
        # An ordinary error is left for the reader to meet, and to explain.
        faulthandler.dump_traceback_later(_PATIENCE_S, exit=True)
        with contextlib.suppress(Exception):
            for name in item.attrs:
                with contextlib.suppress(Exception):
                    item.attrs[name]
        with contextlib.suppress(Exception):
            if isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                for name in item:
                    with contextlib.suppress(Exception):
                        if not isinstance(item.get(name, getlink=True), h5py.ExternalLink):
                            read(item[name])
            elif isinstance(item, h5py.Dataset) and (
                item.dtype.kind not in "fiu" or not item.shape
            ):
                item[() if item.size <= _SMALL_VALUES else slice(1)]

    with taking_orders() as path, contextlib.suppress(Exception):
        faulthandler.dump_traceback_later(_PATIENCE_S, exit=True)
        read(h5py.File(path, "r"))
    report_ready()


if __name__ == "__main__":
    main()
