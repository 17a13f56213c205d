"""A recording as the trials that it holds: their samples without padding, and their times."""

import itertools
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from bioiface.base.errors import InputError
from bioiface.base.files import expand_wildcards
from bioiface.clampex.layout import Layout
from bioiface.ephys.sweep import Sweep
from bioiface.readers.reader import Recording

NO_RECORDING = "-"
# A digitizer's clock cannot make every interval exactly.
_RATE_TOLERANCE = 1e-3


def expand(recordings: Sequence[str | Path]) -> list[Path | None]:
    """The files that wildcards match, in name order. None stands for "-"."""
    paths: list[Path | None] = []
    for given in recordings:
        paths += [None] if str(given) == NO_RECORDING else expand_wildcards([given])
    return paths


class TrialSweeps(Sequence[Sweep]):
    """The planned sweeps of a recording, each read when it is asked for, less `junction_mv`."""

    def __init__(
        self, recording: Recording, layout: Layout, planned: int, junction_mv: float = 0.0
    ) -> None:
        self._recording, self._layout, self._junction_mv = recording, layout, junction_mv
        path, sweeps = recording.path, recording.sweeps
        if not math.isclose(recording.rate_hz, layout.rate_hz, rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f"{path}: wrong rate: it is sampled at {recording.rate_hz:g} Hz, and the stimulus "
                f"files are made for {layout.rate_hz:g} Hz, so they played at the wrong speed. "
                "Set Clampex's sampling rate as on the sheet, and record again."
            )
        samples = sweeps.samples(0)
        if samples < layout.trial.stop or samples >= 2 * layout.sweep_samples:
            raise InputError(
                f"{path}: its sweeps last {samples / layout.rate_hz:g} s, not the "
                f"{layout.sweep_s:g} s of this export. Check that it is the right file, and "
                "Clampex's acquisition mode, sampling rate and sweep duration against the sheet."
            )
        self._count = min(len(sweeps), planned)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        trial = self._layout.trial
        sweep = self._recording.sweeps.part(range(self._count)[index], trial.start, trial.stop)
        return Sweep(sweep.vm_mv - self._junction_mv, self._layout.rate_hz, sweep.current_pa)


class Clock:
    """Places sweeps in time by what the recordings say, and notes where it had to assume."""

    def __init__(self, first: Recording, layout: Layout) -> None:
        self._layout = layout
        self._spans_s: list[tuple[float, float]] = []
        self.assumptions: set[str] = set()
        if first.started_at is not None:
            # An ABF file holds the rig's local time, which is taken to be this computer's.
            self.started_at = first.started_at.astimezone(first.started_at.tzinfo)
        else:
            saved_at = datetime.fromtimestamp(first.path.stat().st_mtime).astimezone()
            length_s = len(first.sweeps) * layout.start_to_start_s
            self.started_at = saved_at - timedelta(seconds=length_s)
            self.assumptions.add("The start is estimated from when the first file was last saved.")

    def trial_starts_s(self, recording: Recording, count: int) -> list[float]:
        layout = self._layout
        starts_s = list(recording.sweep_starts_s or [])[:count]
        gaps_s = [later - earlier for earlier, later in itertools.pairwise(starts_s)]
        trial_s = layout.trial_samples / layout.rate_hz
        if len(starts_s) < count or not (starts_s[0] >= 0 and all(g >= trial_s for g in gaps_s)):
            starts_s = [sweep * layout.start_to_start_s for sweep in range(count)]
            self.assumptions.add("Sweeps are taken to be as far apart as the settings sheet says.")
        first_s, last_s = starts_s[0], starts_s[-1] + trial_s
        offset_s = 0.0
        if recording.started_at is not None:
            offset_s = (recording.started_at.astimezone() - self.started_at).total_seconds()
        overlaps = any(a < offset_s + last_s and offset_s + first_s < b for a, b in self._spans_s)
        if self._spans_s and (recording.started_at is None or offset_s < 0 or overlaps):
            free_s = max(stop_s for _, stop_s in self._spans_s) + layout.start_to_start_s - trial_s
            offset_s = free_s - first_s
            self.assumptions.add("Files with no usable time are placed one straight after another.")
        self._spans_s.append((offset_s + first_s, offset_s + last_s))
        lead_s = layout.lead_samples / layout.rate_hz
        return [round(offset_s + start_s + lead_s, 9) for start_s in starts_s]
