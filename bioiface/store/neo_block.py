"""A run as a neo Block, with units."""

import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq
from neo.io.proxyobjects import BaseProxy

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.store.records import Header, TrialRecord, extra_trace

log = logging.getLogger(__name__)

_SIGNALS = (("vm", "vm_mv", pq.mV), ("current", "current_pa", pq.pA))


class SignalOnDisk(BaseProxy):
    """Stands in for an AnalogSignal, as neo's own lazy objects do."""

    _parent_objects = ("Segment",)
    proxy_for = neo.AnalogSignal

    def __init__(
        self, name: str, units: Any, read: Callable[[], Floats], samples: int, rate_hz: float
    ) -> None:
        self.units = units
        self.shape = (samples, 1)
        self.sampling_rate = rate_hz * pq.Hz
        self.t_start = 0.0 * pq.s
        self.t_stop = samples / rate_hz * pq.s
        self._read = read
        super().__init__(name=name, file_origin=None)

    def load(self, time_slice: tuple[Any, Any] | None = None) -> neo.AnalogSignal:
        signal = neo.AnalogSignal(
            self._read(), units=self.units, sampling_rate=self.sampling_rate, name=self.name
        )
        return signal if time_slice is None else signal.time_slice(*time_slice)


def to_block(
    path: Path,
    header: Header,
    annotations: Mapping[str, Any],
    trials: Sequence[TrialRecord],
    read_traces: Callable[[TrialRecord], Mapping[str, Floats]],
    lazy: bool,
) -> neo.Block:
    block = neo.Block(
        name=path.name, file_origin=str(path), rec_datetime=header.started_at, **annotations
    )
    # All signals of a trial are in one file.
    read_traces = functools.lru_cache(maxsize=1)(read_traces)
    for record in trials:
        segment = _segment(record, header.rate_hz)
        extra = [(name, extra_trace(name), _units(unit)) for name, unit in record.extra.items()]
        try:
            for name, trace, units in (*_SIGNALS, *extra):
                read = functools.partial(_trace, read_traces, record, trace)
                signal = SignalOnDisk(name, units, read, record.samples, header.rate_hz)
                segment.analogsignals.append(signal if lazy else signal.load())
        except InputError as error:
            log.warning("Trial %d has no signals: %s", record.trial.number, error)
            segment.annotate(lost=str(error))
        block.segments.append(segment)
    return block


def _units(name: str) -> Any:
    """By name alone, since quantities would evaluate a file's text."""
    units = getattr(pq, name, None)
    return units if isinstance(units, pq.Quantity) else pq.dimensionless


def _trace(
    read_traces: Callable[[TrialRecord], Mapping[str, Floats]], record: TrialRecord, name: str
) -> Floats:
    return np.array(read_traces(record)[name])


def _segment(record: TrialRecord, rate_hz: float) -> neo.Segment:
    trial, windows = record.trial, record.trial.slot.windows
    segment = neo.Segment(
        name=f"trial {trial.number}",
        index=trial.number - 1,
        item=trial.item,
        patch=trial.patch,
        scale_pa=trial.scale_pa,
        repeat=trial.repeat,
        trial=trial.number,
        set=trial.set,
        electrode=record.electrode,
        control=trial.control,
        rejected=record.rejected,
        start_s=record.start_s,
        amplifier=dict(record.amplifier),
    )
    span = {"t_stop": record.samples / rate_hz, "sampling_rate": rate_hz * pq.Hz}
    segment.spiketrains.append(
        neo.SpikeTrain(list(record.spike_times_s) * pq.s, name="spikes", **span)
    )
    segment.epochs.append(
        neo.Epoch(
            times=[window.start_s for window in windows] * pq.s,
            durations=[window.stop_s - window.start_s for window in windows] * pq.s,
            labels=np.array(
                [f"item {w.item}" if w.item else "no item" for w in windows], dtype="U"
            ),
            name="scoring",
            array_annotations={"should_fire": np.array([w.should_fire for w in windows], bool)},
        )
    )
    for name, times_s in (("cue", trial.timeline.inputs_s), ("target", trial.timeline.targets_s)):
        labels = np.array([name] * len(times_s), dtype="U")
        segment.events.append(neo.Event(np.array(times_s) * pq.s, labels=labels, name=name))
    return segment
