"""The bench's test pulse on `ni-emulated`, in real time: its errors, and its updates a second.

It takes the readouts that the window would be sent, once each has had its time to settle.
"""

import os
import sys
import tempfile
import threading
import time
from pathlib import Path

from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from bioiface.bench.control import serve
from bioiface.bench.day import Day
from bioiface.bench.link import Link
from bioiface.display.messages import Message, read_messages, write_message
from bioiface.rig.settings import parse_rig

PIPETTES = [(1, 10, 8), (5, 2, 15), (10, 1, 40)]  # bath in MOhm, seal in GOhm, access in MOhm
READOUTS, MOST_ERROR, LEAST_HZ = 30, 0.1, 9.5


def stages(bath_mohm: float, seal_gohm: float, access_mohm: float, folder: Path) -> bool:
    values = read_toml(locate("rig", "ni-emulated"))
    pipette = {"bath_mohm": bath_mohm, "seal_gohm": seal_gohm, "access_mohm": access_mohm}
    values["emulator"]["pipette"] = pipette
    (down_out, down_in), (up_out, up_in) = os.pipe(), os.pipe()
    link = Link(os.fdopen(down_in, "wb"), os.fdopen(up_out, "rb"))
    bench = threading.Thread(target=serve, args=(parse_rig(values, "rig"), Day(folder), link))
    bench.start()
    is_met = True
    with os.fdopen(down_out, "rb") as messages, os.fdopen(up_in, "wb") as commands:
        pulses = (message.values for message in read_messages(messages) if message.kind == "pulse")
        for move, true_mohm, settling in (
            ("new-pipette", bath_mohm, 20),
            ("seal", 1000 * seal_gohm, 50),
            ("break-in", access_mohm, 3),
        ):
            write_message(commands, Message("rehearse", {"move": move}))
            commands.flush()
            for _ in range(settling):
                next(pulses)
            began, used = time.perf_counter(), time.process_time()
            error = max(abs(next(pulses)["mohm"] / true_mohm - 1) for _ in range(READOUTS))
            rate_hz = READOUTS / (time.perf_counter() - began)
            cost_ms = 1000 * (time.process_time() - used) / READOUTS
            print(
                f"{move:12} {true_mohm:7g} MOhm: worst error {error:.1%}, "
                f"{rate_hz:.1f} updates a second, {cost_ms:.0f} ms of processor each"
            )
            is_met &= error <= MOST_ERROR and rate_hz >= LEAST_HZ
    bench.join()
    return is_met


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        missed = [pipette for pipette in PIPETTES if not stages(*pipette, Path(folder))]
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
