"""Opens a current-clamp recording of any format as sweeps in mV and pA."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import overload

from bioiface.base.errors import InputError
from bioiface.base.files import SNIFF_BYTES, require_file
from bioiface.base.registry import READERS
from bioiface.ephys.sweep import Sweep
from bioiface.readers.choose import ChannelChooser
from bioiface.readers.options import RATE_RANGE_HZ, ReadOptions
from bioiface.readers.raw import (
    MAX_FILE_BYTES,
    Command,
    CurrentSource,
    RawRecording,
    Reader,
    Trace,
    damaged,
    parsing,
)

log = logging.getLogger(__name__)

_RATE_TOLERANCE = 1e-4


class Sweeps(Sequence[Sweep]):
    """Each sweep is read from the file when it is asked for, and is not kept."""

    def __init__(self, vm_mv: Sequence[Trace], current_pa: Sequence[Trace | None]) -> None:
        self._vm_mv, self._current_pa = vm_mv, current_pa

    def __len__(self) -> int:
        return len(self._vm_mv)

    @overload
    def __getitem__(self, index: int) -> Sweep: ...
    @overload
    def __getitem__(self, index: slice) -> "Sweeps": ...
    def __getitem__(self, index: int | slice) -> "Sweep | Sweeps":
        if isinstance(index, slice):
            return Sweeps(self._vm_mv[index], self._current_pa[index])
        return self.part(index, 0, self.samples(index))

    def samples(self, index: int) -> int:
        """The length of a sweep, without reading it."""
        return self._vm_mv[index].samples

    def part(self, index: int, start: int, stop: int) -> Sweep:
        """Samples `start` to `stop` of a sweep that may be too long to hold in memory."""
        vm, current = self._vm_mv[index], self._current_pa[index]
        start, stop, _ = slice(start, max(start, stop)).indices(vm.samples)
        current_pa = current.read(start, stop) if current else None
        return Sweep(vm.read(start, stop), vm.rate_hz, current_pa)


@dataclass(frozen=True)
class Recording:
    """`rate_hz` is the first sweep's; only in NWB and Igor files can later ones differ.

    `started_at` has a time zone only if the file gives one. `stimulus_file` is the name in an ABF
    header, whether or not that file was found.
    """

    path: Path
    rate_hz: float
    channel: int
    sweeps: Sweeps
    current_source: CurrentSource | None
    current_channel: int | None
    started_at: datetime | None
    sweep_starts_s: Sequence[float] | None
    stimulus_file: str | None


def read_recording(
    path: str | Path,
    options: ReadOptions | None = None,
    *,
    check_values: bool = True,
    rebuild_current: bool = True,
) -> Recording:
    """Find Vm and the current in a file, or raise InputError with the option that settles it.

    With `check_values` off, a channel in volts or mV is taken however unlikely its values are.
    With `rebuild_current` off, the current is a recorded channel or nothing.
    """
    path, options = Path(path), options or ReadOptions()
    raw = _open(path, options)
    if not any(trace.samples for channel in raw.channels for trace in channel.traces):
        raise InputError(
            f"{path}: it holds no samples of a signal. Check that it is the recording."
        )
    _require_usable_rates(path, raw, options)
    chooser = ChannelChooser(path, raw, options)
    vm = chooser.vm(check_values)
    channel, current = raw.channels[vm.index], chooser.current(vm)
    if current:
        command: Command | None = "recorded", chooser.traces(current)
    else:
        command = channel.command() if rebuild_current else None
    chooser.tell_of_guessed_units(vm, current)
    currents = _matched(path, channel.traces, command[1] if command else [])
    return Recording(
        path=path,
        rate_hz=channel.traces[0].rate_hz,
        channel=vm.index,
        sweeps=Sweeps(chooser.traces(vm), currents),
        current_source=command[0] if command and any(currents) else None,
        current_channel=current.index if current and any(currents) else None,
        started_at=raw.started_at,
        sweep_starts_s=channel.sweep_starts_s,
        stimulus_file=raw.stimulus_file,
    )


def _open(path: Path, options: ReadOptions) -> RawRecording:
    reader = _find_reader(path)
    require_file(path, reader.max_bytes)
    with parsing(path, f"read as {reader.name}"):
        return reader.read(path, options)


def _find_reader(path: Path) -> Reader:
    """By the file's content, else by its suffix, else as text. A lab's reader is asked first."""
    require_file(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        if not (head := file.read(SNIFF_BYTES)):
            raise damaged(path, "it is empty")
    by_suffix = []
    for name in reversed(list(READERS)):
        try:
            reader = READERS[name]()
            if reader.recognises(path, head):
                return reader
            if path.suffix.lower() in reader.suffixes:
                by_suffix.append(reader)
        except Exception as error:
            log.warning("The reader '%s' is broken, and was passed over: %s", name, error)
    return by_suffix[0] if by_suffix else READERS["text"]()


def _require_usable_rates(path: Path, raw: RawRecording, options: ReadOptions) -> None:
    rate_hz = max(trace.rate_hz for channel in raw.channels for trace in channel.traces)
    if not RATE_RANGE_HZ[0] <= rate_hz <= RATE_RANGE_HZ[1]:
        raise InputError(
            f"{path}: a sampling rate of {rate_hz:g} Hz cannot be right for spikes. "
            "Check the unit of time."
        )
    if options.rate_hz and not math.isclose(options.rate_hz, rate_hz, rel_tol=_RATE_TOLERANCE):
        raise InputError(
            f"{path}: the file is sampled at {rate_hz:g} Hz, not {options.rate_hz:g}. "
            "Leave out --rate-hz, which is for files that do not say."
        )


def _matched(path: Path, vm: Sequence[Trace], sent: Sequence[Trace | None]) -> list[Trace | None]:
    """For each sweep, the current if it covers the same samples."""
    sent = [*sent, *[None] * len(vm)][: len(vm)]
    matched = [
        current if current and current.rate_hz == own.rate_hz and current.samples >= own.samples
        else None
        for own, current in zip(vm, sent, strict=True)
    ]  # fmt: skip
    if matched != sent:
        log.warning("%s: a current whose rate or length is not that of Vm was left out.", path)
    return matched
