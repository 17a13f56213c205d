"""Finds slow and plateau action potentials, which stay up too long to stand clear as a peak.

A large step of current also takes Vm up and holds it there, but then lets it go at once: the fall
is steepest where it starts. An action potential peaks early, and falls gently before it falls fast.
"""

import numpy as np

from bioiface.base.arrays import Floats, Ints

_LOWEST_PEAK_MV, _HEIGHT_MV = 0.0, 35.0
_FLANK_S, _LONGEST_S = 0.1, 2.0
_LATEST_PEAK_SHARE = 0.6
_GENTLE_FALL_MV = 8.0
_FAST_RISE_S = 10e-3
# No cell's own currents take it lower. An injected wave does.
_LOWEST_TROUGH_MV = -105.0


def plateau_peaks(levels_mv: Floats, block_s: float, stays: list[tuple[int, int]]) -> Ints:
    """The peak of each stay at a high Vm that is an action potential. All count in blocks."""
    found = [_peak(levels_mv, block_s, start, stop) for start, stop in stays]
    return np.array([peak for peak in found if peak is not None], dtype=np.intp)


def _peak(levels_mv: Floats, block_s: float, start: int, stop: int) -> int | None:
    flank, lag = max(2, round(_FLANK_S / block_s)), max(1, round(1e-3 / block_s))
    if start == 0 or stop + lag >= len(levels_mv) or (stop - start) * block_s > _LONGEST_S:
        return None
    peak = start + int(levels_mv[start:stop].argmax())
    top_mv = levels_mv[peak]
    before, after = levels_mv[max(0, start - flank) : start], levels_mv[stop : stop + flank]
    if (
        top_mv < _LOWEST_PEAK_MV
        or top_mv - max(before.min(), after.min()) < _HEIGHT_MV
        or levels_mv[stop : stop + max(flank, 2 * (stop - start))].min() < _LOWEST_TROUGH_MV
        or peak - start > _LATEST_PEAK_SHARE * (stop - start)
    ):
        return None
    fallen_mv = top_mv - levels_mv[peak : stop + int(after.argmin()) + 1]
    # A slow fall is judged over a longer lag, at which it stands above the noise.
    early, late = (int((fallen_mv > share * _HEIGHT_MV).argmax()) for share in (0.4, 0.8))
    lag = min(max(lag, (late - early) // 3), len(fallen_mv) - 1)
    if fallen_mv[(fallen_mv[lag:] - fallen_mv[:-lag]).argmax()] < _GENTLE_FALL_MV:
        return None
    # The highest sample of a flat top is noise: the end of a fast upstroke is its time.
    arrival = start + int((levels_mv[start:stop] > top_mv - 1).argmax())
    is_flat = (arrival - start) * block_s < _FAST_RISE_S and stop - start > 20 * (arrival - start)
    return arrival if is_flat else peak
