"""WinWCP, WinEDR, AxoGraph and Spike2 files, through neo's raw readers."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio

from bioiface.base.arrays import Floats
from bioiface.readers.raw import (
    Channel,
    RawRecording,
    Trace,
    damaged,
    require_few_sweeps,
    tidy_rate,
)

_READERS = {
    ".wcp": rawio.WinWcpRawIO,
    ".edr": rawio.WinEdrRawIO,
    ".axgd": rawio.AxographRawIO,
    ".axgx": rawio.AxographRawIO,
    # Channels of one Spike2 file may differ in rate and length.
    ".smr": partial(rawio.Spike2RawIO, try_signal_grouping=False),
}


def open_with_neo(path: Path) -> RawRecording:
    reader = _READERS[path.suffix.lower()](filename=str(path))
    # neo raises whatever the bytes lead it to, from struct.error to AssertionError.
    try:
        reader.parse_header()
        if isinstance(reader, rawio.Spike2RawIO):
            _require_whole_blocks(reader, path.stat().st_size)
        require_few_sweeps(path, reader.segment_count(0))
        channels = [
            _channel(path, reader, stream, place, row)
            for stream, rows in enumerate(_streams(reader))
            for place, row in enumerate(rows)
        ]
    except Exception as error:
        raise damaged(path, f"neo: {str(error)[:120] or type(error).__name__}") from None
    for channel in channels:
        # A cut file fails here, rather than half-way through its analysis.
        for trace in channel.traces[-1:]:
            trace.read(max(0, trace.samples - 1), trace.samples)
    started_at = reader.raw_annotations["blocks"][0].get("rec_datetime")
    return RawRecording(_in_file_order(reader, channels), started_at=started_at)


def _require_whole_blocks(reader: Any, file_bytes: int) -> None:
    """neo would fill the missing end of a Spike2 block with zeros."""
    for row in reader.header["signal_channels"]:
        blocks = reader._all_data_blocks[int(row["id"])]
        ends = blocks["pos"] + blocks["size"].astype(int) * np.dtype(row["dtype"]).itemsize
        if ends.max() > file_bytes:
            raise EOFError("a block of samples runs past the end")


def _streams(reader: Any) -> list[np.ndarray]:
    rows = reader.header["signal_channels"]
    return [rows[rows["stream_id"] == stream] for stream in reader.header["signal_streams"]["id"]]


def _in_file_order(reader: Any, channels: list[Channel]) -> list[Channel]:
    """neo groups channels by their units, but users count them as the file lists them."""
    listed = reader.header["signal_channels"]["id"].tolist()
    grouped = [name for rows in _streams(reader) for name in rows["id"].tolist()]
    return [channels[grouped.index(name)] for name in listed]


def _channel(path: Path, reader: Any, stream: int, place: int, row: np.void) -> Channel:
    def read(sweep: int, start: int, stop: int) -> Floats:
        try:
            stored = reader.get_analogsignal_chunk(0, sweep, start, stop, stream, [place])
            values = np.asarray(stored, dtype=float).reshape(stop - start)
        except Exception as error:
            raise damaged(path, f"sweep {sweep}: {str(error)[:120]}") from None
        return values * float(row["gain"]) + float(row["offset"])

    rate_hz = tidy_rate(float(row["sampling_rate"]))
    traces = [
        Trace(int(reader.get_signal_size(0, sweep, stream)), rate_hz, partial(read, sweep))
        for sweep in range(reader.segment_count(0))
    ]
    return Channel(str(row["name"]), str(row["units"]), traces)
