"""Intracellular series in NWB files: version 2 with or without its recordings table, and version 1.

Read with h5py: that opens files of any schema version, and leaves none open between reads.
"""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import natural_order
from bioiface.readers.hdf5_trial import survives_reading
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import (
    Channel,
    Command,
    RawRecording,
    Reader,
    Trace,
    UnknownCurrentError,
    damaged,
    parsing,
    require_few_sweeps,
    tidy_rate,
)
from bioiface.readers.units import mv_per, pa_per

if TYPE_CHECKING:
    import h5py

log = logging.getLogger(__name__)

_TABLE = "general/intracellular_ephys/intracellular_recordings"
_DRIVEN, _UNDRIVEN = "CurrentClampSeries", "IZeroClampSeries"
_RESPONSES = (_DRIVEN, _UNDRIVEN)
_STIMULUS = "CurrentClampStimulusSeries"
_SAMPLES_AT_ONCE = 1 << 20
# A real Vm passes through 0, but does not stay there.
_SHORTEST_PADDING = 10


@dataclass(frozen=True)
class _Series:
    name: str
    kind: str
    electrode: str
    sweep_number: int | None
    start_s: float
    rate_hz: float
    unit: str
    conversion: float
    offset: float
    first: int
    samples: int


_Pair = tuple[_Series, _Series | None]


class NwbReader(Reader):
    name, marks, suffixes = "nwb", (b"\x89HDF",), (".nwb",)

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        if not survives_reading(path):
            raise damaged(path, "the HDF5 library crashes or hangs on it")
        with _opened(path) as file:
            if "nwb_version" not in file.attrs and "nwb_version" not in file:
                raise InputError(f"{path}: this HDF5 file is not NWB. Convert it to NWB.")
            series, clamped = _find_series(path, file)
            pairs = _pairs_in_table(file, series) or _pairs_by_sweep(list(series.values()))
            require_few_sweeps(path, len(pairs))
            recorded = [(_unpadded(file, response), sent) for response, sent in pairs]
            started_at = _start_time(file)
        if not pairs:
            cause = "was recorded in voltage clamp" if clamped else "has no CurrentClampSeries"
            raise InputError(f"{path}: it {cause}. Spikes need Vm, recorded in current clamp.")
        if clamped:
            log.warning("%s: sweeps in voltage clamp (%d) are left out, uncounted.", path, clamped)
        if early := sum(now != before for now, before in zip(recorded, pairs, strict=True)):
            log.warning("%s: sweeps that end in padding (%d) are read up to it.", path, early)
        channels = [
            _channel(path, name, [pair for pair in recorded if pair[0].electrode == name], options)
            for name in sorted({response.electrode for response, _ in pairs}, key=natural_order)
        ]
        return RawRecording(channels, "current", started_at)


def _opened(path: Path) -> h5py.File:
    import h5py

    return h5py.File(path, "r")


def _scalar(value: Any) -> Any:
    """MIES stores some single values as arrays, and adds to them: the last one holds."""
    return value.ravel()[-1] if isinstance(value, np.ndarray) else value


