"""Opens a current-clamp recording of any format as sweeps in mV and pA."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import overload

from bioiface.base.errors import InputError
from bioiface.base.files import SNIFF_BYTES, detect_encoding, require_file
from bioiface.ephys.sweep import Sweep
from bioiface.readers.abf.file import open_abf
from bioiface.readers.atf import is_atf, read_atf
from bioiface.readers.choose import ChannelChooser, Choice
from bioiface.readers.options import RATE_RANGE_HZ, ReadOptions
from bioiface.readers.raw import (
    MAX_FILE_BYTES,
    Command,
    CurrentSource,
    RawRecording,
    Trace,
    damaged,
)
from bioiface.readers.text.file import open_text
from bioiface.readers.units import mv_per, pa_per

__all__ = ["ReadOptions", "Recording", "Sweeps", "read_recording"]

log = logging.getLogger(__name__)

_NEO_SUFFIXES = (".wcp", ".edr", ".axgd", ".axgx", ".smr")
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
        command: Command | None = Command("recorded", _scaled(raw, current))
    else:
        command = channel.command() if rebuild_current else None
    _tell_of_guessed_units(path, raw, options, vm, current)
    currents = _matched(path, channel.traces, command)
    return Recording(
        path=path,
        rate_hz=channel.traces[0].rate_hz,
        channel=vm.index,
        sweeps=Sweeps(_scaled(raw, vm), currents),
        current_source=command.source if command and any(currents) else None,
        current_channel=current.index if current and any(currents) else None,
        started_at=raw.started_at,
        sweep_starts_s=channel.sweep_starts_s,
        stimulus_file=raw.stimulus_file,
    )


def _open(path: Path, options: ReadOptions) -> RawRecording:
    """By the file's first bytes where the format marks them, else by its suffix."""
    require_file(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        head = file.read(SNIFF_BYTES)
    suffix = path.suffix.lower()
    if not head:
        raise damaged(path, "it is empty")
    if head.startswith((b"ABF ", b"ABF2")):
        return open_abf(path)
    if head.startswith(b"\x89HDF") or suffix == ".nwb":
        from bioiface.readers.nwb import open_nwb

        return open_nwb(path)
    if suffix in _NEO_SUFFIXES:
        from bioiface.readers.neo_formats import open_with_neo

        return open_with_neo(path)
    if suffix in (".ibw", ".pxp"):
        from bioiface.readers.igor import open_igor

        return open_igor(path, options.rate_hz)
    text = head.decode(detect_encoding(head), errors="replace")
    if is_atf(text):
        return read_atf(path).as_raw()
    if suffix == ".abf":
        raise damaged(path, "it does not start as an ABF file does")
    if "\0" in text.rstrip("\0"):
        raise InputError(
            f"{path}: this is not a format that bioiface reads. Export it as ABF, ATF, NWB, "
            "Igor, WinWCP, AxoGraph, Spike2 (.smr) or text; save a spreadsheet as CSV."
        )
    return open_text(path, options)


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


def _tell_of_guessed_units(
    path: Path, raw: RawRecording, options: ReadOptions, vm: Choice, current: Choice | None
) -> None:
    guesses = []
    if not (options.scale_to_mv or mv_per(raw.channels[vm.index].unit)):
        guesses.append(f"channel {vm.index} as Vm in {'mV' if vm.scale == 1 else 'V'}")
    if current and not (options.scale_to_pa or pa_per(raw.channels[current.index].unit)):
        guesses.append(
            f"channel {current.index} as current in {'pA' if current.scale == 1 else 'A'}"
        )
    if guesses:
        log.warning("%s gives no units. By the values, read %s.", path, " and ".join(guesses))


def _scaled(raw: RawRecording, choice: Choice) -> list[Trace]:
    def scaled(trace: Trace) -> Trace:
        return replace(trace, read=lambda start, stop: choice.scale * trace.read(start, stop))

    traces = raw.channels[choice.index].traces
    return list(traces) if choice.scale == 1 else [scaled(trace) for trace in traces]


def _matched(path: Path, vm: Sequence[Trace], command: Command | None) -> list[Trace | None]:
    """For each sweep, the current if it covers the same samples."""
    sent = list(command.traces if command else [])
    sent = (sent + [None] * len(vm))[: len(vm)]
    matched = [
        current if current and current.rate_hz == own.rate_hz and current.samples >= own.samples
        else None
        for own, current in zip(vm, sent, strict=True)
    ]  # fmt: skip
    if matched != sent:
        log.warning("%s: a current whose rate or length is not that of Vm was left out.", path)
    return matched
