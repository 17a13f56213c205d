"""Whole runs on conductance-based cells, through all that a living cell gets, on a virtual clock.

The rig has a bench's limits, cell check and quality checks. Its cell lives on from sweep to sweep
and through every pause. Each sweep costs a further OVERHEAD_S, as starting a board and saving do.
"""

import argparse
import contextlib
import logging
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import bioiface
from bioiface.cells.conductance import ConductanceCell
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.model import Cell
from bioiface.cells.varied import draw_varied
from bioiface.experiment import session
from bioiface.experiment.runner import Job, play
from bioiface.rig.adapter import Watch
from bioiface.scoring.sets import flaw, is_right, should_fire, started_sets

OVERHEAD_S = 0.02
CELLS_PER_SEED = 25
# A starting file's limits, with the one key that a cultured cell needs.
RIG: dict[str, Any] = {"limits": {"min_vm_mv": -120}, "cell_check": {"max_resistance_mohm": 2500}}
JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "fast": ("memory-fast", {}),
    "fast-3s": ("memory-fast", {"memory.delay_s": 3.0, "repeats": 2}),
    "paper": ("memory", {"scales_pa": "auto", "repeats": 1}),
    "memory": ("memory", {"repeats": 1, "memory.cues": [2]}),
    "memory-quiet": ("memory-quiet", {"repeats": 1, "memory.cues": [2]}),
}


class VirtualClock:
    """Stands in for the `time` module. It moves only when a sweep plays or the run sleeps."""

    def __init__(self) -> None:
        self.now = time.time()

    def time(self) -> float:
        return self.now

    perf_counter = time

    def sleep(self, seconds: float) -> None:
        self.now += max(seconds, 1e-6)


class LivingRig(bioiface.RigSettings):
    kind: str = "living"
    cell: Cell
    seed: int = 0

    def adapter(self) -> bioiface.Adapter:
        return LivingAdapter(self)

    @property
    def device(self) -> None:
        return None


class LivingAdapter(bioiface.Adapter):
    def __init__(self, settings: LivingRig) -> None:
        self.rate_hz, self._settings = settings.rate_hz, settings

    def open(self) -> None:
        self._clock: Any = session.time
        self._cell = SteppedCell(self._settings.cell, self.rate_hz, self._settings.seed)
        self._lived_to = self._clock.time() - 1

    def zero(self) -> None:
        """No current flows between sweeps."""

    def close(self) -> None:
        """There is no device."""

    def play(self, stimulus: bioiface.Stimulus, watch: Watch) -> bioiface.Capture:
        self._clock.sleep(OVERHEAD_S)
        started_at, current_pa = self._clock.time(), stimulus.current_pa
        self._cell.step(np.zeros(round((started_at - self._lived_to) * self.rate_hz)))
        self._clock.sleep(len(current_pa) / self.rate_hz)
        self._lived_to = self._clock.time()
        vm_mv = self._cell.step(current_pa)
        watch(vm_mv)
        return bioiface.Capture(bioiface.Sweep(vm_mv, self.rate_hz, current_pa), started_at)


@contextlib.contextmanager
def played(plan: bioiface.Plan, rig: LivingRig) -> Iterator[bioiface.Run]:
    """The run, however it ended."""
    with tempfile.TemporaryDirectory() as folder:
        with (
            mock.patch.object(session, "time", VirtualClock()),
            contextlib.suppress(bioiface.RigError),
        ):
            play(
                Job(plan, rig, Path(folder), "benchmark"), session.Observer(), lambda question: True
            )
        yield bioiface.load_run(folder)


@dataclass(frozen=True)
class Outcome:
    finished: bool
    right: int
    planned: int
    missed: int
    left_out: int
    rejected: int
    warnings: int
    lowest_mv: float
    bits_per_minute: float
    resistance_errors: tuple[float, float]  # against the steady state, and the slope at rest


