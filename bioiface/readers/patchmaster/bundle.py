"""Patchmaster's .dat files: samples, and a tree of groups, series, sweeps and traces.

pyheka is under the AGPL, and myokit takes neither interleaved samples nor 64-bit files, so neither
serves. The offsets here are those of both.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.readers.binary import BinaryFile, rate_of, text_of
from bioiface.readers.options import ReadOptions
from bioiface.readers.patchmaster.stimulus import command
from bioiface.readers.patchmaster.tree import Record, read_tree
from bioiface.readers.raw import (
    Channel,
    Command,
    RawRecording,
    Reader,
    Trace,
    UnknownCurrentError,
    damaged,
    require_few_sweeps,
)
from bioiface.readers.series import Series, chosen_series
from bioiface.readers.units import mv_per, seconds_per

log = logging.getLogger(__name__)

_WIDE_FORMAT = 2000
_LITTLE_ENDIAN, _LEAK, _VIRTUAL = 1, 2, 4
_CURRENT_CLAMP, _NO_MODE = 4, 6
_TYPES = ("i2", "i4", "f4", "f8")


@dataclass(frozen=True)
class _Stored:
    """One trace of one sweep."""

    series: Series
    sweep_id: tuple[int, ...]
    sweep: Record
    label: str
    unit: str
    mode: int
    trace: Trace


class PatchmasterReader(Reader):
    """A channel for each label, with the sweeps of every series in current clamp."""

    name, marks = "patchmaster", (b"DAT2\0", b"DAT1\0", b"DATA\0")
    has_series = True

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        with path.open("rb") as opened:
            file = BinaryFile(path, opened)
            is_wide = file.read(0, 4) == b"DAT2" and _format(file) == _WIDE_FORMAT
            sweeps, stimuli = _tree(file, ".pul", 5, is_wide), _tree(file, ".pgf", 4, is_wide)
            if sweeps is None:
                raise InputError(
                    f"{path}: its index of sweeps is not in it, nor beside it as "
                    f"{path.with_suffix('.pul').name}. Copy that file too."
                )
            found = _traces(file, sweeps, is_wide)
        # An amplifier that is not HEKA's does not report its mode, so the samples must tell.
        usable = [each for each in found if each.mode in (_CURRENT_CLAMP, _NO_MODE)] or found
        chosen = chosen_series(path, [each.series for each in usable], options.series)
        if clamped := len({each.series for each in found} - {each.series for each in usable}):
            log.warning("%s: series in voltage clamp (%d) are left out.", path, clamped)
        signals: dict[tuple[str, str], list[_Stored]] = {}
        for each in usable:
            if each.series in chosen:
                signals.setdefault((each.label, each.unit), []).append(each)
        cells = sum(bool(mv_per(unit)) for _, unit in signals)
        channels = [_channel(own, None if is_wide else stimuli, cells) for own in signals.values()]
        modes = {each.mode for each in usable}
        if modes & {_CURRENT_CLAMP, _NO_MODE}:
            return RawRecording(channels, "current" if _CURRENT_CLAMP in modes else None)
        return RawRecording(channels, "voltage")


def _order(file: BinaryFile) -> str:
    return "<" if file.read(52, 1)[0] else ">"


def _format(file: BinaryFile) -> int:
    return file.unpack(f"{_order(file)}i", 56)[0]


def _tree(file: BinaryFile, suffix: str, levels: int, is_wide: bool) -> Record | None:
    """From within a bundle, or from the file of that suffix beside one that is not bundled."""
    if file.read(0, 4) == b"DAT2":
        items = file.unpack(_order(file) + ("qq8s" if is_wide else "ii8s") * 12, 64)
        parts = [items[at : at + 3] for at in range(0, len(items), 3) if items[at + 1]]
        for start, size, _ in parts:
            file.require(start, size)
        for start, size, name in parts:
            if text_of(name) == suffix:
                return read_tree(file, start, size, levels)
    if not (path := file.path.with_suffix(suffix)).is_file():
        return None
    with path.open("rb") as opened:
        return read_tree(BinaryFile(path, opened), 0, path.stat().st_size, levels)


def _traces(file: BinaryFile, root: Record, is_wide: bool) -> list[_Stored]:
    found: list[_Stored] = []
    sweeps = [
        (Series((g, s), series.text(4)), (g, s, w), sweep)
        for g, group in enumerate(root.children, 1)
        for s, series in enumerate(group.children, 1)
        for w, sweep in enumerate(series.children, 1)
    ]
    require_few_sweeps(file.path, len(sweeps))
    # In a 64-bit file, the place and the count of the samples push the later fields on.
    code, shift = ("qq", 8) if is_wide else ("ii", 0)
    for series, sweep_id, sweep in sweeps:
        for record in sweep.children:
            start, samples = record.fields(code, 40)
            kind, mode, stored, gain = record.fields("H2xBxBxd", 64 + shift)
            (interval,), unit_s = record.fields("d", 104 + shift), record.text(120 + shift, 8)
            if kind & (_LEAK | _VIRTUAL) or not samples or not seconds_per(unit_s):
                continue
            if stored >= len(_TYPES):
                raise damaged(file.path, f"a trace of series {series} has no type of sample")
            dtype = ("<" if kind & _LITTLE_ENDIAN else ">") + _TYPES[stored]
            blocks = _blocks(
                file, start, samples, int(dtype[-1]), *record.fields(code, 292 + shift)
            )
            trace = file.trace(
                dtype, blocks, rate_of(interval * (seconds_per(unit_s) or 0)), gain=gain
            )
            label, unit = record.text(4), record.text(96 + shift, 8)
            found.append(_Stored(series, sweep_id, sweep, label, unit, mode, trace))
    return found


def _blocks(
    file: BinaryFile, start: int, samples: int, sample_bytes: int, block_bytes: int, skip: int
) -> list[tuple[int, int]]:
    """A long sweep is stored in blocks, `skip` bytes from the start of one to that of the next."""
    file.require(start, samples * sample_bytes)
    if not (block_bytes and skip):
        return [(start, samples)]
    if not 64 <= block_bytes <= skip:
        raise damaged(file.path, "a trace's blocks overlap")
    size = block_bytes // sample_bytes
    firsts = enumerate(range(0, samples, size))
    return [(start + number * skip, min(size, samples - first)) for number, first in firsts]


def _channel(own: list[_Stored], stimuli: Record | None, cells: int) -> Channel:
    def sent() -> Command:
        if stimuli is None:
            raise UnknownCurrentError("no trace holds it, and the file's stimuli cannot be read")
        if cells > 1:
            raise UnknownCurrentError("no trace holds it, and the file holds several voltages")
        traces: list[Trace | None] = []
        reason = UnknownCurrentError("the file does not hold the stimulus of its sweeps")
        for each in own:
            # A sweep keeps its number within the stimulus when others are deleted.
            stimulus, number = each.sweep.fields("ii", 40)
            try:
                if not 0 < stimulus <= len(stimuli.children):
                    raise reason
                traces.append(command(stimuli.children[stimulus - 1], number - 1, each.trace))
            except UnknownCurrentError as error:
                traces.append(None)
                reason = error
        if not any(traces):
            raise reason
        return "protocol", traces

    times_s = [each.sweep.fields("d", 48)[0] for each in own]
    return Channel(
        name=own[0].label,
        unit=own[0].unit,
        traces=[each.trace for each in own],
        command=sent,
        sweep_starts_s=[time_s - times_s[0] for time_s in times_s],
        sweep_ids=[each.sweep_id for each in own],
    )
