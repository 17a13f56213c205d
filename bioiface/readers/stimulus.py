"""Opens a file of any format as a current to play."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import require_file
from bioiface.base.inputs import checked
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, Trace, UnknownCurrentError, listed_channels, parsing
from bioiface.readers.reader import open_raw
from bioiface.readers.units import pa_per

MAX_SAMPLES, MAX_SWEEPS = 24_000_000, 10_000
# With no unit, a smaller peak may be in nA or in amperes.
_SMALLEST_UNNAMED_PA = 10.0
# Outside these, a unit is wrong by a factor of a thousand or more.
_SMALLEST_PA, _LARGEST_PA = 1e-3, 1e6


@checked
def read_stimulus(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    channel: int | None = None,
) -> tuple[Floats, float]:
    """The current in a stimulus file, a recording or a .npy file.

    Parameters
    ----------
    path : str or Path
    rate_hz : float, optional
        For a file that does not say.
    unit : "pA", "nA" or "A", optional
        Stands in for the file's own. Numbers with no unit are pA, unless they are under 10.
    channel : int, optional
        Counted from 0, where several could be the current.

    Returns
    -------
    currents_pa : array
        Sweeps × samples. A sweep that is shorter than the rest ends in zeros.
    rate_hz : float

    Examples
    --------
    >>> currents_pa, rate_hz = bioiface.read_stimulus("chirp.atf")  # doctest: +SKIP
    """
    path = Path(path)
    if unit is not None and not pa_per(unit):
        raise InputError(f'unit = {unit!r} is no current. Give "pA", "nA" or "A".')
    traces, own_unit = _current(path, _channels(path, rate_hz), channel)
    named = unit or own_unit.strip().strip("?")
    if named and not pa_per(named):
        raise InputError(
            f"{path}: its values are in {named[:20]}, which is no current. If they are one, say "
            'which with unit = "pA", "nA" or "A".'
        )
    values = _as_rows(path, traces, rate_hz)
    peak, factor = float(np.abs(values).max()), pa_per(named) or 1.0
    if not named and 0 < peak < _SMALLEST_UNNAMED_PA:
        raise InputError(
            f"{path}: gives no unit, and its peak of {peak:.3g} may be in nA or in amperes. Say "
            'which with unit = "pA", "nA" or "A".'
        )
    if peak and not _SMALLEST_PA <= peak * factor < _LARGEST_PA:
        raise InputError(
            f"{path}: read in {named or 'pA'}, its peak is {peak * factor:.3g} pA, so the unit is "
            'wrong. Give the true one with unit = "pA", "nA" or "A".'
        )
    return values * factor, float(traces[0].rate_hz)


def _channels(path: Path, rate_hz: float | None) -> Sequence[Channel]:
    if path.suffix.lower() != ".npy":
        try:
            return open_raw(path, ReadOptions(rate_hz=rate_hz)).channels
        except InputError as error:
            raise InputError(str(error).replace("--rate-hz", "rate_hz")) from None
    require_file(path, 16 * MAX_SAMPLES)
    if rate_hz is None:
        raise InputError(f"{path}: a .npy file does not say its sampling rate. Give rate_hz.")
    with parsing(path, "read as an array"):
        # Mapped, so that a header cannot claim more memory than the file holds.
        values = np.lib.format.open_memmap(path, mode="r")
    rows = np.atleast_2d(values.squeeze())
    if (
        values.dtype.kind not in "fiu"
        or rows.ndim != 2
        or len(rows) > min(rows.shape[1], MAX_SWEEPS)
    ):
        raise InputError(
            f"{path}: holds {values.dtype} in the shape {values.shape}. Save real numbers: one "
            "row of samples, or a row for each sweep."
        )
    if len(rows) > 1 and _is_clock(rows[0], rate_hz):
        raise InputError(
            f"{path}: its first row is time, by its steps, and would be played. Save the array "
            "without it. If it is a ramp, start it with a few zeros."
        )
    return [Channel("", "", [Trace.of(row, rate_hz) for row in rows])]


def _is_clock(row: Floats, rate_hz: float) -> bool:
    """Whether it rises by a sample's length each sample, in s or in ms."""
    steps = np.diff(row[:100].astype(float)) * rate_hz
    return len(steps) > 2 and any(np.allclose(steps, unit, rtol=1e-2) for unit in (1, 1000))


def _current(
    path: Path, channels: Sequence[Channel], index: int | None
) -> tuple[Sequence[Trace], str]:
    """The chosen channel, the one that is a current, a recording's command, or the only one."""
    if not channels:
        raise InputError(
            f"{path}: its only column rises like time. If it is the current, head it I (pA)."
        )
    listed = listed_channels(channels)
    if index is not None:
        if index not in range(len(channels)):
            raise InputError(f"{path}: there is no channel {index}. It has {listed}.")
        return channels[index].traces, channels[index].unit
    currents = [c for c in channels if pa_per(c.unit) and not c.from_voltage_clamp]
    if len(currents) == 1:
        return currents[0].traces, currents[0].unit
    for candidate in () if currents else channels:
        try:
            if (command := candidate.command()) and all(command[1]):
                return [trace for trace in command[1] if trace], "pA"
        except UnknownCurrentError as error:
            raise InputError(f"{path}: its current is unknown: {error}.") from None
    if len(channels) != 1:
        raise InputError(f"{path}: say which is the current with channel = N. It has {listed}.")
    return channels[0].traces, channels[0].unit


def _as_rows(path: Path, traces: Sequence[Trace], rate_hz: float | None) -> Floats:
    if not (samples := max((trace.samples for trace in traces), default=0)):
        raise InputError(f"{path}: holds no samples. Check that it is the stimulus.")
    if samples * len(traces) > MAX_SAMPLES or len(traces) > MAX_SWEEPS:
        raise InputError(
            f"{path}: {len(traces):,} sweeps of {samples:,} samples are past the limit of "
            f"{MAX_SAMPLES:,} samples in {MAX_SWEEPS:,} sweeps. Split the file."
        )
    own_hz = traces[0].rate_hz
    if any(trace.rate_hz != own_hz for trace in traces):
        raise InputError(f"{path}: its sweeps differ in sampling rate. Save each rate apart.")
    if rate_hz and not math.isclose(rate_hz, own_hz, rel_tol=1e-4):
        raise InputError(f"{path}: is sampled at {own_hz:g} Hz, not {rate_hz:g}. Remove rate_hz.")
    values = np.zeros((len(traces), samples))
    for number, (row, trace) in enumerate(zip(values, traces, strict=True), start=1):
        row[: trace.samples] = trace.read(0, trace.samples)
        if not (is_finite := np.isfinite(row)).all():
            raise InputError(
                f"{path}: sweep {number} holds NaN or infinity, first at "
                f"{is_finite.argmin() / own_hz:g} s. Give a finite current for every sample."
            )
    return values
