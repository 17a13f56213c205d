"""The ring network dx/dt = (iω I + K) x, solved exactly in its Fourier modes."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError

MAX_NODES = 20_000
# A target counts as reached within this relative error, which is a similarity over 0.99.
REACH_TOLERANCE = 0.1
_MAX_VALUES = 200_000_000
# Small enough for a block of states to stay in the processor's cache.
_BLOCK_VALUES = 1 << 16


@dataclass(frozen=True)
class Network:
    """`nodes` on a ring, coupled by K = ε e^(−iφ) A, with weights that fall as distance^(−α)."""

    nodes: int = 321
    epsilon: float = 45.0
    phi: float = 1.55
    frequency_hz: float = 10.0
    alpha: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.nodes, numbers.Integral) or not 2 <= self.nodes <= MAX_NODES:
            raise InputError(f"nodes = {self.nodes!r}: give a whole number from 2 to {MAX_NODES}.")
        for name in ("epsilon", "phi", "frequency_hz", "alpha"):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise InputError(f"{name} = {value!r}: give a finite number.")

    @cached_property
    def eigenvalues(self) -> Complexes:
        """Of iω I + K, per second, in FFT order. The real part is each mode's growth rate."""
        weights = np.append(0.0, self._distances[1:].astype(float) ** -self.alpha)
        spectrum = fft.fft(weights / weights.sum()).real[self._distances]
        return 2j * np.pi * self.frequency_hz + self.epsilon * np.exp(-1j * self.phi) * spectrum

    def to_modes(self, states: Complexes, overwrite: bool = False) -> Complexes:
        """Each mode's share of states, in the order of `eigenvalues`, along the last axis."""
        return fft.fft(states, overwrite_x=overwrite)

    def from_modes(self, modes: Complexes) -> Complexes:
        """The inverse of `to_modes`. It may overwrite `modes`."""
        return fft.ifft(modes, overwrite_x=True)

    def evolve(self, state: ArrayLike, times_s: ArrayLike) -> Complexes:
        """The states, times × nodes, that `state` becomes after each time, negative ones too."""
        times = np.asarray(times_s, dtype=float)
        if not np.isfinite(times).all():
            raise InputError("times_s holds NaN or infinity. Give finite times.")
        if times.size * self.nodes > _MAX_VALUES:
            raise InputError(
                f"{times.size:,} times of {self.nodes} nodes are past the limit of "
                f"{_MAX_VALUES:,} values. Ask for them in parts."
            )
        return self._states(self._growth(times), self._modes_of(state))

    def trajectory(
        self, state: ArrayLike, first_s: float, rate_hz: float, samples: int
    ) -> Iterator[Complexes]:
        """`evolve` at evenly spaced times, in blocks that share one table of exponentials."""
        modes = self._modes_of(state)
        block = max(1, _BLOCK_VALUES // self.nodes)
        within_block = self._growth(np.arange(min(block, samples)) / rate_hz)
        for start in range(0, samples, block):
            at_start = self._growth(np.asarray(first_s + start / rate_hz)) * modes
            yield self._states(within_block[: samples - start], at_start)

    def state_before(self, target: ArrayLike, delay_s: float) -> Complexes:
        """The state that becomes `target` after `delay_s`. Refuses a target out of reach."""
        self._modes_of(target)
        if not math.isfinite(delay_s):
            raise InputError(f"delay_s = {delay_s}: give a finite time.")
        try:
            state = self.evolve(target, -delay_s)
            with np.errstate(over="ignore"):
                error = np.linalg.norm(self.evolve(state, delay_s) - np.asarray(target))
        except InputError:
            raise self._out_of_reach(delay_s) from None
        if not error <= REACH_TOLERANCE * np.linalg.norm(np.asarray(target)):
            raise self._out_of_reach(delay_s)
        return state

    def _out_of_reach(self, delay_s: float) -> InputError:
        decades_per_s = float(np.ptp(self.eigenvalues.real)) / math.log(10)
        digits = np.finfo(float).precision
        return InputError(
            f"the target cannot be reached after {delay_s:g} s with phi = {self.phi:g} and "
            f"epsilon = {self.epsilon:g}: the network's modes grow apart by a factor of "
            f"1e{decades_per_s * abs(delay_s):.0f}, past the {digits} digits of double precision. "
            "Bring phi closer to pi/2 (1.57), lower epsilon, or use a shorter delay."
        )

    @cached_property
    def _distances(self) -> np.ndarray:
        steps = np.arange(self.nodes)
        return np.minimum(steps, self.nodes - steps)

    def _growth(self, times_s: Floats) -> Complexes:
        # Modes k and N − k share an eigenvalue, which halves the exponentials.
        distinct = self.eigenvalues[: self.nodes // 2 + 1]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(np.multiply.outer(times_s, distinct)).take(self._distances, axis=-1)

    def _modes_of(self, state: ArrayLike) -> Complexes:
        values = np.asarray(state, dtype=complex)
        if values.shape != (self.nodes,):
            raise InputError(
                f"a state of shape {values.shape}: give {self.nodes} values, one a node."
            )
        if not np.isfinite(values).all():
            raise InputError("the state holds NaN or infinity. Give finite values.")
        return self.to_modes(values)

    def _states(self, growth: Complexes, modes: Complexes) -> Complexes:
        with np.errstate(over="ignore", invalid="ignore"):
            states = self.from_modes(growth * modes)
        # Every mode reaches every node, so one node shows an overflow.
        if not np.isfinite(states[..., 0]).all():
            raise InputError(
                "the network's amplitudes grow past what double precision holds. "
                "Use shorter times, or bring phi closer to pi/2 (1.57)."
            )
        return states
