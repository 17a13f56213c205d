"""Igor Pro binary waves and packed experiments.

Read with igor2, as neo does; neo itself takes waves scaled in ms for metres.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.errors import InputError
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace, tidy_rate
from bioiface.readers.units import seconds_per

_FEWEST_SAMPLES = 100


class IgorReader(Reader):
    """Waves named alike but for a last number, and the columns of a wave, are sweeps."""

    name, suffixes = "igor", (".ibw", ".pxp")
    # igor2 holds a file in memory several times over.
    max_bytes = 250 * 10**6

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        waves = [wave for wave in _load(path) if _is_signal(wave)]
        sweeps: dict[tuple[str, str], list[Trace]] = {}
        for wave in sorted(waves, key=lambda wave: (_stem(wave), len(_name(wave)), _name(wave))):
            header, values = wave["wave_header"], wave["wData"]
            if rate_hz := _rate_hz(wave) or options.rate_hz:
                unit = _text(wave.get("data_units", b"")) or _text(header["dataUnits"])
                sweeps.setdefault((_stem(wave), unit), []).extend(
                    Trace.of(column, rate_hz) for column in values.reshape(len(values), -1).T
                )
        if waves and not sweeps:
            raise InputError(f"{path}: no wave has a time scale. Give the rate with --rate-hz.")
        return RawRecording([Channel(name, unit, own) for (name, unit), own in sweeps.items()])


def _load(path: Path) -> Iterator[dict[str, Any]]:
    from igor2 import binarywave, packed
    from igor2.record.wave import WaveRecord

    with path.open("rb") as file:
        if path.suffix.lower() == ".ibw":
            yield binarywave.load(file)["wave"]
        else:
            records, _ = packed.load(file)
            yield from (each.wave["wave"] for each in records if isinstance(each, WaveRecord))


def _is_signal(wave: dict[str, Any]) -> bool:
    values = wave["wData"]
    return values.dtype.kind in "fiu" and values.ndim in (1, 2) and len(values) >= _FEWEST_SAMPLES


def _text(value: Any) -> str:
    return np.asarray(value).tobytes().partition(b"\0")[0].decode("latin-1").strip()


def _name(wave: dict[str, Any]) -> str:
    return _text(wave["wave_header"]["bname"])


def _stem(wave: dict[str, Any]) -> str:
    return re.sub(r"\d+$", "", _name(wave))


def _rate_hz(wave: dict[str, Any]) -> float | None:
    header = wave["wave_header"]
    if "sfA" in header:
        step, unit = float(header["sfA"][0]), _text(np.ravel(header["dimUnits"])[:4])
    else:
        step, unit = float(header["hsA"]), _text(header["xUnits"])
    # Igor's default step is 1. With no unit, a step under 0.002 can only be in seconds.
    unit_s = seconds_per(unit) if unit else (1.0 if step < 2e-3 else 1e-3 if step < 1 else None)
    return tidy_rate(1 / (step * unit_s)) if unit_s and step > 1e-12 else None