def outcome(run: bioiface.Run, cell: ConductanceCell) -> Outcome:
    whole = [records for records in started_sets(run).values() if not flaw(records)]
    lows_mv = [r.min_vm_mv or 0 for r in run.attempts] + [
        run.sweep(p).vm_mv.min() for p in run.probes
    ]
    first_s = run.attempts[0].start_s if run.attempts else np.inf
    pulse = [p for p in run.probes if p.purpose == "health" and p.start_s < first_s][-1]
    mohm = pulse.measures["input_resistance_mohm"]
    pulse_pa = float(np.asarray(run.sweep(pulse).current_pa).min())
    overall = bioiface.score(run).to_json()["overall"] if whole else None
    return Outcome(
        run.ending.status == "complete",
        sum(bool(is_right(*records)) for records in whole),
        run.header.planned_sets,
        sum(should_fire(r) and not is_right(r) for records in whole for r in records),
        sum(decision.action == "leave out" for decision in run.decisions),
        sum(record.rejected for record in run.attempts),
        sum(decision.action == "warn" for decision in run.decisions),
        float(min(lows_mv)),
        (overall or {}).get("bits_per_minute") or 0.0,
        (mohm / steady_mohm(cell, pulse_pa) - 1, mohm / cell.input_resistance_mohm() - 1),
    )


def steady_mohm(cell: ConductanceCell, pulse_pa: float) -> float:
    """What the same current does to the membrane alone, with no noise, when it is held for 5 s."""
    clean = cell.model_copy(update={"noise_pa": 0.0, "hum_mv": 0.0, "bridge_error_mohm": 0.0})
    held_mv = clean.stepper(1e4, 0).step(np.full(50_000, pulse_pa))[-10_000:].mean()
    return float(1000 * (held_mv - cell.rest_mv()) / pulse_pa)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("--cells", type=int, default=100)
    parser.add_argument("--seed", type=int, default=3, help="1, 2, 5 and 11 to 14 shaped the rules")
    parser.add_argument("--least-tau-ms", type=float, default=0, help="pass over quicker cells")
    parser.add_argument("--each", action="store_true", help="print every cell")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    name, changes = JOBS[options.job]
    found = []
    for index, cell in enumerate(draw_varied(options.cells, options.seed)):
        mohm = cell.input_resistance_mohm()
        if (tau_ms := mohm * cell.capacitance_pf / 1000) < options.least_tau_ms:
            continue
        # A slow cell's errors come with its targets, so each of those gets its own.
        if options.least_tau_ms or index % CELLS_PER_SEED == 0:
            protocol = bioiface.load_protocol(name, seed=1000 * options.seed + index)
            plan = bioiface.Plan(protocol.changed(changes))
        with played(plan, LivingRig(cell=cell, seed=index, **RIG)) as run:
            found.append(one := outcome(run, cell))
            is_poor = not one.finished or (plan.protocol.adaptive and one.right < one.planned)
            if options.each or is_poor:
                about = f"{cell.preset}, {mohm:.0f} MOhm, {tau_ms:.0f} ms"
                print(f"{index}: {about}: {one} {run.ending.reason}", flush=True)
    right, planned = sum(one.right for one in found), sum(one.planned for one in found)
    errors = np.abs([one.resistance_errors for one in found])
    low, middle, high = np.quantile([one.bits_per_minute for one in found], [0, 0.5, 1])
    print(
        f"{options.job}: {sum(one.finished for one in found)} of {len(found)} runs finished; "
        f"{right} of {planned} planned sets right ({right / planned:.2%}); "
        f"{sum(one.rejected for one in found)} sweeps rejected; "
        f"{sum(one.warnings for one in found)} warnings; "
        f"{sum(one.left_out for one in found)} scales left out; "
        f"lowest Vm {min(one.lowest_mv for one in found):.1f} mV; "
        f"{middle:.1f} bits a minute at the median ({low:.1f} to {high:.1f}); input resistance "
        f"within 20% of the steady state in {np.sum(errors[:, 0] <= 0.2)} (median error "
        f"{np.median(errors[:, 0]):.1%}, worst {errors[:, 0].max():.0%}), and of the "
        f"slope at rest in {np.sum(errors[:, 1] <= 0.2)}"
    )


if __name__ == "__main__":
    main()
