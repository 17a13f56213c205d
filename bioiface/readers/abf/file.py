"""Axon Binary Files, versions 1 and 2, as pCLAMP writes them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path, PureWindowsPath
from typing import Literal

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import require_file
from bioiface.readers.abf.command import can_rebuild, epoch_waveform, file_waveform
from bioiface.readers.abf.header import EPISODIC, AbfHeader, Input, Output, read_abf_header
from bioiface.readers.atf import AtfReader
from bioiface.readers.binary import BinaryFile
from bioiface.readers.content import Glimpse
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import (
    Channel,
    Command,
    RawRecording,
    Reader,
    Trace,
    UnknownCurrentError,
    damaged,
    require_few_sweeps,
    tidy_rate,
)
from bioiface.readers.units import mv_per, pa_per

_VARIABLE_LENGTH, _GAP_FREE = 1, 3
_FROM_EPOCHS, _FROM_FILE = 1, 2
_RECORD_IT = "Record the current on a channel of its own"


class AbfReader(Reader):
    name, marks, suffixes = "abf", (b"ABF ", b"ABF2"), (".abf",)

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        return open_abf(path, options.scale_to_pa)


def open_abf(path: Path, scale_to_pa: float | None = None) -> RawRecording:
    header = read_abf_header(path)
    if not header.inputs or not 0 < header.interval_us < math.inf:
        raise damaged(path, "its header gives no channel or no sampling rate")
    rate_hz = tidy_rate(1e6 / header.interval_us)
    lengths = _sweep_lengths(path, header)
    output, clamp = _current_output(header), _clamp(header)
    with path.open("rb") as file:
        traces = _traces(BinaryFile(path, file), header, lengths, rate_hz)
    command = partial(_command, path, header, traces, scale_to_pa)
    channels = [
        Channel(
            name=source.name,
            unit=source.unit,
            traces=traces[index],
            command=command,
            sweep_starts_s=_sweep_starts_s(header),
            from_voltage_clamp=clamp == "current" and source.clamp_mode == 0,
        )
        for index, source in enumerate(header.inputs)
    ]
    playing = [each for each in (output, *header.outputs) if each and each.source == _FROM_FILE]
    name = PureWindowsPath(playing[0].file).name if playing and header.mode == EPISODIC else None
    return RawRecording(channels, clamp, header.started_at, name or None)


def _sweep_lengths(path: Path, header: AbfHeader) -> list[int]:
    needed = header.data_offset + header.values * (4 if header.is_float else 2)
    if header.data_offset <= 0 or header.values < 0:
        raise damaged(path, "its header does not say where the samples are")
    if needed > (size := path.stat().st_size):
        raise damaged(path, f"its header promises {needed:,} bytes")
    counts = [count for _, count in header.synch]
    if sum(counts) != header.values or not counts:
        per_sweep = header.values_per_sweep
        if header.mode == _VARIABLE_LENGTH and counts:
            raise damaged(path, f"its sweeps do not add up to its {size:,} bytes")
        if header.mode == _GAP_FREE or not 0 < per_sweep < header.values:
            per_sweep = max(1, header.values)
        whole, rest = divmod(header.values, per_sweep)
        require_few_sweeps(path, whole)
        counts = [per_sweep] * whole + [rest] * (rest > 0)
    return [count // len(header.inputs) for count in counts]


def _sweep_starts_s(header: AbfHeader) -> list[float] | None:
    if sum(count for _, count in header.synch) != header.values:
        return None
    tick_us = header.synch_unit_us or header.interval_us / len(header.inputs)
    return [start * tick_us / 1e6 for start, _ in header.synch] if tick_us > 0 else None


def _traces(
    file: BinaryFile, header: AbfHeader, lengths: list[int], rate_hz: float
) -> list[list[Trace]]:
    """Each channel's sweeps."""
    dtype, width = "<f4" if header.is_float else "<i2", len(header.inputs)
    starts = accumulate(
        (length * width * int(dtype[-1]) for length in lengths), initial=header.data_offset
    )
    blocks = list(zip(starts, lengths, strict=False))

    def sweeps(place: int, source: Input) -> list[Trace]:
        gain, offset = 1.0, 0.0
        if not header.is_float:
            per_unit = source.volts_per_unit
            # A channel that is not wanted may have no gain; its samples are then missing.
            gain, offset = (
                header.volts_per_count / per_unit if per_unit else math.nan,
                source.offset,
            )
        if not math.isfinite(gain + offset):
            return [
                Trace(length, rate_hz, lambda a, b: np.full(b - a, np.nan)) for length in lengths
            ]
        return [
            file.trace(dtype, [block], rate_hz, gain=gain, offset=offset, place=place, width=width)
            for block in blocks
        ]

    return [sweeps(*each) for each in enumerate(header.inputs)]


