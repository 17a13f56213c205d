"""The compiled loops: one step of the model, run for one cell's trace or for many cells' spikes."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from bioiface.cells.engines.lanes import (
    LANES,
    align_stack,
    any_above,
    bounded_exp,
    first_lane,
    if_positive,
    larger,
    load,
    multiply_add,
    positive_lanes,
    smaller,
    store,
)
from bioiface.cells.engines.scheme import (
    Constants,
    as_normal,
    normal,
    painted,
    random_bits,
    scramble,
)

for _shared in (scramble, random_bits, as_normal, normal, painted):
    register_jitable(forceinline=True)(_shared)

inlined = register_jitable(forceinline=True, error_model="numpy")
# Keeps decaying terms out of the subnormal range, where some processors are 100 times slower.
_TINY = 1e-20
_SOURCES = b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("[!.]*.py"))))


def compiled(function: Callable[..., Any]) -> Any:
    # numba's cache watches only a function's own file, so its name holds those of this folder.
    function.__qualname__ += f"_{hashlib.sha256(_SOURCES).hexdigest()[:8]}"
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, nogil=True, error_model="numpy")


class _State(NamedTuple):
    v: Any
    adaptation: Any
    fast: Any
    slow: Any
    follow: Any
    wait: Any  # Refractory steps left; under zero, the part of a step that is owed.


@inlined
def _advance(s: Any, c: Any, input_mv: Any, adaptive: bool, moving: bool, waiting: bool) -> Any:
    """One step with no reset, and the Vm past which it fires.

    Skipping terms that are zero changes no bit of the result.
    """
    v, adaptation, fast, slow, follow, wait = s
    theta = c.threshold_mv
    if moving:
        theta = theta + fast + slow + follow
        fast = multiply_add(c.fast_rate, _TINY - fast, fast)
        slow = multiply_add(c.slow_rate, _TINY - slow, slow)
        aim = c.coupling * larger(v - c.slack_mv, _TINY)
        follow = multiply_add(c.follow_rate, aim - follow, follow)
    drive = input_mv - v
    if adaptive:
        drive = multiply_add(c.slope_mv, bounded_exp((v - theta) * c.per_slope), drive - adaptation)
        aim = c.adaptation_gain * v
        adaptation = multiply_add(c.adaptation_rate, aim - adaptation, adaptation)
        theta = theta + c.upswing_mv
    rate = c.leak_rate
    if waiting:
        rate = rate * _free_share(wait)
        wait = larger(wait - 1.0, 0.0)
    v = multiply_add(rate, drive, v)
    return _State(v, adaptation, fast, slow, follow, wait), theta


@inlined
def _free_share(wait: Any) -> Any:
    return larger(1.0 - wait, 0.0)


@inlined
def _fire(s: Any, c: Any, before: Any, excess: Any) -> Any:
    """Reset where `excess` is positive, and say how much of the step followed the spike."""
    late = smaller(_free_share(before.wait) * excess / larger(s.v - before.v, 1e-12), 1.0)
    fired = _State(
        if_positive(excess, c.reset_mv, s.v),
        if_positive(excess, s.adaptation + c.adaptation_jump_mv, s.adaptation),
        if_positive(excess, s.fast + c.fast_jump_mv, s.fast),
        if_positive(excess, s.slow + c.slow_jump_mv, s.slow),
        s.follow,
        if_positive(excess, c.refractory_steps - late, s.wait),
    )
    return fired, late


@inlined
def next_noise(noise: Any, key: Any, draw: int, kept: float, new: float) -> Any:
    fresh = normal(key, np.uint64(draw))
    return kept * noise + new * fresh if draw else fresh


# Everything that one traced cell is and remembers, as one record: numba unpacks it fastest.
TRACED_CELL = np.dtype(
    [(name, "f8") for name in (*Constants._fields, *_State._fields)]
    + [(name, "f8") for name in ("noise", "noise_kept", "noise_new", "onset_mv")]
    + [(name, "i8") for name in ("steps_per_sample", "steps_per_noise", "step", "spike_age")]
    + [("key", "u8")]
)


@compiled
def trace(cells: Any, shape: Any, current_pa: Any, vm_mv: Any) -> None:
    """Advance `cells[0]` and fill `vm_mv`."""
    c = cells[0]
    s = _State(c.v, c.adaptation, c.fast, c.slow, c.follow, c.wait)
    due = -c.step % c.steps_per_noise
    for index in range(len(current_pa)):
        shown_mv = model_mv = s.v + c.rest_mv
        if c.spike_age < len(shape):
            shown_mv = painted(model_mv, c.onset_mv, shape[c.spike_age, 0], shape[c.spike_age, 1])
            c.spike_age += 1
        vm_mv[index] = shown_mv
        for _ in range(c.steps_per_sample):
            if due == 0:
                draw, due = c.step // c.steps_per_noise, c.steps_per_noise
                c.noise = next_noise(c.noise, c.key, draw, c.noise_kept, c.noise_new)
            before, input_mv = s, c.mv_per_pa * (current_pa[index] + c.noise_pa * c.noise)
            s, theta = _advance(s, c, input_mv, c.slope_mv > 0 or _adapts(c), True, True)
            if s.v > theta:
                s, _late = _fire(s, c, before, s.v - theta)
                c.spike_age, c.onset_mv = 0, model_mv
            c.step, due = c.step + 1, due - 1
    c.v, c.adaptation, c.fast, c.slow, c.follow, c.wait = s


@compiled
def digitise(vm_mv: Any, keys: Any, first: int, noise_mv: float, step_mv: float) -> bool:
    """Add an electrode's noise to samples from `first` on, and round. True if all are finite."""
    key, are_finite = scramble(keys[0]), True
    for index in range(len(vm_mv)):
        noisy_mv = vm_mv[index] + noise_mv * normal(key, np.uint64(first + index))
        vm_mv[index] = np.rint(noisy_mv / step_mv) * step_mv if step_mv > 1e-9 else noisy_mv
        are_finite &= np.isfinite(noisy_mv)
    return are_finite


