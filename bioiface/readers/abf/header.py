"""The fields of ABF1 and ABF2 headers that a current-clamp recording needs.

neo and pyabf both read a short ABF1 header's missing fields out of the samples that follow it, and
neither gives the whole command. The tests hold these offsets to both libraries. Where they differ
from Axon's own library, this follows Axon.
"""

import struct
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from bioiface.base.errors import InputError
from bioiface.readers.binary import BinaryFile, text_of
from bioiface.readers.raw import damaged, require_few_sweeps

_BLOCK = 512
_ABF1_LONG_HEADER, _ABF1_FULL_HEADER = 5120, 6144
EPISODIC = 5
_MAX_TABLE_ROWS = 1000
# Places in the section index of an ABF2 file.
_PROTOCOL, _ADC, _DAC, _EPOCHS, _USER_LIST, _STRINGS, _DATA, _SYNCH = 0, 1, 2, 5, 6, 9, 10, 15
_STRINGS_HEADER = 44


@dataclass(frozen=True)
class Input:
    """`clamp_mode` is telegraphed: 0 in voltage clamp, more in current clamp, None if unknown."""

    name: str
    unit: str
    volts_per_unit: float
    offset: float
    clamp_mode: int | None


@dataclass(frozen=True)
class Epoch:
    kind: int
    level: float
    level_step: float
    samples: int
    samples_step: int
    period: int = 0
    width: int = 0


@dataclass(frozen=True)
class Output:
    """`source` is 0 for the holding level alone, 1 for epochs and 2 for a stimulus file."""

    unit: str
    holding: float
    source: int
    keeps_last_level: bool
    epochs: list[Epoch]
    file: str = ""
    file_scale: float = 1.0
    file_offset: float = 0.0
    file_sweep: int = 0


@dataclass(frozen=True)
class AbfHeader:
    """Counts of values run over all channels. `synch` holds each sweep's start and count."""

    mode: int
    interval_us: float
    is_float: bool
    data_offset: int
    values: int
    values_per_sweep: int
    volts_per_count: float
    synch: list[tuple[int, int]]
    synch_unit_us: float
    started_at: datetime | None
    inputs: list[Input]
    outputs: list[Output]
    epochs_overridden: bool


def read_abf_header(path: Path) -> AbfHeader:
    with path.open("rb") as file:
        parse = {b"ABF ": _parse_abf1, b"ABF2": _parse_abf2}.get(file.read(4))
        if parse is None:
            raise damaged(path, "it does not start as an ABF file does")
        try:
            return parse(BinaryFile(path, file))
        except (struct.error, IndexError, ZeroDivisionError):
            raise damaged(path, "its header is incomplete") from None


def _field(data: bytes, code: str, offset: int, index: int = 0) -> Any:
    return struct.unpack_from(f"<{code}", data, offset + index * struct.calcsize(code))[0]


def _read_synch(file: BinaryFile, block: int, sweeps: int) -> list[tuple[int, int]]:
    if not sweeps:
        return []
    require_few_sweeps(file.path, sweeps)
    return list(struct.iter_unpack("<II", file.read(block * _BLOCK, 8 * sweeps)))


def _start_time(date: int, seconds: float) -> datetime | None:
    year, month, day = date // 10_000, date // 100 % 100, date % 100
    if year < 100:
        year += 1900 if year >= 80 else 2000
    try:
        return datetime(year, month, day) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None


def _parse_abf1(file: BinaryFile) -> AbfHeader:
    data_offset = _field(file.read(40, 4), "i", 0) * _BLOCK
    head = file.read(0, min(data_offset, _ABF1_FULL_HEADER))
    channels, is_float = _field(head, "h", 120), _field(head, "h", 100) == 1
    if not 1 <= channels <= 16:
        raise damaged(file.path, f"its header gives {channels} channels")
    order = [_field(head, "h", 410, index) for index in range(channels)]
    if len(set(order)) < channels or not set(order) <= set(range(16)):
        order = list(range(channels))
    mode, interval_us = _field(head, "h", 8), _field(head, "f", 122)
    if mode == EPISODIC and _field(head, "f", 126) not in (0, interval_us):
        raise InputError(
            f"{file.path}: its sampling rate changes within each sweep (a split clock). "
            "Save each part of the sweeps as a file of its own."
        )
    long = len(head) >= _ABF1_LONG_HEADER and _field(head, "f", 4) > 1.59
    return AbfHeader(
        mode=mode,
        interval_us=interval_us * channels,
        is_float=is_float,
        data_offset=data_offset + _field(head, "h", 14) * (4 if is_float else 2),
        values=_field(head, "i", 10),
        values_per_sweep=_field(head, "i", 138),
        volts_per_count=_field(head, "f", 244) / (_field(head, "i", 252) or 2**15),
        synch=_read_synch(file, _field(head, "i", 92), _field(head, "i", 96)),
        synch_unit_us=_field(head, "f", 130),
        started_at=_start_time(
            _field(head, "i", 20), _field(head, "i", 24) + _field(head, "h", 366) / 1e3
        ),
        inputs=[_abf1_input(head, index, long) for index in order],
        outputs=[_abf1_output(head, 0), _abf1_output(head, 1)] if long else [_old_output(head)],
        epochs_overridden=_abf1_overridden(head, long),
    )


def _abf1_overridden(head: bytes, long: bool) -> bool:
    """Whether a user list is on, or waveforms alternate between two outputs."""
    if not long:
        return bool(_field(head, "h", 1966))
    can_alternate = len(head) == _ABF1_FULL_HEADER and _field(head, "f", 4) > 1.79
    listed = any(_field(head, "h", 3360, index) for index in range(4))
    return listed or (can_alternate and bool(_field(head, "h", 5876)))


