"""Every trial of a run as a small drawing, to step through in the report with no script."""

import contextlib
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.report.figures.trials import title
from bioiface.report.sketches import MAX_TRIALS, Sketches
from bioiface.scoring.sets import is_right
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run

_HEIGHT = 400


@dataclass(frozen=True)
class Drawn:
    """Places count in shares of the sweep's length. A path fills its columns by _HEIGHT."""

    number: int
    outcome: str
    title: str
    remark: str
    duration_s: float
    windows: list[tuple[float, float, bool]]
    columns: int
    current: str
    vm: str


@dataclass(frozen=True)
class Browser:
    """All trials are on the same axes."""

    trials: list[Drawn]
    current_pa: tuple[float, float]
    vm_mv: tuple[float, float]
    caption: str
    height: int = _HEIGHT


def trial_browser(run: Run, sketches: Sketches) -> Browser | str:
    shapes = {}
    for record in run.trials[:MAX_TRIALS]:
        # Scores need only the journal, and `recover` names what is damaged.
        with contextlib.suppress(InputError):
            if record.samples:
                shapes[record] = sketches.of(run, record)
    if not shapes:
        return ""
    current_pa, vm_mv = (_span([pair[row] for pair in shapes.values()]) for row in range(2))
    trials = [
        _drawn(run, record, len(vm) // 2, _path(current, current_pa), _path(vm, vm_mv))
        for record, (current, vm) in shapes.items()
    ]
    caption = (
        "Click a trial, then step with the arrow keys. Green is right, orange wrong, and a struck "
        "number is rejected. To draw one in full: bioiface plot RUN --trial N."
    )
    if len(trials) < len(run.trials):
        caption += f" {len(trials):,} of the {len(run.trials):,} trials are shown."
    return Browser(trials, current_pa, vm_mv, caption)


def _drawn(run: Run, record: TrialRecord, columns: int, current: str, vm: str) -> Drawn:
    trial, duration_s = record.trial, record.samples / run.header.rate_hz
    outcome = {True: "right", False: "wrong", None: ""}[is_right(record)]
    findings = " ".join(finding.message for finding in record.findings)
    return Drawn(
        trial.number,
        "rejected" if record.rejected else outcome,
        title(run.protocol.labels, record),
        f"Set {trial.set}, scale {trial.scale_pa:.4g}, at {record.start_s:.1f} s. {findings}",
        duration_s,
        [
            (w.start_s / duration_s, (w.stop_s - w.start_s) / duration_s, w.should_fire)
            for w in trial.slot.windows
        ],
        columns,
        current,
        vm,
    )


def _span(shapes: list[Floats]) -> tuple[float, float]:
    low, high = min(shape.min() for shape in shapes), max(shape.max() for shape in shapes)
    return float(10 * np.floor(low / 10)), float(10 * np.floor(high / 10) + 10)


def _path(shape: Floats, span: tuple[float, float]) -> str:
    heights = np.rint(_HEIGHT * (span[1] - shape) / (span[1] - span[0])).astype(int)
    moves = np.diff(heights, append=heights[-1]).tolist()
    return f"M0 {heights[0]}" + ("v%dl1 %d" * (len(moves) // 2)) % tuple(moves)
