"""Spikes, cell properties and sweep quality for a whole recording, in bounded memory."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.properties import CellProperties, cell_properties, silent_samples
from bioiface.ephys.quality import Finding, QualityLimits, check_sweep
from bioiface.ephys.spikes import spike_peak_indices
from bioiface.ephys.sweep import Sweep
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import CurrentSource
from bioiface.readers.reader import Sweeps, read_recording

# A longer sweep is taken in pieces, and only its first gives properties and a baseline.
PIECE_SAMPLES = 4_000_000
_OVERLAP_S = 0.1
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
    rate_hz: float
    channel: int
    current_source: CurrentSource | None
    cell: CellProperties
    sweeps: list[SweepSummary]

    def to_json(self) -> dict[str, Any]:
        return {
            "rate_hz": self.rate_hz,
            "channel": self.channel,
            "current_source": self.current_source,
            "cell": asdict(self.cell),
            "sweeps": [
                {
                    "spike_times_s": sweep.spike_times_s.tolist(),
                    "rejected": sweep.rejected,
                    "findings": [asdict(finding) for finding in sweep.findings],
                }
                for sweep in self.sweeps
            ],
        }


def summarise_recording(
    path: str | Path, options: ReadOptions | None = None, limits: QualityLimits | None = None
) -> RecordingSummary:
    """Read a current-clamp recording of any format, and measure it."""
    recording = read_recording(path, options)
    sweeps, limits = recording.sweeps, limits or QualityLimits()
    summaries: list[SweepSummary] = []

    def summarise_each() -> Iterator[Sweep]:
        for index in range(len(sweeps)):
            opening = sweeps.part(index, 0, PIECE_SAMPLES)
            summaries.append(_summarise_sweep(sweeps, index, opening, limits))
            yield opening

    cell = cell_properties(summarise_each())
    return RecordingSummary(
        recording.rate_hz, recording.channel, recording.current_source, cell, summaries
    )


def _summarise_sweep(
    sweeps: Sweeps, index: int, opening: Sweep, limits: QualityLimits
) -> SweepSummary:
    samples, rate_hz = sweeps.samples(index), opening.rate_hz
    findings = _check_opening(opening, limits, whole=samples <= PIECE_SAMPLES)
    if samples <= PIECE_SAMPLES:
        return SweepSummary(spike_peak_indices(opening.vm_mv, rate_hz) / rate_hz, findings)
    peaks, overlap = [], round(_OVERLAP_S * rate_hz)
    for start in range(0, samples, PIECE_SAMPLES):
        first, stop = max(0, start - overlap), start + PIECE_SAMPLES
        piece = sweeps.part(index, first, stop + overlap)
        found = first + spike_peak_indices(piece.vm_mv, rate_hz)
        peaks.append(found[(found >= start) & (found < stop)])
        for finding in check_sweep(piece, limits, baseline_s=(0, 0), after_s=None):
            if (finding.check, finding.rejects) not in {(f.check, f.rejects) for f in findings}:
                findings.append(finding)
    return SweepSummary(np.concatenate(peaks) / rate_hz, findings)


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
