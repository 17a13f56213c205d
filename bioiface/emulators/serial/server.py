"""The emulated board's process, which reports the port to reach it at."""

import os
import sys

from bioiface.base.errors import RigError
from bioiface.base.process import report_ready, taking_orders
from bioiface.emulators.commander import serve_commander
from bioiface.emulators.serial.core import OTHER_RIGS, Core, build
from bioiface.rig.serial.settings import SerialSettings


def main() -> None:
    with taking_orders() as orders:
        if not hasattr(os, "openpty"):
            raise RigError(
                "the emulated serial rig needs a pseudo-terminal and a C compiler, and Windows has "
                f"no pseudo-terminals. {OTHER_RIGS}"
            )
        from bioiface.emulators.serial.board import Board

        board = Board(SerialSettings.model_validate(orders), Core(build()))
    report_ready(f"{os.ttyname(board.cable.host_end)} {serve_commander([board.bench])}")
    board.serve(sys.stdin.fileno())
    # The host is waiting, and tearing the interpreter down takes longer than a short sweep.
    os._exit(0)


if __name__ == "__main__":
    main()
