"""The batch engine: each waveform is played to many cells at many scales, keeping no traces."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.cells.engines import kernels
from bioiface.cells.engines.lanes import LANES
from bioiface.cells.engines.scheme import (
    MAX_STEP_MS,
    Constants,
    columns_of,
    constants_for,
    grid_for,
    require_finite,
    stream_keys,
)


class Responses(NamedTuple):
    """Each array starts with the axes waveforms × cells × scales."""

    counts: Ints  # ... × windows
    spike_times_s: Floats  # ... × windows × spikes kept, from the trial's start; NaN past the last
    lowest_vm_mv: Floats  # up to the end of the last window


def simulate_batch(
    cells: Sequence[Any] | Mapping[str, Floats],
    scales_pa: ArrayLike,
    waveforms: Sequence[Floats] | Floats,
    rate_hz: float,
    *,
    windows: ArrayLike,
    seeds: ArrayLike,
    floor_pa: float | None = None,
    spikes_kept: int = 1,
    max_step_ms: float = MAX_STEP_MS,
) -> Responses:
    """Play max(scale × waveform, floor) to every cell at every scale, each from its rest_mv.

    cells: or their `scheme.columns_of`.
    scales_pa: one list, or cells × scales.
    waveforms: per unit scale. Each is followed by zeros for as long as its windows last.
        Nothing past the last window is simulated.
    windows: [start, stop) in samples from the trial's start; windows × 2, or one such table for
        each waveform.
    seeds: integers that broadcast to waveforms × cells × scales. A trial has the noise that its
        seed gives in the other engines, whatever else is in the batch and on any thread.
    """
    grid = grid_for(rate_hz, max_step_ms)
    constants = constants_for(cells if isinstance(cells, Mapping) else columns_of(cells), grid)
    scales = np.atleast_1d(np.asarray(scales_pa, dtype=float))
    shape = (len(waveforms), len(constants.rest_mv), scales.shape[-1])
    spans = np.atleast_2d(np.asarray(windows, dtype=float))
    spans = np.array(np.broadcast_to(spans, (shape[0], spans.shape[-2], 2)), order="C")
    require_finite(scales)
    if floor_pa is not None and floor_pa > 0:
        raise InputError(f"A floor of {floor_pa:g} pA would inject current in silence. Use <= 0.")
    floor_pa = -np.inf if floor_pa is None else float(floor_pa)

    trials = shape[1] * shape[2]
    scales = np.broadcast_to(scales, shape[1:])
    # One lane's spike slows its whole block, so trials that are driven alike share one.
    drive_mv = constants.mv_per_pa[:, None] * scales
    order = np.argsort(drive_mv / np.maximum(constants.threshold_mv[:, None], 1), axis=None)
    trial_at, lane_of = order[lay_out(trials)], np.argsort(order)
    blocks = len(trial_at)
    tables = tables_for(constants, trial_at // shape[2])
    lane_scales = scales.astype(np.float32).ravel()[trial_at][:, None]
    keys = stream_keys(np.broadcast_to(np.asarray(seeds, np.uint64), shape))
    keys = np.ascontiguousarray(keys.reshape(shape[0], trials)[:, trial_at])

    counts = np.zeros((shape[0], blocks, LANES, spans.shape[1]), np.int32)
    times = np.full((*counts.shape, spikes_kept), np.nan)
    lowest_mv = np.empty((shape[0], blocks, 1, LANES), np.float32)

    for wave, waveform in enumerate(waveforms):
        played = np.zeros(int(np.ceil(spans[wave].max())), np.float32)
        played[: len(waveform)] = waveform[: len(played)]
        require_finite(played)
        if grid.steps_per_sample > 1:
            played = np.repeat(played, grid.steps_per_sample)
        for block in range(blocks):
            at = wave, block
            inputs = tables[block], lane_scales[block], keys[at], played, floor_pa, grid
            kernels.spikes(*inputs, spans[wave], counts[at], times[at], lowest_mv[at])

    def by_trial(values: np.ndarray, *tail: int) -> np.ndarray:
        return values.reshape(shape[0], blocks * LANES, *tail)[:, lane_of].reshape(*shape, *tail)

    return Responses(
        by_trial(counts, spans.shape[1]),
        by_trial(times, spans.shape[1], spikes_kept) / rate_hz,
        by_trial(lowest_mv),
    )


def lay_out(count: int) -> Ints:
    """Which of `count` trials each lane holds, blocks × lanes. Spare lanes repeat the last."""
    return np.minimum(np.arange(-(-count // LANES) * LANES), count - 1).reshape(-1, LANES)


def tables_for(constants: Constants, cell_at: Ints) -> Floats:
    """Blocks × constants × lanes, as the kernels take them."""
    return np.ascontiguousarray(np.array(constants, np.float32)[:, cell_at].swapaxes(0, 1))
