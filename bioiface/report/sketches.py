"""Each trial's traces, cut down to what the report draws of them."""

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.sweep import Sweep
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run

MAX_TRIALS = 1000
# Each trial gets as many columns of samples as keep the page small.
_MOST_COLUMNS, _COLUMNS_IN_ALL = 450, 100_000

Sketch = tuple[Floats, Floats]  # of the current, and of Vm


class Sketches:
    """Those that are taken while a run plays spare its report from reading every trace back."""

    def __init__(self) -> None:
        self._taken: dict[tuple[str, int], Sketch] = {}  # by file and columns

    def take(self, record: TrialRecord, sweep: Sweep, trials: int) -> None:
        """`trials` is how many the run will have."""
        if record.samples and sweep.current_pa is not None and len(self._taken) < MAX_TRIALS:
            columns = _columns(trials)
            sketch = _extremes(sweep.current_pa, columns), _extremes(sweep.vm_mv, columns)
            self._taken[record.file, columns] = sketch

    def of(self, run: Run, record: TrialRecord) -> Sketch:
        columns = _columns(len(run.trials))
        if taken := self._taken.get((record.file, columns)):
            return taken
        traces = run.traces(record)
        return _extremes(traces["current_pa"], columns), _extremes(traces["vm_mv"], columns)


def _columns(trials: int) -> int:
    return min(_MOST_COLUMNS, _COLUMNS_IN_ALL // min(max(1, trials), MAX_TRIALS))


def _extremes(samples: Floats, columns: int) -> Floats:
    """The lowest and the highest sample of each column in turn, so that no spike is lost."""
    columns = min(columns, len(samples))
    starts = np.arange(columns) * len(samples) // columns
    ends = np.fmin.reduceat(samples, starts), np.fmax.reduceat(samples, starts)
    return np.nan_to_num(np.column_stack(ends).ravel().astype(np.float32), posinf=0, neginf=0)
