"""The memory on five networks, read by the bundled AdEx model over a range of scales."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from drawing import new_figure, options, save

import bioiface

SCALES_PA = np.geomspace(3, 24, 13).tolist()


def networks(rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    weights = np.triu(rng.random((324, 324)) * (rng.random((324, 324)) < 0.1), 1)
    graph = weights + weights.T
    return {
        "ring": {},
        "sheet": {"topology": "sheet"},
        "small world": {"topology": "small-world"},
        "random graph": {"matrix": graph / graph.sum(axis=1).max()},
        "ring, 9.5 to 10.5 Hz": {"frequency_hz": rng.uniform(9.5, 10.5, 324)},
    }


def main() -> None:
    given = options(__doc__, cues=8, networks=5)
    chosen = list(networks(np.random.default_rng(given.seed)).items())[: given.networks]
    figure = new_figure(3 * len(chosen), 6)
    grid = figure.subplots(2, len(chosen), sharey="row", squeeze=False)
    for (name, keys), (above, below) in zip(chosen, grid.T, strict=True):
        memory = {"cues": list(range(1, given.cues + 1))}
        settings = {"task": "memory", "repeats": 1, "scales_pa": SCALES_PA, "memory": memory}
        settings["network"] = {"nodes": 324, **keys}
        for targets in ("random", "quiet"):
            protocol = bioiface.load_protocol({**settings, "targets": targets}, given.seed)
            with tempfile.TemporaryDirectory() as folder:
                scan = bioiface.scan(protocol, "adex", Path(folder) / "scan").to_json()
            accuracy = [100 * row["accuracy"] for row in scan["points"][0]["scales"]]
            below.semilogx(SCALES_PA, accuracy, "o-", label=f"{targets} targets")
        plan = bioiface.Plan(protocol)
        phases = np.angle(plan.states(0, 1, np.array(plan.timeline.targets_s))).reshape(18, 18)
        above.imshow(phases, cmap="twilight", clim=(-np.pi, np.pi))
        above.set(title=name, xticks=[], yticks=[])
        below.set_xticks([3, 6, 12, 24], ["3", "6", "12", "24"])
        below.minorticks_off()
        below.set_xlabel("scale (pA)")
    grid[0, 0].set_ylabel("phases at the target, 18 nodes a row")
    grid[1, 0].set_ylabel("whole sets right (%)")
    grid[1, 0].legend()
    save(figure, given, "topologies")


if __name__ == "__main__":
    main()
