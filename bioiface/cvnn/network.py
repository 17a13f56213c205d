"""The network dx/dt = (iω + K) x, solved exactly in its modes."""

import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.cvnn import topologies
from bioiface.cvnn.chebyshev import interpolation, knots
from bioiface.cvnn.eigenmodes import Eigenmodes, checked_matrix, is_undirected, require_few_enough

MAX_NODES = 20_000
_LEAST_ALPHA = -40  # much lower, and the far weights of a large ring overflow
# A target counts as reached within this relative error, which is a similarity over 0.99.
REACH_TOLERANCE = 0.1
_MAX_VALUES = 200_000_000
# Small enough for a block of states to stay in the processor's cache.
_BLOCK_VALUES = 1 << 16
_MATRIX_BLOCK = 512


@checked
@dataclass(frozen=True, eq=False)
class Network:
    """Complex-valued nodes, coupled by K = ε e^(−iφ) A.

    Parameters
    ----------
    nodes, alpha
        Of the ring, whose weights fall as distance^(−α). A `matrix` takes their place.
    epsilon, phi
        The strength of the coupling per second, and its phase lag in radians.
    frequency_hz : float or sequence
        One for all nodes, or one a node.
    matrix : array_like, optional
        A, used as given: row i holds the weights of what node i receives.

    Examples
    --------
    >>> pair = bioiface.Network(matrix=[[0, 1], [1, 0]], frequency_hz=[9.0, 11.0])
    >>> pair.evolve([1, 1j], [0.0, 0.5]).shape
    (2, 2)
    """

    nodes: int = 321
    epsilon: float = 45.0
    phi: float = 1.55
    frequency_hz: float | Sequence[float] = 10.0
    alpha: float = 1.0
    matrix: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.matrix is not None:
            object.__setattr__(self, "matrix", checked_matrix(self.matrix))
            if self.nodes not in (Network.nodes, len(self.matrix)):
                raise InputError(
                    f"nodes = {self.nodes}, but the matrix has {len(self.matrix)} rows. "
                    "Remove nodes."
                )
            object.__setattr__(self, "nodes", len(self.matrix))
        if not isinstance(self.nodes, numbers.Integral) or not 2 <= self.nodes <= MAX_NODES:
            raise InputError(f"nodes = {self.nodes!r}: give a whole number from 2 to {MAX_NODES}.")
        given = [(name, getattr(self, name)) for name in ("epsilon", "phi", "alpha")]
        frequencies_hz: Any = self.frequency_hz
        if np.iterable(frequencies_hz) and not isinstance(frequencies_hz, str):
            object.__setattr__(self, "frequency_hz", frequencies_hz := tuple(frequencies_hz))
            if len(frequencies_hz) != self.nodes:
                raise InputError(
                    f"frequency_hz lists {len(frequencies_hz)} values for {self.nodes} nodes. "
                    "Give one for each node, or one number for all, or change nodes."
                )
        else:
            frequencies_hz = [frequencies_hz]
        for name, value in given + [("frequency_hz", each) for each in frequencies_hz]:
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise InputError(f"{name} = {value!r}: give a finite number.")
        if self.alpha < _LEAST_ALPHA:
            raise InputError(f"alpha = {self.alpha:g}: give {_LEAST_ALPHA} or more, usually 1.")
        # At once, so that a matrix that cannot be solved is refused where it is given.
        self._eigenmodes  # noqa: B018

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return NotImplemented
        return self._numbers == other._numbers and np.array_equal(self.matrix, other.matrix)

    def __hash__(self) -> int:
        return hash(self._numbers)

    @property
    def _numbers(self) -> tuple[object, ...]:
        return self.nodes, self.epsilon, self.phi, self.frequency_hz, self.alpha

    @cached_property
    def _eigenmodes(self) -> Eigenmodes | None:
        """None for a ring with one frequency, whose modes are those of the FFT."""
        if self.matrix is None and not isinstance(self.frequency_hz, tuple):
            return None
        require_few_enough(self.nodes)
        matrix = topologies.ring(self.nodes, self.alpha) if self.matrix is None else self.matrix
        frequency_hz = np.full(self.nodes, self.frequency_hz, dtype=float)
        return Eigenmodes(matrix, self.epsilon * np.exp(-1j * self.phi), frequency_hz)

    @cached_property
    def eigenvalues(self) -> Complexes:
        """Of iω + K, per second; a ring's in FFT order. A real part is a mode's growth rate."""
        if self._eigenmodes:
            return self._eigenmodes.eigenvalues
        weights = np.append(0.0, self._distances[1:].astype(float) ** -self.alpha)
        spectrum = fft.fft(weights / weights.sum()).real[self._distances]
        turning = 2j * np.pi * np.asarray(self.frequency_hz)
        return turning + self.epsilon * np.exp(-1j * self.phi) * spectrum

    def to_modes(self, states: Complexes, slopes: bool = False) -> Complexes:
        """Each mode's share of states, in the order of `eigenvalues`, along the last axis.

        With `slopes`, this and `from_modes` carry a gradient, which goes by the adjoint of the
        other. It may then be overwritten. The FFT is its own adjoint's inverse, but for a factor.
        """
        if self._eigenmodes:
            return self._eigenmodes.apply("to", states, slopes)
        return fft.fft(states, overwrite_x=slopes)

    def from_modes(self, modes: Complexes, slopes: bool = False) -> Complexes:
        """The inverse of `to_modes`. It may overwrite `modes`."""
        if self._eigenmodes:
            return self._eigenmodes.apply("from", modes, slopes)
        return fft.ifft(modes, overwrite_x=True)

    @checked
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
        """`evolve` at evenly spaced times, a block at a time."""
        starts = range(0, samples, self.block)
        starts_s = [first_s + start / rate_hz for start in starts]
        blocks = self.in_blocks(state, starts_s, np.arange(min(self.block, samples)) / rate_hz)
        for start, states in zip(starts, blocks, strict=True):
            yield states[: samples - start]

    @property
    def block(self) -> int:
        """How many states are best worked on at once."""
        return _MATRIX_BLOCK if self._eigenmodes else max(1, _BLOCK_VALUES // self.nodes)

    def in_blocks(
        self, state: ArrayLike, starts_s: Iterable[float], offsets_s: Floats
    ) -> Iterator[Complexes]:
        """`evolve` at the same offsets from each start.

        Leaving the modes is the slow part, so only the few states that fix a block to rounding
        error go through it.
        """
        modes, span_s = self._modes_of(state), float(offsets_s.max(initial=0))
        count = math.ceil(0.75 * np.abs(self.eigenvalues).max() * span_s) + 18
        # The error is relative to a block's largest state, so none may be far smaller.
        is_level = np.abs(self.eigenvalues.real).max() * span_s < 4
        weights = None
        if is_level and 2 * count <= min(len(offsets_s), _MATRIX_BLOCK):
            weights = interpolation(count, offsets_s / span_s)
            offsets_s = span_s * knots(count)
        growth = self._growth(offsets_s)
        for start_s in starts_s:
            states = self._states(growth, self._growth(np.asarray(start_s)) * modes)
            yield states if weights is None else (weights @ states.view(float)).view(complex)

    @checked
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
        fix = "Bring phi closer to pi/2 (1.57), lower epsilon, or use a shorter delay."
        if self.matrix is not None and not is_undirected(self.matrix):
            fix = (
                "The matrix is not symmetric, and the complex eigenvalues of a directed graph do "
                "this at any phi. Make it symmetric, lower epsilon, or use a shorter delay."
            )
        elif self.matrix is not None and (most := np.abs(self.matrix).sum(axis=1).max()) > 2:
            fix = f"The matrix is used as given, and a row sums to {most:.3g}: divide it by that."
        return InputError(
            f"the target cannot be reached after {delay_s:g} s with phi = {self.phi:g} and "
            f"epsilon = {self.epsilon:g}: the network's modes grow apart by a factor of "
            f"1e{decades_per_s * abs(delay_s):.0f}, past the {digits} digits of double precision. "
            + fix
        )

    @cached_property
    def _distances(self) -> np.ndarray:
        steps = np.arange(self.nodes)
        return np.minimum(steps, self.nodes - steps)

    def _growth(self, times_s: Floats) -> Complexes:
        with np.errstate(over="ignore", invalid="ignore"):
            if self._eigenmodes:
                return np.exp(np.multiply.outer(times_s, self.eigenvalues))
            # A ring's modes k and N − k share an eigenvalue, which halves the exponentials.
            distinct = self.eigenvalues[: self.nodes // 2 + 1]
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
        # Every mode of a ring reaches every node, so one node shows an overflow.
        if not np.isfinite(states if self._eigenmodes else states[..., 0]).all():
            raise InputError(
                "the network's amplitudes grow past what double precision holds. "
                "Use shorter times, or bring phi closer to pi/2 (1.57)."
            )
        return states
