"""Many trials at once as one brian2 group: the simulated rig's cell, and the engines' reference."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError, RunError
from bioiface.cells.engines.brian_setup import fastest_target, load_brian2, our_preferences
from bioiface.cells.engines.kernels import digitise
from bioiface.cells.engines.scheme import (
    Constants,
    Grid,
    columns_of,
    constants_for,
    grid_for,
    normal,
    painted,
    require_finite,
    spike_shape,
    stream_keys,
)

MAX_STEPS_PER_GROUP = 16_000_000
MAX_STEPS_PER_TRIAL = 100_000_000

# One block of code does the whole step, since brian2 compiles each block for several seconds and
# its own thresholder would round spike times to the step. Each trial reads its current from a
# tape, and writes over it the new potential or, at a spike, a mark that holds the spike's time.
_SPIKE_MARK = 2.0**20
_STATE = ("v", "adaptation", "fast", "slow", "follow", "wait")
_STEP = f"""
theta = threshold_mv + fast + slow + follow
upswing = slope_mv * exp(clip((v - theta) * per_slope, -60, 60))
free = clip(1 - wait, 0, 2)
rise = free * leak_rate * (mv_per_pa * tape_in - v + upswing - adaptation)
excess = v + rise - theta - upswing_mv
fired = int(excess > 0)
late = clip(free * excess / clip(rise, 1e-12, inf), 0, 1)
adaptation += adaptation_rate * (adaptation_gain * v - adaptation) + fired * adaptation_jump_mv
fast += fired * fast_jump_mv - fast_rate * fast
slow += fired * slow_jump_mv - slow_rate * slow
follow += follow_rate * (coupling * clip(v - slack_mv, 0, inf) - follow)
wait = (1 - fired) * clip(wait - 1, 0, inf) + fired * (refractory_steps - late)
v = (1 - fired) * (v + rise) + fired * reset_mv
cursor = cursor + N
tape_out = (1 - fired) * v + fired * ({_SPIKE_MARK} + late)
"""


class _Trial(NamedTuple):
    model_mv: Floats
    spike_samples: Ints
    spike_times_s: Floats
    key: Ints


def simulate(
    cells: Sequence[Any],
    currents_pa: Floats,
    rate_hz: float,
    seeds: Sequence[int],
    noise_mv: float = 0.0,
    step_mv: float = 0.0,
) -> Floats:
    """Vm in mV as an electrode records it, trials × samples. Each trial starts at rest_mv.

    Sample k is taken before current sample k acts. A trial depends only on its own cell,
    current and seed.
    """
    vm_mv = np.empty(np.shape(currents_pa))
    for row, trial in zip(vm_mv, _trials(cells, currents_pa, rate_hz, seeds), strict=True):
        row[:], spikes = trial.model_mv, trial.spike_samples
        ends = np.r_[spikes, len(row)][1:]
        for age, pulls in enumerate(spike_shape(rate_hz)):
            at = spikes[spikes + age < ends] + age
            row[at] = painted(trial.model_mv[at], trial.model_mv[at - age - 1], *pulls)
        digitise(row, trial.key, 0, noise_mv, step_mv)
    return vm_mv


def spike_times(
    cells: Sequence[Any], currents_pa: Floats, rate_hz: float, seeds: Sequence[int]
) -> list[Floats]:
    """The model's own spike times in each trial, in seconds and not rounded to the step."""
    return [trial.spike_times_s for trial in _trials(cells, currents_pa, rate_hz, seeds)]


