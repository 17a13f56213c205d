"""The tables of an NWB file. Each is built by columns, since adding rows takes quadratic time."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from hdmf.common import DynamicTableRegion, VectorData, VectorIndex
from pynwb import NWBFile, icephys
from pynwb.base import TimeSeriesReference, TimeSeriesReferenceVectorData
from pynwb.epoch import TimeIntervals
from pynwb.misc import Units

from bioiface.exports.circumstances import Row
from bioiface.exports.csv_tables import (
    AMPLIFIER_MEANINGS,
    MEANINGS,
    findings_text,
    trial_rows,
    window_rows,
)
from bioiface.store.records import ProbeRecord, TrialRecord
from bioiface.store.run import Run

Records = Sequence[TrialRecord | ProbeRecord]
_SWEEP_NUMBER = "Its row of the recordings, or -1 if its sweep is lost."


def add_recordings(
    nwb: NWBFile,
    run: Run,
    records: Records,
    electrodes: Mapping[int, icephys.IntracellularElectrode],
    stimulus: icephys.PatchClampSeries,
    response: icephys.PatchClampSeries,
) -> None:
    """One row a sweep. Every row refers to the pattern series, until the sweeps are written."""
    count = len(records)
    trials = [record if isinstance(record, TrialRecord) else None for record in records]
    purposes = [r.purpose if isinstance(r, ProbeRecord) else run.protocol.task for r in records]
    used = [electrodes[record.electrode] for record in records]
    electrode = VectorData(name="electrode", description="The electrode.", data=used)
    recordings = icephys.IntracellularRecordingsTable(
        id=np.arange(count),
        columns=[
            _column("purpose", purposes, "The task, or what a sweep that is no trial was for."),
            _column("trial", [r.trial.number if r else 0 for r in trials], "0 if it is no trial."),
            _column("rejected", [bool(r and r.rejected) for r in trials]),
            _column("findings", [findings_text(r) if r else "" for r in trials]),
            *_amplifier_columns(run, records),
        ],
        categories=["electrodes", "stimuli", "responses"],
        category_tables=[
            icephys.IntracellularElectrodesTable(columns=[electrode]),
            icephys.IntracellularStimuliTable(columns=[_references("stimulus", stimulus, count)]),
            icephys.IntracellularResponsesTable(columns=[_references("response", response, count)]),
        ],
    )
    nwb.intracellular_recordings = recordings
    starts = [r.start_s if run.header.electrodes else row for row, r in enumerate(records)]
    together = _runs_of(starts)
    nwb.icephys_simultaneous_recordings = icephys.SimultaneousRecordingsTable(
        columns=_ragged("recordings", together, "One sweep of each cell that played.", recordings)
    )
    keys = [(name, r.trial.set if r else 0) for name, r in zip(purposes, trials, strict=True)]
    keys = [keys[rows[0]] for rows in together]
    groups = _runs_of(keys)
    sweeps = nwb.icephys_simultaneous_recordings
    nwb.icephys_sequential_recordings = icephys.SequentialRecordingsTable(
        columns=[
            *_ragged("simultaneous_recordings", groups, "Sweeps of one set or purpose.", sweeps),
            _column("stimulus_type", [keys[rows[0]][0] for rows in groups], "The purpose."),
        ]
    )


def _runs_of(keys: Sequence[object]) -> list[list[int]]:
    """The rows of each stretch of equal keys."""
    return [list(rows) for _, rows in itertools.groupby(range(len(keys)), keys.__getitem__)]


def _amplifier_columns(run: Run, records: Records) -> Iterator[VectorData]:
    for key, meaning in AMPLIFIER_MEANINGS.items():
        if any(values := [run.amplifier(record).get(key) for record in records]):
            yield _column(key, values, meaning)


def add_trials(nwb: NWBFile, run: Run, records: Records) -> None:
    """The last attempt at each trial, in the order of time."""
    numbers = {record.file: number for number, record in enumerate(records)}
    pairs = sorted(zip(run.trials, trial_rows(run), strict=True), key=lambda p: p[0].start_s)
    trials, rows = zip(*pairs, strict=True)
    cues_s = [np.add(r.start_s, r.trial.timeline.inputs_s) for r in trials]
    targets_s = [np.add(r.start_s, r.trial.timeline.targets_s) for r in trials]
    nwb.trials = _intervals(
        "trials",
        "The last attempt at each trial.",
        [_span_s(run, record) for record in trials],
        *_columns(rows),
        _column("sweep_number", [numbers.get(r.file, -1) for r in trials], _SWEEP_NUMBER),
        *_ragged("cue_times", cues_s, "When the network got each input, in s."),
        *_ragged("target_times", targets_s, "When the network reaches each target, in s."),
    )
    windows_s = [
        (record.start_s + window.start_s, record.start_s + window.stop_s)
        for record in run.trials
        for window in record.trial.slot.windows
    ]
    windows = sorted(zip(windows_s, window_rows(run), strict=True), key=lambda pair: pair[0])
    if windows:
        spans_s, rows = zip(*windows, strict=True)
        meaning = "The epochs in which spikes count."
        nwb.add_time_intervals(_intervals("scoring_windows", meaning, spans_s, *_columns(rows)))


def add_events(nwb: NWBFile, run: Run) -> None:
    """Spikes, handovers and rejections, from every attempt."""
    attempts = sorted(run.attempts, key=lambda record: record.start_s)
    electrodes = sorted({record.electrode for record in attempts})
    by_cell = [[record for record in attempts if record.electrode == own] for own in electrodes]
    spikes_s = [
        np.sort(np.concatenate([np.add(r.start_s, r.spike_times_s) for r in own]))
        for own in by_cell
    ]
    # nwbinspector fails on a table of units that has no spike.
    if any(map(len, spikes_s)):
        observed_s = [[_span_s(run, record) for record in own] for own in by_cell]
        nwb.units = Units(
            name="units",
            description="The peak of each spike, with a row for each cell.",
            resolution=1 / run.header.rate_hz,
            columns=[
                *_ragged("spike_times", spikes_s, "Spike times, in s."),
                *_ragged("obs_intervals", observed_s, "When spikes were looked for, in s."),
                _column("electrode", electrodes),
            ],
        )
    handovers_s = [
        (record.start_s + handover.spike_s, record.start_s + handover.input_s)
        for record in attempts
        for handover in record.handovers
    ]
    if handovers_s:
        meaning = "From a spike to the input that it applied to the network."
        nwb.add_time_intervals(_intervals("handovers", meaning, handovers_s))
    if rejected := [record for record in attempts if record.rejected]:
        nwb.invalid_times = _intervals(
            "invalid_times",
            "Sweeps that failed a check or were rejected by hand, and are not scored.",
            [_span_s(run, record) for record in rejected],
            _column("findings", [findings_text(record) for record in rejected]),
            _column("electrode", [record.electrode for record in rejected]),
        )


def _span_s(run: Run, record: TrialRecord) -> tuple[float, float]:
    return record.start_s, record.start_s + record.samples / run.header.rate_hz


def _intervals(
    name: str, meaning: str, spans_s: Sequence[tuple[float, float]], *columns: VectorData
) -> TimeIntervals:
    starts_s, stops_s = np.array(spans_s, dtype=float).T
    start = _column("start_time", starts_s.tolist(), "The start, in s.")
    stop = _column("stop_time", stops_s.tolist(), "The end, in s.")
    return TimeIntervals(name=name, description=meaning, columns=[start, stop, *columns])


def _columns(rows: Sequence[Row]) -> list[VectorData]:
    return [_column(key, [row[key] for row in rows]) for key in rows[0] if key in MEANINGS]


def _column(name: str, values: Sequence[Any], meaning: str | None = None) -> VectorData:
    is_text = isinstance(values[0], str)
    data = values if is_text else np.array([np.nan if v is None else v for v in values])
    return VectorData(name=name, description=meaning or MEANINGS[name], data=data)


def _ragged(name: str, rows: Sequence[Any], meaning: str, table: Any = None) -> list[VectorData]:
    # A user's own controller has no cues, and nwbinspector fails on an empty column.
    if not any(map(len, rows)):
        return []
    values = {"name": name, "description": meaning, "data": np.concatenate(rows)}
    target = VectorData(**values) if table is None else DynamicTableRegion(**values, table=table)
    ends = np.cumsum([len(row) for row in rows], dtype=np.uint64)
    return [target, VectorIndex(name=f"{name}_index", data=ends, target=target)]


def _references(name: str, series: icephys.PatchClampSeries, count: int) -> VectorData:
    data = [TimeSeriesReference(0, len(series.data), series)] * count
    return TimeSeriesReferenceVectorData(name=name, description=f"The {name}.", data=data)
