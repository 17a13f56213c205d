"""The bundled `relay` on a rig, in its own time: chains completed, with feedback and without."""

import argparse
import tempfile

import numpy as np

import bioiface
from bioiface.scoring.sets import is_right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rig", choices=["lif", "adex", "ni-emulated", "serial-emulated"])
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    protocol = bioiface.load_protocol("relay").model_copy(update={"repeats": options.repeats})
    with tempfile.TemporaryDirectory() as folder:
        run = bioiface.run(protocol, options.rig, folder)
    for label, is_control in (("with feedback", False), ("feedback cut", True)):
        tries = [record for record in run.attempts if record.trial.control == is_control]
        complete = sum(not r.rejected and bool(is_right(r)) for r in tries)
        print(f"{label}: {complete} of {len(tries)} attempts complete")
    print(f"sweeps lost: {sum(d.action == 'repeat lost sweep' for d in run.decisions)}")
    latencies_ms = [1000 * h.latency_s for record in run.attempts for h in record.handovers]
    print(f"latency: median {np.median(latencies_ms):.2f} ms, worst {max(latencies_ms):.2f} ms")


if __name__ == "__main__":
    main()
