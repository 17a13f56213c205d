"""Opens a current-clamp recording of any format as sweeps in mV and pA."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import overload

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import SNIFF_BYTES, require_file
from bioiface.base.inputs import checked
from bioiface.base.registry import READERS
from bioiface.ephys.quality import Finding
from bioiface.ephys.steps import LARGEST_CURRENT_PA
from bioiface.ephys.sweep import Sweep
from bioiface.readers.choose import ChannelChooser
from bioiface.readers.content import Glimpse
from bioiface.readers.options import RATE_RANGE_HZ, ReadOptions
from bioiface.readers.raw import (
    MAX_FILE_BYTES,
    Channel,
    Command,
    CurrentSource,
    RawRecording,
    Reader,
    Trace,
    UnknownCurrentError,
    damaged,
    parsing,
)

log = logging.getLogger(__name__)

_RATE_TOLERANCE = 1e-4
_SMALLEST_CURRENT_PA = 1e-4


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
    """`rate_hz` is the first sweep's; later ones can differ.

    `started_at` has a time zone only if the file gives one. `stimulus_file` is the name in an ABF
    header, whether or not that file was found. `why_no_current` is set if any sweep has none.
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
    why_no_current: str | None = None
    findings: Sequence[Sequence[Finding]] | None = None


@checked
def read_recording(
    path: str | Path,
    options: ReadOptions | None = None,
    *,
    check_values: bool = True,
    rebuild_current: bool = True,
) -> Recording:
    """Find Vm and the current in a file, or raise InputError with the option that settles it.

    Parameters
    ----------
    path : path
    options : ReadOptions, optional
        For what the file does not settle, such as which channel is Vm.
    check_values : bool
        If false, a channel in volts or mV is taken however unlikely its values are.
    rebuild_current : bool
        If false, the current is a recorded channel or nothing.

    Returns
    -------
    Recording
        Its `sweeps` are read from the disk one at a time.

    Examples
    --------
    >>> vm_mv = bioiface.read_recording("cell.csv").sweeps[0].vm_mv
    """
    path, options = Path(path), options or ReadOptions()
    raw = open_raw(path, options)
    if not any(trace.samples for channel in raw.channels for trace in channel.traces):
        raise InputError(
            f"{path}: it holds no samples of a signal. Check that it is the recording."
        )
    _require_usable_rates(path, raw, options)
    chooser = ChannelChooser(path, raw, options)
    vm = chooser.vm(check_values)
    channel, current, command = raw.channels[vm.index], None, None
    why_no_current: str | None = "the file holds none"
    if len(raw.channels) > 1:
        why_no_current = (
            "no channel is known to hold it. If one does, give --current-channel and --scale-to-pa"
        )
    try:
        if current := chooser.current(vm):
            traces = _paired(channel, raw.channels[current.index], chooser.traces(current))
            command = _credible(("recorded", traces))
        elif rebuild_current and (sent := channel.command()):
            command = _credible(sent)
    except UnknownCurrentError as error:
        current, why_no_current = None, str(error)
        log.warning("%s: the current is unknown: %s.", path, error)
    chooser.tell_of_guessed_units(vm, current)
    every_id = {sweep for each in raw.channels for sweep in each.sweep_ids or ()}
    if others := len(every_id - set(channel.sweep_ids or every_id)):
        log.warning(
            "%s: sweeps with no trace on channel %d (%d) are left out.", path, vm.index, others
        )
    sent_pa = [*(command[1] if command else ()), *[None] * len(channel.traces)]
    currents = [_aligned(*pair) for pair in zip(channel.traces, sent_pa, strict=False)]
    if all(currents):
        why_no_current = None
    elif command:
        why_no_current = f"{currents.count(None)} of the sweeps have none that covers them"
        log.warning("%s: of the current, %s.", path, why_no_current)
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
        why_no_current=why_no_current,
        findings=channel.findings,
    )


def open_raw(path: Path, options: ReadOptions) -> RawRecording:
    reader = _find_reader(path)
    if not path.is_dir():
        require_file(path, reader.max_bytes)
    if options.series is not None and not reader.has_series:
        raise InputError(f"{path}: its format ({reader.name}) has no series. Leave out --series.")
    with parsing(path, f"read as {reader.name}"):
        raw = reader.read(path, options)
    if not options.sweep_columns:
        return raw
    by_unit: dict[str, list[Trace]] = {}
    for channel in raw.channels:
        by_unit.setdefault(channel.unit, []).extend(channel.traces)
    if len(by_unit) == len(raw.channels):
        return raw
    return replace(raw, channels=[Channel("", unit, traces) for unit, traces in by_unit.items()])


def _find_reader(path: Path) -> Reader:
    """By the file's content, else by its suffix, else as text. A lab's reader is asked first."""
    head = b""
    if not path.is_dir():
        require_file(path, MAX_FILE_BYTES)
        with path.open("rb") as file:
            if not (head := file.read(SNIFF_BYTES)):
                raise damaged(path, "it is empty")
    by_suffix = []
    for name in reversed(list(READERS)):
        try:
            reader = READERS[name]()
            if reader.recognises(path, head) if head else reader.recognises_folder(path):
                return reader
            if path.suffix.lower() in reader.suffixes:
                by_suffix.append(reader)
        except Exception as error:
            log.warning("The reader '%s' is broken, and was passed over: %s", name, error)
    if not head:
        raise InputError(
            f"{path}: this is a folder, but neither a run nor a folder of Igor waves. "
            "Give the path of a file."
        )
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


def _paired(vm: Channel, current: Channel, traces: list[Trace]) -> Sequence[Trace | None]:
    """The current's traces in the order of Vm's sweeps; by position if nothing else pairs them."""
    by_id = dict(zip(current.sweep_ids or (), traces, strict=False))
    paired = [by_id.get(sweep) for sweep in vm.sweep_ids or ()]
    # Where the file times each sweep, two that share no id were not taken together.
    is_unmatched = not (any(paired) or current.sweep_starts_s)
    is_by_position = not by_id or (is_unmatched and len(traces) == len(vm.traces))
    return traces if is_by_position else paired


def _credible(command: Command) -> Command:
    extent_pa = Glimpse([trace for trace in command[1] if trace]).extent
    if extent_pa >= LARGEST_CURRENT_PA or 0 < extent_pa < _SMALLEST_CURRENT_PA:
        raise UnknownCurrentError(
            f"it would reach {extent_pa:.3g} pA, so its unit is wrong. Give the true factor with "
            "--scale-to-pa"
        )
    return command


def _aligned(vm: Trace, current: Trace | None) -> Trace | None:
    """The current at each sample of Vm, if it lasts as long. Its own rate may be another."""
    if current is None or not current.samples:
        return None
    ratio = current.rate_hz / vm.rate_hz
    if ratio == 1 and current.samples >= vm.samples:
        return current
    # Channels that are sampled in turn may end a sample apart.
    if current.samples + 1 < vm.samples * ratio:
        return None

    def read(start: int, stop: int) -> Floats:
        places = np.minimum((np.arange(start, stop) * ratio).astype(int), current.samples - 1)
        if not len(places):
            return np.empty(0)
        return current.read(int(places[0]), int(places[-1]) + 1)[places - places[0]]

    return Trace(vm.samples, vm.rate_hz, read)