@inlined
def _adapts(c: Any) -> bool:
    return c.adaptation_gain != 0 or c.adaptation_jump_mv != 0


@inlined
def _load_constants(t: Any) -> Constants:
    return Constants(
        load(t, 0), load(t, 1), load(t, 2), load(t, 3), load(t, 4),
        load(t, 5), load(t, 6), load(t, 7), load(t, 8), load(t, 9),
        load(t, 10), load(t, 11), load(t, 12), load(t, 13), load(t, 14),
        load(t, 15), load(t, 16), load(t, 17), load(t, 18), load(t, 19),
    )  # fmt: skip


@compiled
def spikes(
    table: Any,
    scales_pa: Any,
    keys: Any,
    waveform: Any,
    floor_pa: float,
    grid: Any,
    windows: Any,
    counts: Any,
    times: Any,
    lowest_mv: Any,
) -> None:
    """Play a waveform, one value a step, to LANES trials. `table` has a row for each constant.

    For each lane and window of samples, it counts the spikes and keeps the first few times.
    """
    align_stack()
    c = _load_constants(table)
    stimulus, outputs = (scales_pa, keys, waveform, floor_pa), (windows, counts, times, lowest_mv)
    # Each call is compiled apart, so that a simpler cell keeps all of its state in registers.
    if _any(c.fast_jump_mv) or _any(c.slow_jump_mv) or _any(c.coupling):
        _play(table, stimulus, grid, outputs, True, True)
    elif _any(c.slope_mv) or _any(c.adaptation_gain) or _any(c.adaptation_jump_mv):
        _play(table, stimulus, grid, outputs, True, False)
    else:
        _play(table, stimulus, grid, outputs, False, False)


