"""Axon Binary Files, versions 1 and 2, as pCLAMP writes them."""

import logging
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
from bioiface.readers.abf.header import EPISODIC, AbfHeader, Output, read_abf_header
from bioiface.readers.atf import AtfReader
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import (
    Channel,
    Command,
    RawRecording,
    Reader,
    Trace,
    damaged,
    require_few_sweeps,
    tidy_rate,
)
from bioiface.readers.units import mv_per, pa_per

log = logging.getLogger(__name__)

_VARIABLE_LENGTH, _GAP_FREE = 1, 3
_FROM_EPOCHS, _FROM_FILE = 1, 2
_FRAMES_AT_ONCE = 1 << 20


class AbfReader(Reader):
    name, marks, suffixes = "abf", (b"ABF ", b"ABF2"), (".abf",)

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        return open_abf(path)


def open_abf(path: Path) -> RawRecording:
    header = read_abf_header(path)
    if not header.inputs or not 0 < header.interval_us < math.inf:
        raise damaged(path, "its header gives no channel or no sampling rate")
    rate_hz = tidy_rate(1e6 / header.interval_us)
    lengths = _sweep_lengths(path, header)
    firsts = [0, *accumulate(lengths)]
    output, clamp = _current_output(header), _clamp(header)
    command = partial(_command, path, header, output, lengths, rate_hz)
    channels = [
        Channel(
            name=source.name,
            unit=source.unit,
            traces=[
                Trace(length, rate_hz, partial(_read, path, header, index, first))
                for first, length in zip(firsts, lengths, strict=False)
            ],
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


def _read(path: Path, header: AbfHeader, index: int, first: int, start: int, stop: int) -> Floats:
    stored = np.dtype("<f4" if header.is_float else "<i2")
    width, source = len(header.inputs), header.inputs[index]
    values = np.empty(stop - start)
    # Not mapped: mapped pages would count as memory in use.
    with path.open("rb") as file:
        file.seek(header.data_offset + (first + start) * width * stored.itemsize)
        for done in range(0, len(values), _FRAMES_AT_ONCE):
            part = values[done : done + _FRAMES_AT_ONCE]
            frames = np.fromfile(file, stored, len(part) * width)
            if len(frames) < len(part) * width:
                raise damaged(path, "it ends in the middle of a sweep")
            with np.errstate(invalid="ignore"):
                part[:] = frames[index::width]
    if header.is_float:
        return values
    gain = header.volts_per_count / source.volts_per_unit if source.volts_per_unit else math.nan
    if not math.isfinite(gain + source.offset):
        raise damaged(path, f"its header gives no gain for channel {index}")
    values *= gain
    values += source.offset
    return values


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
    path: Path, header: AbfHeader, output: Output | None, lengths: list[int], rate_hz: float
) -> Command | None:
    # With two cells in the file, it does not say which of them the output drove.
    cells = sum(bool(source.clamp_mode and mv_per(source.unit)) for source in header.inputs)
    if output is None or header.mode != EPISODIC or cells > 1:
        return None
    scale = pa_per(output.unit) or 1.0

    def in_pa(samples: int, waveform: Callable[[int, int, int], Floats]) -> Trace:
        return Trace(samples, rate_hz, lambda start, stop: scale * waveform(samples, start, stop))

    if output.source == _FROM_FILE:
        stimuli = _stimulus_sweeps(path, output, len(lengths))
        played = [
            in_pa(samples, partial(file_waveform, output, stimulus))
            for samples, stimulus in zip(lengths, stimuli, strict=False)
        ]
        return ("stimulus file", played) if played else None
    if header.epochs_overridden or not can_rebuild(output):
        log.warning(
            "%s: the current cannot be rebuilt, since the protocol has a user list, alternating "
            "outputs or an unknown epoch. Record the current on a channel of its own.",
            path,
        )
        return None
    return "protocol", [
        in_pa(samples, partial(epoch_waveform, output, sweep))
        for sweep, samples in enumerate(lengths)
    ]


def _stimulus_sweeps(path: Path, output: Output, sweeps: int) -> Sequence[Trace]:
    """What the stimulus file holds for each sweep; nothing if it is not beside the recording."""
    name = PureWindowsPath(output.file)
    # The header's folder is the rig's, and may be a network share: only this one is searched.
    wanted = [name.name.lower(), f"{name.stem}.atf".lower(), f"{name.stem}.abf".lower()]
    beside = {each.name.lower(): each for each in path.parent.iterdir() if each != path}
    found = next(
        (beside[each] for each in wanted if each in beside and beside[each].is_file()), None
    )
    if found is None:
        log.warning("%s: to know the current, put '%s' in the same folder.", path, name.name)
        return []
    try:
        reader = AbfReader() if found.suffix.lower() == ".abf" else AtfReader()
        require_file(found, reader.max_bytes)
        stimulus = reader.read(found, ReadOptions())
    except InputError as error:
        log.warning("%s: the current is unknown. %s", path, error)
        return []
    if len(stimulus.channels) > 1:
        log.warning("%s: the current is unknown, since '%s' has several signals.", path, found.name)
        return []
    traces = stimulus.channels[0].traces
    if output.file_sweep > 0:
        traces = traces[output.file_sweep - 1 : output.file_sweep]
    elif output.file_sweep < 0:
        traces = traces[1:]
    # What Clampex plays once a file of several sweeps has run out is not documented.
    return list(traces) * sweeps if len(traces) == 1 else traces
