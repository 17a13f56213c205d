"""WinWCP and WinEDR files: a header of KEY=value lines, then interleaved 16-bit samples.

This follows WinWCP's own source. neo takes one record's gain for all, ignores the order in which
channels are stored, and stops at dates and comments that WinWCP writes.
"""

import logging
import math
import re
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from bioiface.readers.binary import BinaryFile, rate_of, text_of
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace, damaged, require_few_sweeps

log = logging.getLogger(__name__)

_SECTOR, _LONGEST_HEADER, _MAX_CHANNELS = 512, 16_384, 128
_RECORD_MARKS = (b"ACCE", b"REJE")
_DATES = ("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%Y/%m/%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p")


class _Header:
    def __init__(self, path: Path, data: bytes) -> None:
        self._path = path
        lines = (line.partition("=") for line in re.split(r"[\r\n]+", text_of(data)))
        # The first of a key holds: a comment, which comes last, may look like one.
        self.keys = {key.strip(): value.strip() for key, _, value in reversed(list(lines))}
        self.channels = int(self.number("NC"))
        if not 1 <= self.channels <= _MAX_CHANNELS:
            raise damaged(path, f"its header gives {self.channels} channels")

    def number(self, key: str, default: float | None = None) -> float:
        with suppress(KeyError, ValueError):
            # The decimal mark is that of the PC which wrote it.
            if math.isfinite(value := float(self.keys[key].replace(",", "."))):
                return value
        if default is None:
            raise damaged(self._path, f"its header gives no {key}")
        return default

    def channel(self, index: int, traces: list[Trace], starts_s: list[float] | None) -> Channel:
        name, unit = (self.keys.get(f"{key}{index}", "") for key in ("YN", "YU"))
        return Channel(name, unit, traces, sweep_starts_s=starts_s)

    def started_at(self) -> datetime | None:
        """The date is as the PC's locale writes it, and is taken day first where both would do."""
        written = re.sub(r"[-.](?=\d+[-./ ])", "/", self.keys.get("RTIME", ""))
        for form in _DATES:
            with suppress(ValueError):
                return datetime.strptime(written, form)
        return None


class WinWcpReader(Reader):
    """Each record has a header of its own, with its sampling interval and each channel's range."""

    name, suffixes = "winwcp", (".wcp",)

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        with path.open("rb") as opened:
            file = BinaryFile(path, opened)
            head = file.read(0, min(file.size, _LONGEST_HEADER + _SECTOR))
            # WinWCP too finds the header's end by the first record: NBH is in bytes or in sectors.
            sectors = range(_SECTOR, len(head), _SECTOR)
            first = next((at for at in sectors if head[at : at + 4].upper() in _RECORD_MARKS), 1024)
            header = _Header(path, head[:first])
            own_bytes = _SECTOR * int(header.number("NBA", 2))
            data_bytes, width = _SECTOR * int(header.number("NBD")), header.channels
            if min(own_bytes, data_bytes) <= 0:
                raise damaged(path, "its header gives its records no size")
            # A file that WinWCP did not close has lost its count.
            count = int(header.number("NR", 0)) or (file.size - first) // (own_bytes + data_bytes)
            require_few_sweeps(path, count)
            file.require(first, count * (own_bytes + data_bytes))
            traces: list[list[Trace]] = [[] for _ in range(width)]
            starts_s, marks = [], []
            for at in range(
                first, first + count * (own_bytes + data_bytes), own_bytes + data_bytes
            ):
                mark, start_s, interval_s, *ranges = file.unpack(f"<4s12x{2 + width}f", at)
                if mark.upper() not in _RECORD_MARKS:
                    interval_s, ranges = header.number("DT"), [header.number("AD")] * width
                blocks = [(at + own_bytes, data_bytes // 2 // width)]
                for index, own in enumerate(traces):
                    gain, place = _wcp_scale(header, index, ranges)
                    rate_hz = rate_of(interval_s)
                    own.append(
                        file.trace("<i2", blocks, rate_hz, gain=gain, place=place, width=width)
                    )
                starts_s.append(start_s)
                marks.append(mark.upper())
        if rejected := marks.count(b"REJE"):
            log.warning(
                "%s: records marked as rejected (%d) are read like the rest.", path, rejected
            )
        timed = all(before < after for before, after in pairwise(starts_s))
        channels = [header.channel(*own, starts_s if timed else None) for own in enumerate(traces)]
        return RawRecording(channels, started_at=header.started_at())


def _wcp_scale(header: _Header, index: int, ranges: list[float]) -> tuple[float, int]:
    """A channel's units a count, and its place in a frame."""
    is_dos = 0 < header.number("VER", 0) < 6
    volts = abs(ranges[0] if is_dos else ranges[index] or ranges[0])
    counts = (header.number("ADCMAX", 0) or 2047) + 1
    per_unit = (header.number(f"YG{index}") or 0.001) * counts
    place = header.number(f"YO{index}", index if is_dos else header.channels - 1 - index)
    return volts / per_unit if per_unit else math.nan, int(place)


class WinEdrReader(Reader):
    name, suffixes = "winedr", (".edr",)

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        with path.open("rb") as opened:
            file = BinaryFile(path, opened)
            header = _Header(path, file.read(0, min(file.size, _LONGEST_HEADER)))
            number, width = header.number, header.channels
            rate_hz = rate_of(number("DT") * (1e-3 if header.keys.get("TU") == "ms" else 1))
            blocks = [(int(number("NBH")), int(number("NP")) // width)]
            channels = []
            for index in range(width):
                per_volt = number(f"YCF{index}") * number(f"YAG{index}") * (number("ADCMAX") + 1)
                gain = number("AD") / per_volt if per_volt else math.nan
                offset, place = -gain * number(f"YZ{index}", 0), int(number(f"YO{index}", index))
                trace = file.trace(
                    "<i2", blocks, rate_hz, gain=gain, offset=offset, place=place, width=width
                )
                channels.append(header.channel(index, [trace], None))
        return RawRecording(channels)