def _clamp(header: AbfHeader) -> Literal["current", "voltage"] | None:
    if any(source.clamp_mode for source in header.inputs):
        return "current"
    sent = [output.unit for output in header.outputs if output.source]
    # Amplifiers that do not telegraph their mode leave it at 0, so the command must agree.
    measures_current = any(each.clamp_mode == 0 and pa_per(each.unit) for each in header.inputs)
    measures_voltage = any(each.clamp_mode == 0 and mv_per(each.unit) for each in header.inputs[:1])
    if measures_current and not measures_voltage and sent and all(map(mv_per, sent)):
        return "voltage"
    return None


def _current_output(header: AbfHeader) -> Output | None:
    """The output that drives the cell, if only one can be."""
    candidates = [output for output in header.outputs if pa_per(output.unit) and _plays(output)]
    return candidates[0] if len(candidates) == 1 else None


def _plays(output: Output) -> bool:
    """An output that stays at holding says nothing: another stimulator may have been used."""
    if output.source != _FROM_EPOCHS:
        return output.source == _FROM_FILE
    epochs = [epoch for epoch in output.epochs if epoch.kind]
    return any(epoch.level != output.holding or epoch.level_step for epoch in epochs)


def _command(
    path: Path, header: AbfHeader, traces: list[list[Trace]], scale_to_pa: float | None
) -> Command | None:
    playing = [output for output in header.outputs if _plays(output)]
    if not playing or header.mode != EPISODIC:
        return None
    output = _current_output(header) or (playing[0] if scale_to_pa and len(playing) == 1 else None)
    if output is None:
        if any(pa_per(each.unit) for each in playing):
            raise UnknownCurrentError(f"the protocol has several outputs of current. {_RECORD_IT}")
        raise UnknownCurrentError(
            f"the protocol's output is in {playing[0].unit[:12] or 'no unit'}. If it drove the "
            "current, give its pA for each unit with --scale-to-pa"
        )
    if _holds_two_cells(header, traces):
        raise UnknownCurrentError(
            f"the file holds two cells, and does not say which the protocol drove. {_RECORD_IT}"
        )
    scale, rate_hz = scale_to_pa or pa_per(output.unit) or 1.0, traces[0][0].rate_hz
    lengths = [trace.samples for trace in traces[0]]

    def in_pa(samples: int, waveform: Callable[[int, int, int], Floats]) -> Trace:
        return Trace(samples, rate_hz, lambda start, stop: scale * waveform(samples, start, stop))

    if output.source == _FROM_FILE:
        stimuli = _stimulus_sweeps(path, output, len(lengths))
        played = [
            in_pa(samples, partial(file_waveform, output, stimulus))
            for samples, stimulus in zip(lengths, stimuli, strict=False)
        ]
        return "stimulus file", played
    if header.epochs_overridden or not can_rebuild(output):
        raise UnknownCurrentError(
            f"the protocol has a user list, alternating outputs or an unknown epoch. {_RECORD_IT}"
        )
    return "protocol", [
        in_pa(samples, partial(epoch_waveform, output, sweep))
        for sweep, samples in enumerate(lengths)
    ]


def _holds_two_cells(header: AbfHeader, traces: list[list[Trace]]) -> bool:
    """An amplifier's second output may be in mV too: a monitor of the command, or Vm again."""
    voltages = [
        Glimpse([trace.scaled(scale) for trace in own])
        for source, own in zip(header.inputs, traces, strict=True)
        if source.clamp_mode and (scale := mv_per(source.unit))
    ]
    cells = [each for each in voltages if each.could_be_vm() and not each.is_command()]
    return any(not each.follows(cells[0]) for each in cells[1:])


def _stimulus_sweeps(path: Path, output: Output, sweeps: int) -> Sequence[Trace]:
    """What the stimulus file holds for each sweep, if it is beside the recording."""
    name = PureWindowsPath(output.file)
    # The header's folder is the rig's, and may be a network share: only this one is searched.
    wanted = [name.name.lower(), f"{name.stem}.atf".lower(), f"{name.stem}.abf".lower()]
    beside = {each.name.lower(): each for each in path.parent.iterdir() if each != path}
    found = next(
        (beside[each] for each in wanted if each in beside and beside[each].is_file()), None
    )
    if found is None:
        raise UnknownCurrentError(f"to know it, put '{name.name}' in the same folder")
    try:
        reader = AbfReader() if found.suffix.lower() == ".abf" else AtfReader()
        require_file(found, reader.max_bytes)
        stimulus = reader.read(found, ReadOptions())
    except InputError as error:
        raise UnknownCurrentError(str(error).rstrip(".")) from None
    if len(stimulus.channels) > 1:
        raise UnknownCurrentError(f"'{found.name}' has several signals")
    traces = stimulus.channels[0].traces
    if output.file_sweep > 0:
        traces = traces[output.file_sweep - 1 : output.file_sweep]
    elif output.file_sweep < 0:
        traces = traces[1:]
    # What Clampex plays once a file of several sweeps has run out is not documented.
    return list(traces) * sweeps if len(traces) == 1 else traces
