"""Plays `memory-fast` to the bundled rigs of several cells, in both modes, and scores each."""

import argparse
import tempfile
from pathlib import Path

import bioiface
from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from bioiface.experiment.runner import Job, play
from bioiface.experiment.session import Observer
from bioiface.rig.settings import load_rig


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=["lif-8", "ni-emulated-pair"])
    parser.add_argument("--repeats", type=int, default=13, help="of eight sets each")
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    protocol = read_toml(locate("protocol", "memory-fast"))
    protocol |= {"repeats": options.repeats, "seed": options.seed}
    designs = None
    for name in options.rigs:
        rig = read_toml(locate("rig", name))
        if "emulator" in rig:
            rig["emulator"]["clock"] = "host"
        for decoders in ("each", "shared"):
            plan = bioiface.Plan(bioiface.load_protocol(protocol | {"decoders": decoders}), designs)
            with tempfile.TemporaryDirectory() as folder:
                run = play(Job(plan, load_rig(rig), Path(folder), name), Observer(), lambda _: True)
                cells = bioiface.score(run).cells
            designs = plan.designs
            right = ", ".join(f"{round((c.accuracy or 0) * c.sets)}/{c.sets}" for c in cells)
            scales_pa = [cell.trials[-1].trial.scale_pa for cell in run.cells]
            print(f"{name}, {decoders}: sets right {right}; last scales {scales_pa} pA", flush=True)


if __name__ == "__main__":
    main()
