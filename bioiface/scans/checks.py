"""What a scan refuses, before it computes or writes anything."""

import math

from bioiface.base.errors import InputError
from bioiface.experiment.check import summarise
from bioiface.rig.settings import RigSettings
from bioiface.rig.simulated import Drift, SimulatedSettings
from bioiface.scans.cells import is_stepped
from bioiface.scans.grid import Grid, describe
from bioiface.tasks.plan import Plan
from bioiface.tasks.task import MAX_SEED, Task
from bioiface.tasks.trial import sample_at

MAX_CELLS, MAX_SEEDS, MAX_THREADS = 50_000, 10_000, 1024
MAX_SCORED_WINDOWS = 20_000_000
MAX_ROWS = 500_000
MAX_PARTS = 100_000
# A part is about half a second's work, which is all that a kill can cost a thread.
_PART_SAMPLES, _PART_TRIALS = 1_500_000_000, 32_768
_ROWS_IN_STEP, _STEPPER_SLOWNESS = 64, 100


class ScanPlan(Plan):
    def require_playable(self) -> None:
        """A run's limits do not apply: a scan never holds all its targets at once."""


def require_count(option: str, value: int | None, most: int) -> None:
    if value is not None and (type(value) is not int or not 1 <= value <= most):
        raise InputError(f"{option} {value!r}: give a whole number from 1 to {most:,}.")


def model_rig(rig: RigSettings, source: str) -> SimulatedSettings:
    if not isinstance(rig, SimulatedSettings):
        raise InputError(
            f"{source}: a scan plays to model cells, and this rig's kind is {rig.kind!r}. "
            "Use a simulated rig such as lif or adex, or one that `bioiface fit` wrote."
        )
    rig.require_one_electrode(f"{source}: a scan, which draws a population with --cells,")
    if rig.drift.model_copy(update={"over_s": Drift().over_s}) != Drift():
        raise InputError(
            f"{source}: a scan's trials have no order in time, so its cells cannot drift. "
            "Remove [drift] and use --vary on the cell, or use `bioiface run`."
        )
    return rig


def require_open_loop(protocol: Task, source: str) -> None:
    if protocol.closed_loop:
        raise InputError(
            f"{source}: the task {protocol.task!r} is a closed loop, whose current depends on the "
            "cell's spikes, and a scan plays one current to all its cells. Use `bioiface run`."
        )
    if protocol.adaptive:
        raise InputError(
            f"{source}: automatic scales follow one cell from trial to trial, which a scan "
            "cannot. Give the scales with --scales, or use `bioiface run`."
        )


def _require_like_sets(protocol: Task, source: str) -> None:
    """A scan keeps its spike counts in arrays of one shape, and scores them all as one."""
    sets = [protocol.slots(condition) for condition in range(protocol.conditions)]
    shapes = {(len(slots), len(slot.windows)) for slots in sets for slot in slots}
    if not all(windows for _, windows in shapes):
        cause = "has trials with no right answer, and a scan keeps scores and no traces"
    elif len(shapes) > 1:
        cause = "has sets or trials of several sizes, and a scan needs them all alike"
    elif any(map(protocol.is_control, range(len(sets)))):
        cause = "has control sets, which a scan cannot score apart"
    else:
        return
    raise InputError(f"{source}: the task {protocol.task!r} {cause}. Use `bioiface run`.")


def rows_per_part(grid: Grid, rig: SimulatedSettings) -> int:
    samples = _PART_SAMPLES // (_STEPPER_SLOWNESS if is_stepped(rig.cell, grid) else 1)

    def fitting(protocol: Task) -> int:
        trials = min(
            _PART_TRIALS, samples // sample_at(protocol.timeline().duration_s, rig.rate_hz)
        )
        return trials // (len(protocol.slots(0)) * len(grid.scales_pa))

    rows = max(1, min(map(fitting, grid.protocols)))
    return rows - rows % _ROWS_IN_STEP or rows


def part_count(grid: Grid, rows_in_part: int) -> int:
    return sum(map(grid.sets_played, grid.protocols)) * math.ceil(grid.rows / rows_in_part)


def require_within_limits(grid: Grid, rig: SimulatedSettings) -> None:
    windows = sum(
        grid.sets_played(protocol) * sum(len(slot.windows) for slot in protocol.slots(0))
        for protocol in grid.protocols
    )
    for what, count, limit in (
        ("trials x epochs", windows * grid.rows * len(grid.scales_pa), MAX_SCORED_WINDOWS),
        ("cells x values of the cell", grid.rows, MAX_ROWS),
        ("files", part_count(grid, rows_per_part(grid, rig)), MAX_PARTS),
    ):
        if count > limit:
            raise InputError(
                f"the scan has {count:,} {what}, past the limit of {limit:,}. "
                "Use fewer cells, seeds, repeats, scales or varied values, or split it in two."
            )
    if grid.seeds[-1] > MAX_SEED:
        raise InputError(f"--seeds counts up from the seed, past {MAX_SEED}. Use a lower --seed.")


def require_playable(grid: Grid, rig: RigSettings, source: str) -> None:
    """Every point must keep to the rig's current limit, and some point must be within reach."""
    sources = [f"{source} with {describe(v)}" if v else source for v in grid.protocol_values]
    problems = []
    for protocol, name in zip(grid.protocols, sources, strict=True):
        _require_like_sets(protocol, name)
        summarise(ScanPlan(protocol), rig, name)
    for protocol, name in zip(grid.protocols, sources, strict=True):
        try:
            Plan(protocol).design(0, 1)
            return
        except InputError as error:
            problems.append(f"{name}: {error}")
    others = " No other point of the scan can be played either." * (len(problems) > 1)
    raise InputError(problems[0] + others)
