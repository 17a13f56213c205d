"""Injects each fault into a real `bioiface run` on an emulated rig, and tabulates what follows."""

import argparse
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from bioiface.rig.pulses import check_s
from bioiface.rig.settings import load_rig
from bioiface.store.run import Run, load_run

IN_THE_RIG = ("underflow", "overflow", "unplug", "corrupt-byte", "drop-byte", "in-use")
ON_THE_BENCH = ("voltage-clamp", "gain-times-ten", "lost-seal")
SIGNALS = {"stalled-host": "SIGSTOP", "ctrl-c": "SIGINT", "sigterm": "SIGTERM", "kill-9": "SIGKILL"}
FAULTS = (*IN_THE_RIG, *ON_THE_BENCH, "full-disk", *SIGNALS)
# The fault comes this long into the second trial's stimulus, which lasts STIMULUS_S.
INTO_STIMULUS_S, STIMULUS_S, SILENCE_S = 0.3, 3.0, 0.3
STALL_S = 4.0
PROTOCOL = {
    "task": "memory",
    "repeats": 1,
    "scales_pa": [9],
    "network": {"nodes": 81},
    "memory": {"items": 2, "cues": [1], "delay_s": STIMULUS_S},
    "timing": {
        "baseline_s": SILENCE_S,
        "asynchrony_s": 0,
        "tail_s": 0,
        "silence_s": SILENCE_S,
        "interval_s": 0.5,
    },
}
_QUIET_S = 0.07


@dataclass(frozen=True)
class Outcome:
    status: int
    message: str
    run: Run | None
    # From the fault until the output came to zero and stayed there; None if it never did.
    to_zero_s: float | None
    final_pa: float


def applies(fault: str, rig: str) -> bool:
    return "byte" not in fault or rig.startswith("serial")


def inject(fault: str, rig: str, folder: Path) -> Outcome:
    """With two cells, alike here so that their sweeps last as long, the fault is the second's."""
    values, out = read_toml(locate("rig", rig)), folder / "run"
    emulators = [values["emulator"]]
    if tables := values.get("electrodes"):
        emulators = [{} for _ in tables]
        values["electrodes"] = [t | {"emulator": e} for t, e in zip(tables, emulators, strict=True)]
    logs = [folder / f"output-{number}.log" for number in range(len(emulators))]
    for emulator, log in zip(emulators, logs, strict=True):
        emulator["output_log"] = str(log)
    if fault in (*IN_THE_RIG, *ON_THE_BENCH):
        pulses_s = sum(check_s(load_rig(rig)))
        after_s = pulses_s + STIMULUS_S + 3 * SILENCE_S + INTO_STIMULUS_S
        emulators[-1] |= {"fault": fault, "fault_after_s": 0 if fault == "in-use" else after_s}
    for name, content in (("protocol", PROTOCOL), ("rig", values)):
        (folder / f"{name}.toml").write_text(tomli_w.dumps(content), encoding="utf-8")
    command = ["run", "protocol.toml", "--rig", "rig.toml", "--out", str(out)]
    with subprocess.Popen(
        [sys.executable, "-m", "bioiface", *command],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        fault_at = _second_stimulus_start(process, out, logs) + INTO_STIMULUS_S
        time.sleep(max(0, fault_at - time.time()))
        fault_at = time.time() if fault in (*SIGNALS, "full-disk") else fault_at
        helpers = psutil.Process(process.pid).children(True) if process.poll() is None else []
        _act(fault, process)
        message = process.communicate()[1]
    psutil.wait_procs(helpers, timeout=10)
    changes = list(map(_changes, logs))
    zeroed_at = [_zeroed_at(own, fault_at) for own in changes]
    return Outcome(
        process.returncode,
        " ".join(message.split()),
        load_run(out) if out.exists() else None,
        None if math.inf in zeroed_at else max(0, max(zeroed_at) - fault_at),
        max((own[-1][1] for own in changes if own), key=abs, default=0.0),
    )


def _zeroed_at(changes: list[tuple[float, float]], fault_at: float) -> float:
    zeroed = (
        at
        for (at, pa), (next_at, _) in zip(changes, [*changes[1:], (1e99, 0)], strict=False)
        if not pa and next_at - at > _QUIET_S and next_at > fault_at + _QUIET_S
    )
    return next(zeroed, math.inf)


def _act(fault: str, process: "subprocess.Popen[str]") -> None:
    if fault == "full-disk":
        # No file of this process may grow any more.
        target: Any = psutil.Process(process.pid)
        target.rlimit(psutil.RLIMIT_FSIZE, (1, 1))
    elif fault in SIGNALS:
        process.send_signal(getattr(signal, SIGNALS[fault]))
    if fault == "stalled-host":
        time.sleep(STALL_S)
        process.send_signal(signal.SIGCONT)


def _second_stimulus_start(process: "subprocess.Popen[str]", out: Path, logs: list[Path]) -> float:
    """The first current after the health pulse that follows the first trial."""
    journal, log, seen = out / "journal.jsonl", logs[0], None
    ending = ["trial", *["probe"] * len(logs)]
    while process.poll() is None:
        if seen is None and journal.exists():
            lines = journal.read_text(encoding="utf-8").split("\n")[:-1]
            if [json.loads(line)["data"]["entry"] for line in lines[-len(ending) :]] == ending:
                seen = time.time()
        if seen is not None and (starts := [at for at, pa in _changes(log) if pa and at > seen]):
            return starts[0]
        time.sleep(0.01)
    return time.time()


def _changes(log: Path) -> list[tuple[float, float]]:
    lines = log.read_text(encoding="ascii").split("\n")[:-1] if log.exists() else []
    return [(float(at), float(pa)) for at, pa in map(str.split, lines)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rig", choices=["ni-emulated", "ni-emulated-pair", "serial-emulated"])
    parser.add_argument("faults", nargs="*", default=FAULTS)
    options = parser.parse_args()
    for fault in (fault for fault in options.faults if applies(fault, options.rig)):
        with tempfile.TemporaryDirectory() as folder:
            outcome = inject(fault, options.rig, Path(folder))
        attempts = outcome.run.attempts if outcome.run else []
        to_zero = "never" if outcome.to_zero_s is None else f"{1000 * outcome.to_zero_s:.0f} ms"
        print(
            f"{fault}: exit {outcome.status}, zero after {to_zero}, last {outcome.final_pa:g} pA,"
            f" good trials {[r.trial.number for r in attempts if not r.rejected]},"
            f" rejected {[r.trial.number for r in attempts if r.rejected]}\n    {outcome.message}",
            flush=True,
        )


if __name__ == "__main__":
    main()
