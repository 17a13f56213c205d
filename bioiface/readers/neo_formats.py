"""WinWCP, WinEDR, AxoGraph and Spike2 files, through neo's raw readers."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.readers import raw
from bioiface.readers.options import ReadOptions


class _NeoReader(raw.Reader):
    """`rawio` names neo's class for the format."""

    rawio: str

    def parsed(self, path: Path, **options: Any) -> Any:
        from neo import rawio

        source = getattr(rawio, self.rawio)(filename=str(path), **options)
        source.parse_header()
        return source

    def read(self, path: Path, options: ReadOptions) -> raw.RawRecording:
        source = self.parsed(path)
        raw.require_few_sweeps(path, source.segment_count(0))
        channels = [_channel(path, source, row) for row in source.header["signal_channels"]]
        started_at = source.raw_annotations["blocks"][0].get("rec_datetime")
        return raw.RawRecording(channels, started_at=started_at)


class WinWcpReader(_NeoReader):
    name, suffixes, rawio = "winwcp", (".wcp",), "WinWcpRawIO"


class WinEdrReader(_NeoReader):
    name, suffixes, rawio = "winedr", (".edr",), "WinEdrRawIO"


class AxographReader(_NeoReader):
    name, suffixes, rawio = "axograph", (".axgd", ".axgx"), "AxographRawIO"


class Spike2Reader(_NeoReader):
    name, suffixes, rawio = "spike2", (".smr",), "Spike2RawIO"

    def parsed(self, path: Path, **options: Any) -> Any:
        # Channels of one file may differ in rate and length.
        source = super().parsed(path, try_signal_grouping=False)
        for row in source.header["signal_channels"]:
            blocks = source._all_data_blocks[int(row["id"])]
            ends = blocks["pos"] + blocks["size"].astype(int) * np.dtype(row["dtype"]).itemsize
            # neo would fill the missing end with zeros.
            if ends.max() > path.stat().st_size:
                raise raw.damaged(path, "a block of samples runs past the end")
        return source


def _channel(path: Path, source: Any, row: np.void) -> raw.Channel:
    stream = source.header["signal_streams"]["id"].tolist().index(row["stream_id"])

    def read(sweep: int, start: int, stop: int) -> Floats:
        with raw.parsing(path, f"sweep {sweep}"):
            stored = source.get_analogsignal_chunk(
                0, sweep, start, stop, stream, channel_ids=[row["id"]]
            )
            values = np.asarray(stored, dtype=float).reshape(stop - start)
        return values * float(row["gain"]) + float(row["offset"])

    rate_hz = raw.tidy_rate(float(row["sampling_rate"]))
    traces = [
        raw.Trace(int(source.get_signal_size(0, sweep, stream)), rate_hz, partial(read, sweep))
        for sweep in range(source.segment_count(0))
    ]
    # A cut file fails here, rather than half-way through its analysis.
    for trace in traces[-1:]:
        trace.read(max(0, trace.samples - 1), trace.samples)
    return raw.Channel(str(row["name"]), str(row["units"]), traces)
