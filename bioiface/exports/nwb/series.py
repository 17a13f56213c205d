"""The traces of an NWB file: one series for each signal of each sweep.

pynwb keeps every object in memory until the file is written. So it writes one pattern for each
signal, and the sweeps are copied from those patterns, one at a time, with h5py.
"""

import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import h5py
import numpy as np
from pynwb import NWBFile, TimeSeries
from pynwb.icephys import CurrentClampSeries, CurrentClampStimulusSeries, IntracellularElectrode

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.exports.nwb.details import Details
from bioiface.store.records import (
    AmplifierState,
    ProbeRecord,
    SweepRecord,
    TrialRecord,
    extra_trace,
)
from bioiface.store.run import Run

_VM, _CURRENT, _MONITOR = "acquisition/vm", "stimulus/presentation/current", "acquisition/monitor"
_TRACES = {_VM: "vm_mv", _CURRENT: "current_pa", _MONITOR: "monitor_pa"}
_RECORDINGS = "general/intracellular_ephys/intracellular_recordings"
_ELECTRODE = "/general/intracellular_ephys/electrode"
_REFERENCES = {_VM: "responses/response", _CURRENT: "stimuli/stimulus"}
_CHUNK_SAMPLES = 1 << 18


def add_patterns(
    nwb: NWBFile, run: Run, details: Details, electrode: IntracellularElectrode
) -> tuple[CurrentClampStimulusSeries, CurrentClampSeries]:
    """Samples stay as the run stored them, in mV and pA; `conversion` makes them SI."""
    known = {key for r in (*run.attempts, *run.probes) for key in _settings(run, details, r)}
    trace: dict[str, Any] = {"data": np.zeros(1), "starting_time": 0.0, "rate": run.header.rate_hz}
    sweep = {"electrode": electrode, "sweep_number": np.uint32(0), "stimulus_description": ""}
    response = CurrentClampSeries(
        name="vm",
        description="Membrane potential. Sample k is taken as sample k of the current begins.",
        conversion=1e-3,
        **dict.fromkeys(known, 0.0),
        **trace,
        **sweep,
    )
    sent = "was exported for Clampex to play" if "recordings" in run.header.rig else "was sent"
    stimulus = CurrentClampStimulusSeries(
        name="current", description=f"The current that {sent}.", conversion=1e-12, **trace, **sweep
    )
    meaning = "The current that the amplifier measured."
    nwb.add_acquisition(response)
    nwb.add_stimulus(stimulus)
    nwb.add_acquisition(
        TimeSeries(name="monitor", description=meaning, unit="amperes", conversion=1e-12, **trace)
    )
    for name, unit in _extra_units(run).items():
        about = f"The input {name} of the rig file."
        nwb.add_acquisition(TimeSeries(name=f"input_{name}", description=about, unit=unit, **trace))
    return stimulus, response


def _extra_units(run: Run) -> dict[str, str]:
    return {name: unit for r in (*run.attempts, *run.probes) for name, unit in r.extra.items()}


def write_sweeps(
    file: h5py.File,
    run: Run,
    details: Details,
    records: Sequence[TrialRecord | ProbeRecord],
    progress: Callable[[int, int], None] | None,
) -> dict[str, str]:
    """Replace the patterns by the sweeps, and point the recordings table at them.

    Gives what is wrong with each file that cannot be read. With any, the NWB file is unfinished.
    """
    lost = {}
    extra = {f"acquisition/input_{name}": name for name in _extra_units(run)}
    keys = _TRACES | {path: extra_trace(name) for path, name in extra.items()}
    patterns = {name: _Pattern(file[name]) for name in keys}
    rows: dict[str, list[tuple[int, int, h5py.Reference]]] = {name: [] for name in patterns}
    for number, record in enumerate(records):
        try:
            traces = run.traces(record)
        except InputError as error:
            lost[record.file] = str(error)
        for name, key in keys.items():
            if not lost and key in traces:
                series = patterns[name].copy(number, record, traces[key])
                rows[name].append((0, len(traces[key]), series.ref))
                if run.header.electrodes and "electrode" in series:
                    del series["electrode"]
                    series["electrode"] = h5py.SoftLink(f"{_ELECTRODE}_{record.electrode}")
                if name in extra:
                    # The rig file may have changed between sittings.
                    series["data"].attrs.modify("unit", record.extra[extra[name]])
                if name == _VM:
                    _fill_in(series, _settings(run, details, record), run.amplifier(record))
        if progress is not None:
            progress(number + 1, len(records))
    if lost:
        return lost
    for name, column in _REFERENCES.items():
        references = file[f"{_RECORDINGS}/{column}"]
        references[...] = np.array(rows[name], dtype=references.dtype)
    for name in patterns:
        del file[name]
    return {}


def _settings(run: Run, details: Details, record: SweepRecord) -> dict[str, float]:
    """The amplifier's settings that NWB has fields for, in SI units, where they are known."""
    state, known = run.amplifier(record), {}
    noted_mohm = details.cell_on(record.electrode).bridge_mohm
    # A rig file that does not give a holding current has 0, which says nothing of the amplifier.
    if holding_pa := state.get("holding_pa"):
        known["bias_current"] = float(holding_pa) * 1e-12
    if (bridge_mohm := state.get("bridge_mohm", noted_mohm)) is not None:
        known["bridge_balance"] = float(bridge_mohm) * 1e6
    return known


def _fill_in(series: h5py.Group, settings: Mapping[str, float], state: AmplifierState) -> None:
    for key in ("bias_current", "bridge_balance"):
        if key in settings:
            series[key][()] = settings[key]
        elif key in series:
            del series[key]
    if state:
        series.attrs.modify("comments", f"Amplifier: {json.dumps(state)}")


class _Pattern:
    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self._data_attributes = dict(group["data"].attrs)
        self._is_clamp = "sweep_number" in group.attrs
        del group["data"]

    def copy(self, number: int, record: TrialRecord | ProbeRecord, trace: Floats) -> h5py.Group:
        file, name = self._group.file, f"{self._group.name}_{number:06d}"
        file.copy(self._group, name)
        series = file[name]
        series.attrs.modify("object_id", str(uuid.uuid4()))
        if self._is_clamp:
            series.attrs.modify("sweep_number", number)
            series.attrs.modify("stimulus_description", _describe(record))
        series["starting_time"][()] = record.start_s
        packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        chunks = (min(len(trace), _CHUNK_SAMPLES),)
        options = {**packing, "chunks": chunks} if len(trace) else {}
        series.create_dataset("data", data=trace, **options).attrs.update(self._data_attributes)
        return series


def _describe(record: TrialRecord | ProbeRecord) -> str:
    if isinstance(record, ProbeRecord):
        return record.purpose
    trial = record.trial
    heard = f"patch {trial.patch}, {trial.scale_pa:g} pA"
    heard = heard if trial.slot.nodes else f"scale {trial.scale_pa:g}"
    return f"trial {trial.number}: item {trial.item}, {heard}"