def _trials(
    cells: Sequence[Any], currents_pa: Floats, rate_hz: float, seeds: Sequence[int]
) -> Iterator[_Trial]:
    currents_pa, grid = np.asarray(currents_pa), grid_for(rate_hz)
    if currents_pa.ndim != 2 or not len(cells) == len(seeds) == len(currents_pa):
        raise InputError("Give one cell, one seed and one row of current for each trial.")
    steps = currents_pa.shape[1] * grid.steps_per_sample
    if steps > MAX_STEPS_PER_TRIAL:
        raise InputError(
            f"A trial of {steps * grid.step_ms / 1000:,.0f} s is too long to simulate. "
            f"Keep it under {MAX_STEPS_PER_TRIAL * grid.step_ms / 1000:,.0f} s."
        )
    require_finite(currents_pa)
    size = max(MAX_STEPS_PER_GROUP // max(steps, 1), 1)
    for start in range(0, len(cells), size):
        group = slice(start, start + size)
        constants = constants_for(columns_of(cells[group]), grid)
        keys = stream_keys(seeds[group])
        tape = _input_tape(currents_pa[group], constants.noise_pa, keys, grid)
        with our_preferences():
            _run(constants, tape, grid, fastest_target(_trial_run))
        for index in range(len(keys)):
            rest_mv, reset_mv = constants.rest_mv[index], constants.reset_mv[index]
            track = tape[:, index].copy()
            spikes = np.flatnonzero(track >= _SPIKE_MARK)
            times_s = (spikes - (track[spikes] - _SPIKE_MARK)) * grid.step_ms / 1000
            track[spikes] = reset_mv
            model_mv = track[: -1 : grid.steps_per_sample] + rest_mv
            samples = -(-spikes // grid.steps_per_sample)
            yield _Trial(model_mv, samples, times_s, keys[index : index + 1])


def _input_tape(currents_pa: Floats, noise_pa: Floats, keys: Ints, grid: Grid) -> Floats:
    """A row of zeros, then a row for each step: every trial's current with its noise."""
    trials, samples = currents_pa.shape
    tape = np.zeros((1 + samples * grid.steps_per_sample, trials))
    tape[1:].reshape(samples, grid.steps_per_sample, trials)[:] = currents_pa.T[:, None]
    if noise_pa.any():
        starts = range(1, len(tape), grid.steps_per_noise)
        draws = normal(keys, np.arange(len(starts), dtype=np.uint64)[:, None])
        for index, start in enumerate(starts):
            if index:
                draws[index] = grid.noise_kept * draws[index - 1] + grid.noise_new * draws[index]
            tape[start : start + grid.steps_per_noise] += noise_pa * draws[index]
    return tape


def _run(constants: Constants, tape: Floats, grid: Grid, target: Any) -> None:
    """Play the tape, writing over each step's current the potential that it leads to."""
    brian2 = load_brian2()
    steps, trials = tape[1:].shape
    model = [f"{name} : 1" for name in _STATE]
    model += [f"{name} : 1 (constant)" for name in Constants._fields]
    # The group's name is part of the generated code, and so of its name in the cache.
    group = brian2.NeuronGroup(
        trials, "\n".join([*model, "cursor : integer"]), dt=grid.step_ms * brian2.ms, name="cells"
    )
    group.set_states(constants._asdict() | {"cursor": np.arange(trials)}, units=False)
    step = group.run_regularly(_STEP, name="step", codeobj_class=target)
    group.state_updater.active = False
    group.variables["cursor"].unique = True  # Or the numpy target goes statement by statement.
    # Unlike a TimedArray, a plain array leaves its shape out of the code. brian2 reads at the old
    # cursor and writes at the new one, so these two views meet at the same place.
    for name, view in (("tape_in", tape[1:].ravel()), ("tape_out", tape.ravel())):
        group.variables.add_array(name, size=view.size, dtype=np.float64, index="cursor")
        brian2.get_device().arrays[group.variables[name]] = view
    brian2.Network(group, step).run(steps * group.dt, namespace={})
    if group.cursor[0] != steps * trials:
        raise RunError("brian2 stopped before the trials ended, so none was kept. Run them again.")


def _trial_run(target: Any) -> None:
    _run(
        Constants(*np.zeros((len(Constants._fields), 1))),
        np.zeros((2, 1)),
        grid_for(10_000),
        target,
    )
