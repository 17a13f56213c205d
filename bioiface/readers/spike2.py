"""Spike2's 32-bit files (.smr), in which each channel is a chain of blocks.

neo needs every channel to pause at the same times, which real recordings do not keep to. The tests
hold these offsets to neo's.
"""

from bisect import bisect_left
from dataclasses import replace
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.readers.binary import BinaryFile, rate_of, text_of
from bioiface.readers.options import RATE_RANGE_HZ, ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, damaged, require_few_sweeps

_HEADER, _CHANNEL_HEADER, _BLOCK_HEADER = 512, 140, 20
_WAVEFORMS = {1: "<i2", 9: "<f4"}
_COUNTS_PER_UNIT = 6553.6


class Spike2Reader(Reader):
    """The stretches between a channel's pauses are its sweeps."""

    name, suffixes = "spike2", (".smr",)

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        with path.open("rb") as opened:
            file = BinaryFile(path, opened)
            version, per_tick, per_sample, count, base_s = file.unpack("<h18xHH6xh12xd", 0)
            if not 1 <= version <= 9:
                raise InputError(
                    f"{path}: this is no Spike2 file of versions 1 to 9 for Windows. In Spike2, "
                    "export it as a 32-bit .smr file."
                )
            tick_s = per_tick * (base_s if version >= 6 else 1e-6)
            found = [_channel(file, index, version, tick_s, per_sample) for index in range(count)]
        channels = [channel for channel in found if channel]
        # Channels are sampled in turn, so their sweeps start up to a sample apart. One sample of a
        # slow channel, such as a temperature, may span several sweeps.
        fast = [each for each in channels if each.traces[0].rate_hz >= RATE_RANGE_HZ[0]]
        starts_s = sorted(start_s for each in fast for start_s in each.sweep_starts_s or ())
        apart_s = max((1 / each.traces[0].rate_hz for each in fast), default=0)
        firsts_s = [
            b for a, b in zip([-1e300, *starts_s], starts_s, strict=False) if b - a > apart_s
        ]

        def identified(channel: Channel) -> Channel:
            ids = [bisect_left(firsts_s, at_s + 1e-12) for at_s in channel.sweep_starts_s or ()]
            return replace(channel, sweep_ids=ids)

        return RawRecording([identified(each) if each in fast else each for each in channels])


def _channel(
    file: BinaryFile, index: int, version: int, tick_s: float, per_sample: int
) -> Channel | None:
    at = _HEADER + _CHANNEL_HEADER * index
    (block,) = file.unpack("<i", at + 6)
    ticks, name, kind, scale, offset, unit, divide = file.unpack("<i2x10p4xBxff6pH", at + 102)
    if kind not in _WAVEFORMS:
        return None
    ticks = ticks if version >= 6 else divide * per_sample
    stretches: list[list[tuple[int, int]]] = []
    starts_s: list[float] = []
    seen, last_tick = set(), 0
    while block != -1:
        if block in seen:
            raise damaged(file.path, f"the blocks of channel {index + 1} run in a circle")
        seen.add(block)
        byte = block * (512 if version == 9 else 1)
        block, first_tick, end_tick, samples = file.unpack("<4xiii2xH", byte)
        if not stretches or first_tick - last_tick > ticks:
            stretches.append([])
            starts_s.append(first_tick * tick_s)
            require_few_sweeps(file.path, len(stretches))
        stretches[-1].append((byte + _BLOCK_HEADER, samples))
        last_tick = end_tick
    gain, offset = (scale / _COUNTS_PER_UNIT, offset) if kind == 1 else (1.0, 0.0)
    traces = [
        file.trace(_WAVEFORMS[kind], blocks, rate_of(ticks * tick_s), gain=gain, offset=offset)
        for blocks in stretches
    ]
    return (
        Channel(text_of(name), text_of(unit), traces, sweep_starts_s=starts_s) if traces else None
    )