def _abf1_input(head: bytes, index: int, long: bool) -> Input:
    gain = _field(head, "f", 730, index) * _field(head, "f", 922, index)
    offset = _field(head, "f", 986, index)
    if _field(head, "h", 1410):  # A signal conditioner is in use.
        gain *= _field(head, "f", 1050, index)
        offset -= _field(head, "f", 1114, index)
    telegraphed = long and _field(head, "h", 4512, index) == 1
    if telegraphed:
        gain *= _field(head, "f", 4576, index)
    elif not long and _field(head, "h", 262) and _field(head, "h", 264) == index:
        gain *= _field(head, "f", 268)  # "Autosample", the older telegraph
    return Input(
        name=text_of(_field(head, "10s", 442, index)),
        unit=text_of(_field(head, "8s", 602, index)),
        volts_per_unit=gain,
        offset=offset,
        clamp_mode=_field(head, "h", 4768, index) if telegraphed else None,
    )


def _abf1_output(head: bytes, index: int) -> Output:
    columns = list(zip("hffiiii", (2308, 2348, 2428, 2508, 2588, 2136, 2216), strict=True))
    return Output(
        unit=text_of(_field(head, "8s", 1346, index)),
        holding=_field(head, "f", 1394, index),
        source=_field(head, "h", 2296, index) and _field(head, "h", 2300, index),
        keeps_last_level=bool(_field(head, "h", 2304, index)),
        epochs=[
            Epoch(*(_field(head, code, offset, 10 * index + epoch) for code, offset in columns))
            for epoch in range(10)
        ],
        file=text_of(_field(head, "256s", 2736, index)),
        file_scale=_field(head, "f", 2708, index),
        file_offset=_field(head, "f", 2716, index),
        file_sweep=_field(head, "i", 2724, index),
    )


def _old_output(head: bytes) -> Output:
    """Before version 1.6 a header has room for one waveform."""
    index = _field(head, "h", 1440) % 4
    columns = list(zip("hffhh", (1444, 1464, 1504, 1544, 1564), strict=True))
    return Output(
        unit=text_of(_field(head, "8s", 1346, index)),
        holding=_field(head, "f", 1394, index),
        source=_field(head, "h", 1438),
        keeps_last_level=bool(_field(head, "h", 1442)),
        epochs=[
            Epoch(*(_field(head, code, offset, epoch) for code, offset in columns))
            for epoch in range(10)
        ],
    )


def _parse_abf2(file: BinaryFile) -> AbfHeader:
    head = file.read(0, _BLOCK)
    sections = list(struct.iter_unpack("<IIq", head[76 : 76 + 16 * 18]))

    def rows(section: int) -> list[bytes]:
        block, size, count = sections[section]
        if not 0 <= count <= _MAX_TABLE_ROWS:
            raise damaged(file.path, f"a table of its header claims {count} rows")
        data = file.read(block * _BLOCK, size * count)
        return [data[row * size : (row + 1) * size] for row in range(count)]

    block, size, _ = sections[_STRINGS]
    packed = file.read(block * _BLOCK, size)[_STRINGS_HEADER:]
    strings = ["", *map(text_of, packed.split(b"\0"))]
    protocol, epochs = rows(_PROTOCOL)[0], rows(_EPOCHS)
    return AbfHeader(
        mode=_field(protocol, "h", 0),
        interval_us=_field(protocol, "f", 2),
        is_float=_field(head, "H", 30) == 1,
        data_offset=sections[_DATA][0] * _BLOCK,
        values=sections[_DATA][2],
        values_per_sweep=_field(protocol, "i", 22),
        volts_per_count=_field(protocol, "f", 110) / _field(protocol, "i", 118),
        synch=_read_synch(file, sections[_SYNCH][0], sections[_SYNCH][2]),
        synch_unit_us=_field(protocol, "f", 14),
        started_at=_start_time(_field(head, "I", 16), _field(head, "I", 20) / 1e3),
        inputs=[_abf2_input(row, strings, bool(_field(protocol, "h", 138))) for row in rows(_ADC)],
        outputs=[_abf2_output(row, epochs, strings) for row in rows(_DAC)],
        # A user list, or waveforms that alternate between two outputs.
        epochs_overridden=any(_field(row, "h", 4) > 0 for row in rows(_USER_LIST))
        or bool(_field(protocol, "h", 182)),
    )


def _abf2_input(row: bytes, strings: list[str], conditioned: bool) -> Input:
    telegraphed = bool(_field(row, "h", 2))
    gain, offset = _field(row, "f", 28) * _field(row, "f", 40), _field(row, "f", 44)
    if conditioned:
        gain, offset = gain * _field(row, "f", 48), offset - _field(row, "f", 52)
    return Input(
        name=strings[_field(row, "i", 74)],
        unit=strings[_field(row, "i", 78)],
        volts_per_unit=gain * _field(row, "f", 6) if telegraphed else gain,
        offset=offset,
        clamp_mode=_field(row, "h", 18) if telegraphed else None,
    )


def _abf2_output(row: bytes, epochs: list[bytes], strings: list[str]) -> Output:
    own = [epoch for epoch in epochs if _field(epoch, "h", 2) == _field(row, "h", 0)]
    return Output(
        unit=strings[_field(row, "i", 28)],
        holding=_field(row, "f", 12),
        source=_field(row, "h", 40) and _field(row, "h", 42),
        keeps_last_level=bool(_field(row, "h", 44)),
        epochs=[Epoch(*struct.unpack_from("<hffiiii", epoch, 4)) for epoch in own],
        file=strings[_field(row, "i", 118)],
        file_scale=_field(row, "f", 46),
        file_offset=_field(row, "f", 50),
        file_sweep=_field(row, "i", 54),
    )
