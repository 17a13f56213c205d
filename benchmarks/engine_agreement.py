"""The fast engine beside brian2's own integration of the same cells, on the memory experiment.

Both get the same currents and the same noise current, so what differs is the integration.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bioiface

LEAST_SAME_COUNT, MOST_ACCURACY_GAP = 0.9, 0.05


def main() -> int:
    protocol = bioiface.load_protocol("memory").model_dump() | {"repeats": 1, "seed": 1}
    failed = False
    for name in ("lif", "adex"):
        trains, accuracies, spent_s = [], [], []
        for rig in (name, f"brian2-{name}"):
            with tempfile.TemporaryDirectory() as folder:
                start_s = time.process_time()
                run = bioiface.run(protocol, rig, Path(folder) / "run")
                spent_s.append(time.process_time() - start_s)
                trains.append([record.spike_times_s for record in run.trials])
                accuracies.append([s["accuracy"] for s in bioiface.score(run).to_json()["scales"]])
        ours, theirs = (np.array([len(train) for train in each]) for each in trains)
        fired = (ours > 0) | (theirs > 0)
        gaps_ms = 1000 * np.abs(
            [
                a - b
                for x, y in zip(*trains, strict=True)
                if len(x) == len(y)
                for a, b in zip(x, y, strict=True)
            ]
        )
        same = np.mean(ours[fired] == theirs[fired])
        print(f"{name}, the fast engine and then brian2, over {len(ours)} trials:")
        print(f"  spikes {ours.sum():,} and {theirs.sum():,}")
        print(f"  the same count in {same:.1%} of the {fired.sum()} trials that fired")
        print(f"  counts differ by {np.abs(ours - theirs).max()} at most")
        median_ms, most_ms = np.quantile(gaps_ms, [0.5, 0.99])
        print(f"  times differ by {median_ms:.2f} ms (median), {most_ms:.2f} ms (99%)")
        print(f"  accuracy by scale {accuracies[0]} and {accuracies[1]}")
        print(f"  processor time {spent_s[0]:.1f} s and {spent_s[1]:.1f} s")
        gap = np.abs(np.diff(np.mean(accuracies, axis=1))).item()
        failed |= bool(np.mean(ours == theirs) < LEAST_SAME_COUNT or gap > MOST_ACCURACY_GAP)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
