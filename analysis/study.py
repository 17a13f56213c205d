"""A worked study: do cells of high input resistance decode at lower scales, and as well?

Model cells stand in for patched ones. With runs of your own, start from `analyse`.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import bioiface

MEDIAN_RESISTANCE_MOHM = {"low resistance": 100, "high resistance": 200}
PROTOCOL = """\
task = "memory"
repeats = 1
scales_pa = [2, 2.8, 4, 5.6, 8, 11, 16]

[memory]
cues = [1, 3, 5, 7]
"""
RIG = """\
kind = "simulated"
engine = "numba"
rate_hz = 5000

[cell]
model = "lif"
resistance_mohm = {resistance_mohm:.0f}
tau_ms = {tau_ms:.0f}
noise_pa = 10
"""


def record(folder: Path, cells: int) -> dict[str, list[bioiface.Run]]:
    """One run a cell, each with a seed of its own. Runs that are already there are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    protocol = folder / "protocol.toml"
    protocol.write_text(PROTOCOL, encoding="utf-8")
    groups: dict[str, list[bioiface.Run]] = {name: [] for name in MEDIAN_RESISTANCE_MOHM}
    for seed, name in enumerate(list(groups) * cells, start=1):
        spread = np.random.default_rng(seed).lognormal(0, 0.2, 2)
        resistance_mohm, tau_ms = spread * (MEDIAN_RESISTANCE_MOHM[name], 20)
        rig, out = folder / f"cell-{seed:02}.toml", folder / name / f"cell-{seed:02}"
        rig.write_text(RIG.format(resistance_mohm=resistance_mohm, tau_ms=tau_ms), encoding="utf-8")
        groups[name].append(bioiface.run(protocol, rig, out, seed=seed, resume=out.exists()))
    return groups


def analyse(groups: dict[str, list[bioiface.Run]], folder: Path) -> None:
    scores = bioiface.score(groups).to_json()
    (folder / "scores.json").write_text(json.dumps(scores, indent=2), encoding="utf-8")
    for group in scores["groups"]:
        for measure, mean in group["means"].items():
            if mean["cells"]:
                span = " ({:.2f} to {:.2f})".format(*mean["interval"]) if mean["interval"] else ""
                print(f"{group['name']}, n = {mean['cells']}: {measure} {mean['mean']:.2f}{span}")
    for row in scores["comparisons"]:
        print(f"{row['measure']} differs by {row['difference']:+.2f}, p = {row['p_adjusted']:.3f}")
    print(bioiface.write_report(groups, folder / "study.html"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("study"), help="default: study")
    parser.add_argument("--cells", type=int, default=6, help="in each group; default: 6")
    given = parser.parse_args()
    analyse(record(given.out, given.cells), given.out)


if __name__ == "__main__":
    main()
