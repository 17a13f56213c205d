"""The batch engine: each waveform is played to many cells at many scales, keeping no traces."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.cells.engines import kernels
from bioiface.cells.engines.lanes import LANES
from bioiface.cells.engines.noise import stream_keys
from bioiface.cells.engines.scheme import (
    MAX_STEP_MS,
    Constants,
    columns_of,
    constants_for,
    grid_for,
    require_finite,
)
from bioiface.cells.parameters import Cell


class Responses(NamedTuple):
    """Each array starts with the axes waveforms × cells × scales."""

    counts: Ints  # ... × windows
    spike_times_s: Floats  # ... × windows × spikes kept, from the trial's start; NaN past the last
    lowest_vm_mv: Floats  # up to the end of the last window

    @property
    def first_spike_s(self) -> Floats:
        return self.spike_times_s[..., 0]


def simulate_batch(
    cells: Sequence[Cell] | Mapping[str, Floats],
    scales_pa: ArrayLike,
    waveforms: Sequence[Floats] | Floats,
    rate_hz: float,
    *,
    windows: ArrayLike,
    seeds: ArrayLike,
    floor_pa: float | None = None,
    silence_before: int = 0,
    spikes_kept: int = 1,
    threads: int = 1,
    max_step_ms: float = MAX_STEP_MS,
) -> Responses:
    """Play max(scale × waveform, floor) to every cell at every scale, each from its rest_mv.

    cells: or their `scheme.columns_of`.
    scales_pa: one list, or cells × scales.
    waveforms: per unit scale. Each follows `silence_before` samples of zero, and is followed by
        zeros for as long as its windows last. Nothing past the last window is simulated.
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
    trial_at = lay_out(trials)
    blocks = len(trial_at)
    tables = tables_for(constants, trial_at // shape[2])
    lane_scales = np.broadcast_to(scales, shape[1:]).astype(np.float32).ravel()[trial_at][:, None]
    keys = stream_keys(np.broadcast_to(np.asarray(seeds, np.uint64), shape))
    keys = np.ascontiguousarray(keys.reshape(shape[0], trials)[:, trial_at])

    counts = np.zeros((shape[0], blocks, LANES, spans.shape[1]), np.int32)
    times = np.full((*counts.shape, spikes_kept), np.nan)
    lowest_mv = np.empty((shape[0], blocks, 1, LANES), np.float32)

    def play(task: tuple[int, int]) -> None:
        wave, first_block = task
        played = _padded(waveforms[wave], silence_before, int(np.ceil(spans[wave].max())))
        if grid.steps_per_sample > 1:
            played = np.repeat(played, grid.steps_per_sample)
        for block in range(first_block, min(first_block + blocks_per_task, blocks)):
            at = wave, block
            inputs = tables[block], lane_scales[block], keys[at], played, floor_pa, grid
            kernels.spikes(*inputs, spans[wave], counts[at], times[at], lowest_mv[at])

    # Short tasks keep the threads evenly loaded, and let Ctrl-C through.
    blocks_per_task = min(max(shape[0] * blocks // (4 * threads), 1), 16)
    tasks = [(w, b) for w in range(shape[0]) for b in range(0, blocks, blocks_per_task)]
    if threads == 1:
        for task in tasks:
            play(task)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(play, tasks))

    def by_trial(values: np.ndarray, *tail: int) -> np.ndarray:
        return values.reshape(shape[0], blocks * LANES, *tail)[:, :trials].reshape(*shape, *tail)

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


def _padded(waveform: Floats, silence_before: int, samples: int) -> Floats:
    played = np.zeros(samples, np.float32)
    part = waveform[: max(samples - silence_before, 0)]
    played[silence_before : silence_before + len(part)] = part
    require_finite(played)
    return played
