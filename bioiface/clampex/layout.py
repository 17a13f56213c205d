"""Where a trial lies within a Clampex sweep, and how trials are shared among files."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from bioiface.base.errors import InputError
from bioiface.tasks.trial import Trial

# Clampex plays the holding level for this share of a sweep, at either end.
HOLDING_SHARE = 1 / 64
# For each channel, from pCLAMP 7 to 10. pCLAMP 11 takes five times as many.
MAX_SWEEP_SAMPLES = 1_032_258
# Axon's reader takes 8,000 columns, and the first is time.
MAX_FILE_SWEEPS = 7999
MAX_FILE_SAMPLES = 100_000_000
MAX_EXPORT_SAMPLES = 2_000_000_000
# A cell that lives half an hour then takes six files, with a look at its health between them.
_USUAL_FILE_S = 300.0
_ROUND_S = 0.1


@dataclass(frozen=True)
class Layout:
    """A sweep is `lead_samples` of zero, a trial, and zero again up to `sweep_samples`."""

    rate_hz: float
    lead_samples: int
    trial_samples: int
    sweep_samples: int
    start_to_start_s: float

    @property
    def trial(self) -> slice:
        return slice(self.lead_samples, self.lead_samples + self.trial_samples)

    @property
    def sweep_s(self) -> float:
        return self.sweep_samples / self.rate_hz


def lay_out(trial_samples: int, rate_hz: float, period_s: float) -> Layout:
    """Pad a trial past both holding periods, to a duration that is easy to type."""
    step = round(_ROUND_S * rate_hz)
    # Two samples more at each end, however Clampex rounds its share.
    sweep_samples = step * math.ceil((trial_samples + 6) / (1 - 2 * HOLDING_SHARE) / step)
    if sweep_samples > MAX_SWEEP_SAMPLES:
        raise InputError(
            f"a sweep would hold {sweep_samples:,} samples, past Clampex's limit of "
            f"{MAX_SWEEP_SAMPLES:,}. Shorten the trial, or lower rate_hz in a rig file."
        )
    start_to_start_s = round(max(period_s, sweep_samples / rate_hz + _ROUND_S), 3)
    lead_samples = (sweep_samples - trial_samples) // 2
    return Layout(rate_hz, lead_samples, trial_samples, sweep_samples, start_to_start_s)


def split_into_files(
    trials: Sequence[Trial], layout: Layout, sets_per_file: int | None
) -> list[list[Trial]]:
    """Whole sets in play order."""
    if (samples := len(trials) * layout.sweep_samples) > MAX_EXPORT_SAMPLES:
        raise InputError(
            f"the stimulus files would hold {samples:,} samples, past the limit of "
            f"{MAX_EXPORT_SAMPLES:,}. Lower repeats, or use fewer scales."
        )
    sets = [list(members) for _, members in itertools.groupby(trials, lambda trial: trial.set)]
    set_size = max(map(len, sets))
    most = max(1, min(MAX_FILE_SWEEPS, MAX_FILE_SAMPLES // layout.sweep_samples) // set_size)
    if sets_per_file is None:
        sets_per_file = min(most, max(1, int(_USUAL_FILE_S / layout.start_to_start_s / set_size)))
    elif not 1 <= min(sets_per_file, len(sets)) <= most:
        raise InputError(f"a file can hold from 1 to {most:,} sets. Change --sets-per-file.")
    return [
        list(itertools.chain(*sets[first : first + sets_per_file]))
        for first in range(0, len(sets), sets_per_file)
    ]