@inlined
def _play(table: Any, stimulus: Any, grid: Any, outputs: Any, adaptive: bool, moving: bool) -> None:
    scales_pa, keys, waveform, floor_pa = stimulus
    c = _load_constants(table)
    scale_mv, floor_mv = c.mv_per_pa * load(scales_pa, 0), c.mv_per_pa * floor_pa
    scratch, bits = np.zeros((2, LANES), np.float32), np.zeros(LANES, np.uint64)
    noise_mv = lowest = zero = load(scratch, 0)
    s, noisy, waiting = _State(zero, zero, zero, zero, zero, zero), _any(c.noise_pa), False
    plain = not noisy and floor_pa == -np.inf
    for draw in range(-(-len(waveform) // grid.steps_per_noise)):
        if noisy:
            # `next_noise` in two short loops, of which AVX2 overlaps more lanes than of one.
            for lane in range(LANES):
                bits[lane] = random_bits(keys[lane], np.uint64(draw))
            kept, new = (grid.noise_kept, grid.noise_new) if draw else (0.0, 1.0)
            for lane in range(LANES):
                scratch[0, lane] = kept * scratch[0, lane] + new * as_normal(bits[lane])
            noise_mv = c.mv_per_pa * c.noise_pa * load(scratch, 0)
        least_mv, waiting = floor_mv + noise_mv, waiting and _any(s.wait)
        step = draw * grid.steps_per_noise
        stop = min(step + grid.steps_per_noise, len(waveform))
        while step < stop:
            span = (waveform, scale_mv, noise_mv, least_mv), step, stop
            # Three loops, each compiled without the terms that are zero in it.
            if waiting:
                found = _until_spike(s, c, lowest, span, adaptive, moving, True, False)
            elif plain:
                found = _until_spike(s, c, lowest, span, adaptive, moving, False, True)
            else:
                found = _until_spike(s, c, lowest, span, adaptive, moving, False, False)
            before, s, theta, lowest, step = found
            if any_above(s.v, theta):
                fired = positive_lanes(s.v - theta)
                s, late = _fire(s, c, before, s.v - theta)
                store(scratch, 1, late)
                waiting = True
                _count(fired, scratch, step, grid, outputs)
            lowest = smaller(lowest, s.v)
    store(outputs[3], 0, lowest + c.rest_mv)


@inlined
def _until_spike(
    s: Any, c: Any, lowest: Any, span: Any, adaptive: bool, moving: bool, waiting: bool, plain: bool
) -> Any:
    """Step until a lane fires, or to the span's end. `plain` is with no noise and no floor."""
    stimulus, step, stop = span
    # A LIF's step costs less than looking for a spike and saving its state, so three share that.
    while not (adaptive or waiting) and step + 3 < stop:
        first = _advance(s, c, _input_mv(stimulus, step, plain), False, False, False)[0]
        second = _advance(first, c, _input_mv(stimulus, step + 1, plain), False, False, False)[0]
        third = _advance(second, c, _input_mv(stimulus, step + 2, plain), False, False, False)[0]
        if any_above(larger(larger(first.v, second.v), third.v), c.threshold_mv):
            break
        lowest = smaller(lowest, smaller(smaller(first.v, second.v), third.v))
        s, step = third, step + 3
    while True:
        after, theta = _advance(s, c, _input_mv(stimulus, step, plain), adaptive, moving, waiting)
        step += 1
        if any_above(after.v, theta) or step == stop:
            return s, after, theta, lowest, step
        s, lowest = after, smaller(lowest, after.v)


@inlined
def _input_mv(stimulus: Any, step: int, plain: bool) -> Any:
    waveform, scale_mv, noise_mv, least_mv = stimulus
    sent = waveform[np.uint64(step)]
    return scale_mv * sent if plain else larger(multiply_add(scale_mv, sent, noise_mv), least_mv)


@inlined
def _count(fired: Any, scratch: Any, steps: int, grid: Any, outputs: Any) -> None:
    windows, counts, times, _ = outputs
    while fired:
        lane = first_lane(fired)
        fired &= fired - np.uint64(1)
        at = (float(steps) - scratch[1, lane]) / grid.steps_per_sample
        for window in range(len(windows)):
            if windows[window, 0] <= at < windows[window, 1]:
                if counts[lane, window] < times.shape[2]:
                    times[lane, window, counts[lane, window]] = at
                counts[lane, window] += 1


@compiled
def vm_errors(table: Any, current_pa: Any, vm_mv: Any, spiked: Any, errors_mv: Any) -> None:
    """Add up |model - vm_mv| where that is not NaN, with spikes forced at the recorded steps."""
    align_stack()
    c = _load_constants(table)
    total = zero = c.rest_mv * 0.0
    s = _State(zero, zero, zero, zero, zero, zero)
    for step in range(len(current_pa)):
        if not np.isnan(vm_mv[step]):
            error = s.v + c.rest_mv - vm_mv[step]
            total = total + larger(error, zero - error)
        s, _theta = _advance(s, c, c.mv_per_pa * current_pa[step], True, True, True)
        # With no reset to end it, an upswing would run away.
        v = smaller(s.v, c.threshold_mv + s.fast + s.slow + s.follow + c.slope_mv)
        s = _State(v, s.adaptation, s.fast, s.slow, s.follow, s.wait)
        if spiked[step]:
            s, _late = _fire(s, c, s, zero + _TINY)
    store(errors_mv, 0, load(errors_mv, 0) + total)


@inlined
def _any(values: Any) -> bool:
    return positive_lanes(values * values) != 0
