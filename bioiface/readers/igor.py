"""Igor Pro binary waves, folders of them, and packed experiments.

Read with igor2, as neo does; neo itself takes waves scaled in ms for metres.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.errors import InputError
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import (
    Channel,
    RawRecording,
    Reader,
    Trace,
    parsing,
    require_few_sweeps,
    tidy_rate,
)
from bioiface.readers.series import Series, chosen_series
from bioiface.readers.units import seconds_per

_FEWEST_SAMPLES = 100
_MAX_FOLDER_BYTES = 10**9
# Patchmaster names a wave by its group, series, sweep and trace, and perhaps the trace's label.
_PATCHMASTER = re.compile(r"(.*?)_?(\d+)_(\d+)_(\d+)_(\d+)(_?[^\W\d_][\w-]*)?")
_CHANNEL = re.compile(r"(?<![a-z])(?:ch|chan|channel|ad)_?\d{1,2}(?!\d)", re.I)
_CELL = re.compile(r"(?:cell|neuron|electrode|pipette|amp|hs)_?$", re.I)
_LAST_NUMBER = re.compile(r"(.*?)(\d*)(\D*)")


@dataclass(frozen=True)
class _Wave:
    name: str
    unit: str
    rate_hz: float | None
    values: np.ndarray


@dataclass(frozen=True)
class _Place:
    """Where a wave belongs, by its name."""

    channel: str
    series: Series
    sweep: tuple[int, ...]


class IgorReader(Reader):
    """Waves named alike but for a last number, and the columns of a wave, are sweeps."""

    name, suffixes = "igor", (".ibw", ".pxp")
    has_series = True
    # igor2 holds a file in memory several times over.
    max_bytes = 250 * 10**6

    def recognises_folder(self, path: Path) -> bool:
        return bool(_wave_files(path))

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        waves = self._waves_in_folder(path) if path.is_dir() else list(_load(path))
        if waves and not (options.rate_hz or any(wave.rate_hz for wave in waves)):
            raise InputError(f"{path}: no wave has a time scale. Give the rate with --rate-hz.")
        waves = [wave for wave in waves if wave.rate_hz or options.rate_hz]
        places = _patchmaster_places(waves) or [_place(wave.name) for wave in waves]
        chosen = chosen_series(path, [place.series for place in places], options.series)
        channels: dict[tuple[str, str], dict[Any, Trace]] = {}
        taken: Counter[Any] = Counter()
        for place, wave in sorted(zip(places, waves, strict=True), key=lambda own: own[0].sweep):
            if place.series not in chosen:
                continue
            key = place.channel, wave.unit
            # Waves of one name in several data folders, and a wave's columns, pair up in order.
            sweep = place.sweep, place.series.name if _CHANNEL.fullmatch(place.channel) else ""
            for column in wave.values.reshape(len(wave.values), -1).T:
                trace = Trace.of(column, wave.rate_hz or options.rate_hz or 0)
                channels.setdefault(key, {})[sweep, taken[key, sweep]] = trace
                taken[key, sweep] += 1
            require_few_sweeps(path, len(channels.get(key, ())))
        return RawRecording(
            [
                Channel(name, unit, list(own.values()), sweep_ids=list(own))
                for (name, unit), own in sorted(channels.items(), key=lambda item: item[0][0])
            ]
        )

    def _waves_in_folder(self, path: Path) -> list[_Wave]:
        files = _wave_files(path)
        require_few_sweeps(path, len(files))
        sizes = [file.stat().st_size for file in files]
        if sum(sizes) > _MAX_FOLDER_BYTES or max(sizes) > self.max_bytes:
            raise InputError(
                f"{path}: its waves are past the limit of {_MAX_FOLDER_BYTES / 1e6:,.0f} MB in all "
                f"and {self.max_bytes / 1e6:.0f} MB each. Split the folder."
            )
        # A file's name is whole, where the name inside it may be cut short.
        return [wave for file in files for wave in _load(file, file.stem)]


def _wave_files(folder: Path) -> list[Path]:
    # macOS leaves a ._ file beside each one that it copies.
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in visible if path.suffix.lower() == ".ibw" and path.is_file())


def _place(name: str) -> _Place:
    """As in `IDrest_ch1_378`, or with the channel for a name, as in `Vm12`."""
    channel = marked[0] if (marked := _CHANNEL.search(name)) else ""
    parts = _LAST_NUMBER.fullmatch(name.replace(channel, "", 1).replace("\n", " "))
    if parts and parts[3] and _CELL.search(parts[1]):
        parts = None
    stem, number = (parts[1] + parts[3], parts[2][-18:]) if parts else (name, "")
    return _Place(channel or stem, Series((), stem.strip("_")), (int(number),) if number else ())


def _patchmaster_places(waves: list[_Wave]) -> list[_Place]:
    """Any wave of another name, such as an average that was added later, is a series by itself."""
    matches = [found for wave in waves if (found := _PATCHMASTER.fullmatch(wave.name))]
    if 2 * len(matches) <= len(waves):
        return []
    places = []
    for found in matches:
        group, series, sweep, trace = map(int, found.groups()[1:5])
        channel = f"{trace}{found[6] or ''}"
        places.append(_Place(channel, Series((group, series)), (group, series, sweep)))
    # A date and a sweep's number look alike, but then only the last number ever changes.
    units = {wave.unit for wave in waves if _PATCHMASTER.fullmatch(wave.name)}
    if len({place.sweep for place in places}) == len(units) == 1 and not any(f[6] for f in matches):
        return []
    named = {found[0]: place for found, place in zip(matches, places, strict=True)}
    return [named.get(wave.name) or _place(wave.name) for wave in waves]


def _load(path: Path, name: str = "") -> Iterator[_Wave]:
    from igor2 import binarywave, packed
    from igor2.record.wave import WaveRecord

    with parsing(path, "read as igor"), path.open("rb") as file:
        if path.suffix.lower() == ".ibw":
            waves = [binarywave.load(file)["wave"]]
        else:
            records, _ = packed.load(file)
            waves = [each.wave["wave"] for each in records if isinstance(each, WaveRecord)]
    for wave in waves:
        header, values = wave["wave_header"], wave["wData"]
        if values.dtype.kind in "fiu" and values.ndim in (1, 2) and len(values) >= _FEWEST_SAMPLES:
            unit = _text(wave.get("data_units", b"")) or _text(header["dataUnits"])
            yield _Wave(name or _text(header["bname"]), unit, _rate_hz(wave), values)


def _text(value: Any) -> str:
    return np.asarray(value).tobytes().partition(b"\0")[0].decode("latin-1").strip()


def _rate_hz(wave: dict[str, Any]) -> float | None:
    header = wave["wave_header"]
    if "sfA" in header:
        step, unit = float(header["sfA"][0]), _text(np.ravel(header["dimUnits"])[:4])
    else:
        step, unit = float(header["hsA"]), _text(header["xUnits"])
    # Igor's default step is 1. With no unit, a step under 0.002 can only be in seconds.
    unit_s = seconds_per(unit) if unit else (1.0 if step < 2e-3 else 1e-3 if step < 1 else None)
    return tidy_rate(1 / (step * unit_s)) if unit_s and step > 1e-12 else None
