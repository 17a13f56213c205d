"""Spikes, cell properties and sweep quality for a whole recording, in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.ephys.properties import CellProperties, cell_properties, silent_samples
from bioiface.ephys.quality import Finding, QualityLimits, check_sweep
from bioiface.ephys.small_events import small_events
from bioiface.ephys.spikes import MIN_HEIGHT_MV, MIN_PEAK_MV, spike_peak_indices
from bioiface.ephys.sweep import Sweep
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import CurrentSource
from bioiface.readers.reader import Recording, Sweeps, read_recording

# A longer sweep is taken in pieces, and only its first gives properties and a baseline.
PIECE_SAMPLES = 4_000_000
# As long as a plateau action potential.
_OVERLAP_S = 2.2
_SILENCE_S = 0.5


@dataclass(frozen=True, eq=False)
class SweepSummary:
    spike_times_s: Floats
    findings: list[Finding]

    @property
    def rejected(self) -> bool:
        return any(finding.rejects for finding in self.findings)


@dataclass(frozen=True)
class RecordingSummary:
    """`withheld` gives the reason for a `current`, or a property of `cell`, that is lacking."""

    rate_hz: float
    channel: int
    current_source: CurrentSource | None
    cell: CellProperties
    sweeps: list[SweepSummary]
    withheld: dict[str, str] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {
            "rate_hz": self.rate_hz,
            "channel": self.channel,
            "current_source": self.current_source,
            "cell": asdict(self.cell),
            "withheld": self.withheld,
            "sweeps": [
                {
                    "spike_times_s": sweep.spike_times_s.tolist(),
                    "rejected": sweep.rejected,
                    "findings": [asdict(finding) for finding in sweep.findings],
                }
                for sweep in self.sweeps
            ],
        }


@checked
def summarise_recording(
    path: str | Path,
    options: ReadOptions | None = None,
    limits: QualityLimits | None = None,
    *,
    min_height_mv: float = MIN_HEIGHT_MV,
    min_peak_mv: float = MIN_PEAK_MV,
) -> RecordingSummary:
    """Read a current-clamp recording of any format, and measure its spikes and its cell.

    Parameters
    ----------
    path : path
    options : ReadOptions, optional
        For what the file does not settle, such as which channel is Vm.
    limits : QualityLimits, optional
    min_height_mv, min_peak_mv : float
        As for `detect_spikes`.

    Returns
    -------
    RecordingSummary
        What `bioiface spikes` shows. `to_json()` gives it as plain values.

    Examples
    --------
    >>> summary = bioiface.summarise_recording("cell.csv").to_json()
    """
    return summarise(read_recording(path, options), limits, min_height_mv, min_peak_mv)


def summarise(
    recording: Recording, limits: QualityLimits | None, min_height_mv: float, min_peak_mv: float
) -> RecordingSummary:
    if not (1 <= min_height_mv <= 150 and -100 <= min_peak_mv <= 100):
        raise InputError(
            f"--min-height-mv is {min_height_mv:g} and --min-peak-mv is {min_peak_mv:g}. "
            "Give a height from 1 to 150, and a peak from -100 to 100."
        )
    sweeps, summaries = recording.sweeps, []

    def find_peaks(sweep: Sweep) -> Ints:
        vm_mv, rate_hz, current_pa = sweep.vm_mv, sweep.rate_hz, sweep.current_pa
        return spike_peak_indices(vm_mv, rate_hz, current_pa, min_height_mv, min_peak_mv)

    def summarise_each() -> Iterator[tuple[Sweep, Ints]]:
        for index in range(len(sweeps)):
            opening = sweeps.part(index, 0, PIECE_SAMPLES)
            peaks, findings = _examine(
                sweeps, index, opening, limits or QualityLimits(), find_peaks
            )
            if recording.findings and limits is None:
                findings = list(recording.findings[index])
            early = peaks[peaks < PIECE_SAMPLES]
            is_whole = not any(finding.check == "samples" for finding in findings)
            is_default = (min_height_mv, min_peak_mv) == (MIN_HEIGHT_MV, MIN_PEAK_MV)
            if is_whole and is_default and (missed := small_events(opening, early)):
                findings.append(missed)
            summaries.append(SweepSummary(peaks / opening.rate_hz, findings))
            # A run's own verdict stands: a trial that it rejected shows nothing of the cell.
            if not (recording.findings and summaries[-1].rejected):
                yield opening, early

    cell, withheld = cell_properties(summarise_each())
    if recording.why_no_current:
        withheld = {"current": recording.why_no_current, **withheld}
    return RecordingSummary(
        recording.rate_hz, recording.channel, recording.current_source, cell, summaries, withheld
    )


def _examine(
    sweeps: Sweeps,
    index: int,
    opening: Sweep,
    limits: QualityLimits,
    find_peaks: Callable[[Sweep], Ints],
) -> tuple[Ints, list[Finding]]:
    samples = sweeps.samples(index)
    findings = _check_opening(opening, limits, whole=samples <= PIECE_SAMPLES)
    if samples <= PIECE_SAMPLES:
        return find_peaks(opening), findings
    peaks, overlap = [], min(round(_OVERLAP_S * opening.rate_hz), PIECE_SAMPLES // 8)
    for start in range(0, samples, PIECE_SAMPLES):
        first, stop = max(0, start - overlap), start + PIECE_SAMPLES
        piece = sweeps.part(index, first, stop + overlap)
        found = first + find_peaks(piece)
        peaks.append(found[(found >= start) & (found < stop)])
        for finding in check_sweep(piece, limits, baseline_s=(0, 0), after_s=None):
            if (finding.check, finding.rejects) not in {(f.check, f.rejects) for f in findings}:
                findings.append(finding)
    return np.concatenate(peaks), findings


def _check_opening(sweep: Sweep, limits: QualityLimits, whole: bool) -> list[Finding]:
    before_s, after_s = (samples / sweep.rate_hz for samples in silent_samples(sweep))
    end_s = sweep.duration_s
    if before_s == end_s:
        before_s = after_s = min(_SILENCE_S, end_s / 2)
    return check_sweep(
        sweep,
        limits,
        baseline_s=(max(0.0, before_s - _SILENCE_S), before_s),
        after_s=(end_s - min(after_s, _SILENCE_S), end_s) if whole and after_s else None,
    )