def _text(value: Any) -> str:
    value = _scalar(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _start_time(file: h5py.File) -> datetime | None:
    try:
        return datetime.fromisoformat(_text(file["session_start_time"][()]))
    except (KeyError, ValueError, IndexError):
        return None


def _find_series(path: Path, file: h5py.File) -> tuple[dict[h5py.Group, _Series], int]:
    """The series in current clamp, and how many others are in voltage clamp."""
    # Keyed by the group itself, since the name of a referenced object is slow to look up.
    found: dict[h5py.Group, _Series] = {}
    clamped = 0
    responses = "acquisition" if "nwb_version" in file.attrs else "acquisition/timeseries"
    folders = [file[name] for name in (responses, "stimulus/presentation") if name in file]
    for folder in folders:
        for name in folder:
            # A link may lead to another file, which is not followed.
            if hasattr(folder.get(name, getlink=True), "filename"):
                continue
            group = folder[name]
            kind = _kind(group)
            clamped += kind == "VoltageClampSeries"
            if kind in (*_RESPONSES, _STIMULUS):
                found[group] = _describe(path, group, kind)
                if "ancestry" in group.attrs:
                    found[group] = _as_in_version_1(found[group], group)
    return found, clamped


def _kind(group: h5py.Group) -> str:
    if "ancestry" not in group.attrs:
        return _text(group.attrs.get("neurodata_type", ""))
    # NWB 1 lists a series' classes. Its readers go by the unit, which is the surer.
    kind = _text(group.attrs["ancestry"]).rpartition(",")[2].strip()
    if kind in _RESPONSES and pa_per(_text(group["data"].attrs.get("unit", ""))):
        return "VoltageClampSeries"
    return kind


def _as_in_version_1(series: _Series, group: h5py.Group) -> _Series:
    """NWB 1 keeps the sweep's number in the series' name, and the electrode's name in a dataset."""
    number = re.search(r"\d{1,18}", series.name.rpartition("/")[2])
    unit = series.unit or ("A" if series.kind == _STIMULUS else "V")
    conversion = series.conversion
    # The Allen Institute's first files hold SI units, beside a conversion that must not be applied.
    if conversion < 1:
        extent = np.nanmax(np.abs(group["data"][:: max(1, series.samples // 100_000)]), initial=0)
        is_float = group["data"].dtype.kind == "f"
        if is_float and 0 < extent < (1e-6 if series.kind == _STIMULUS else 1):
            conversion = 1.0
    return replace(
        series,
        electrode=_text(group["electrode_name"][()]) if "electrode_name" in group else "",
        sweep_number=int(number[0]) if number else None,
        unit=unit,
        conversion=conversion,
    )


def _describe(path: Path, group: h5py.Group, kind: str) -> _Series:
    data, link = group["data"], group.get("electrode", getlink=True)
    if "starting_time" in group:
        start_s, rate_hz = group["starting_time"][()], group["starting_time"].attrs["rate"]
    else:
        stamps = group["timestamps"]
        start_s, step_s = stamps[0], (stamps[-1] - stamps[0]) / max(1, len(stamps) - 1)
        if not step_s > 0 or np.abs(np.diff(stamps[:100_000]) / step_s - 1).max() > 0.01:
            raise InputError(f"{path}: {group.name} is not evenly sampled. Resample it.")
        rate_hz = 1 / step_s
    number = group.attrs.get("sweep_number")
    return _Series(
        name=group.name,
        kind=kind,
        electrode=getattr(link, "path", "").rpartition("/")[2],
        sweep_number=None if number is None else int(_scalar(number)),
        start_s=float(_scalar(start_s)),
        rate_hz=tidy_rate(float(_scalar(rate_hz))),
        unit=_text(data.attrs.get("unit", "")),
        conversion=float(_scalar(data.attrs.get("conversion", 1.0))),
        offset=float(_scalar(data.attrs.get("offset", 0.0))),
        first=0,
        samples=len(data),
    )


def _unpadded(file: h5py.File, series: _Series) -> _Series:
    """MIES fills the rest of a sweep that it stopped early with zeros or NaN."""
    data, samples, size = file[series.name]["data"], series.samples, _SHORTEST_PADDING
    while samples:
        start = max(0, samples - size)
        stored = np.ravel(data[series.first + start : series.first + samples])
        if len(stored) != samples - start:
            raise ValueError(f"{series.name} does not hold one value for each sample")
        empty = np.isnan(stored) | ((stored == 0) & (series.offset == 0))
        if not empty.all():
            end = start + len(stored) - int(empty[::-1].argmin())
            is_padded = series.samples - end >= _SHORTEST_PADDING
            return replace(series, samples=end) if is_padded else series
        samples, size = start, _SAMPLES_AT_ONCE
    # Nothing but padding: the checks of quality reject it.
    return series


def _pairs_in_table(file: h5py.File, series: dict[h5py.Group, _Series]) -> list[_Pair]:
    if _TABLE not in file:
        return []

    def part(row: np.void, kinds: tuple[str, ...]) -> _Series | None:
        first, count = int(row["idx_start"]), int(row["count"])
        whole = series.get(file[row["timeseries"]]) if first >= 0 else None
        if whole is None or whole.kind not in kinds:
            return None
        start_s = whole.start_s + first / whole.rate_hz
        return replace(whole, first=first, samples=count, start_s=start_s)

    table = file[_TABLE]
    rows = zip(table["responses/response"][()], table["stimuli/stimulus"][()], strict=True)
    pairs = [(part(response, _RESPONSES), part(sent, (_STIMULUS,))) for response, sent in rows]
    return [(response, sent) for response, sent in pairs if response]


def _pairs_by_sweep(series: list[_Series]) -> list[_Pair]:
    """With no table: by sweep number, else by start time, else by the order of the names."""

    def key(each: _Series) -> tuple[str, float]:
        return each.electrode, each.start_s if each.sweep_number is None else each.sweep_number

    series = sorted(series, key=lambda each: (key(each), each.start_s, natural_order(each.name)))
    groups: dict[tuple[str, float], dict[str, list[_Series]]] = {}
    for each in series:
        groups.setdefault(key(each), defaultdict(list))[each.kind].append(each)
    sent = {
        response.name: stimulus
        for group in groups.values()
        if len(group[_DRIVEN]) == len(group[_STIMULUS])
        for response, stimulus in zip(group[_DRIVEN], group[_STIMULUS], strict=True)
    }
    return [(each, sent.get(each.name)) for each in series if each.kind in _RESPONSES]


def _channel(path: Path, electrode: str, pairs: list[_Pair], options: ReadOptions) -> Channel:
    def trace(series: _Series, scale: float) -> Trace:
        return Trace(series.samples, series.rate_hz, partial(_read, path, series)).scaled(scale)

    def current(response: _Series, stimulus: _Series | None) -> Trace | None:
        # At I=0 the amplifier ignores its command.
        if stimulus is None or response.kind != _DRIVEN:
            return None
        scale = options.scale_to_pa or pa_per(stimulus.unit)
        return trace(stimulus, scale) if scale else None

    def command() -> Command | None:
        if any(sent := [current(*pair) for pair in pairs]):
            return "recorded", sent
        for response, stimulus in pairs:
            if stimulus and response.kind == _DRIVEN:
                raise UnknownCurrentError(f"its unit is '{stimulus.unit[:12]}'. Give --scale-to-pa")
        return None

    def in_first_unit(response: _Series) -> Trace:
        own, first = mv_per(response.unit), mv_per(pairs[0][0].unit)
        return trace(response, own / first if own and first else 1.0)

    return Channel(
        name=electrode,
        unit=pairs[0][0].unit,
        traces=[in_first_unit(response) for response, _ in pairs],
        command=command,
        sweep_starts_s=[response.start_s for response, _ in pairs],
    )


def _read(path: Path, series: _Series, start: int, stop: int) -> Floats:
    with parsing(path, f"read at {series.name}"), _opened(path) as file:
        stored = file[series.name]["data"][series.first + start : series.first + stop]
        values = np.asarray(stored, dtype=float).reshape(stop - start)
    return values * series.conversion + series.offset
