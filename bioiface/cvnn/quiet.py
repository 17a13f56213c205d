"""Tunes a state's free phases so that patches stay incoherent, as a cell would hear them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import Patch

MAX_TUNED_VALUES = 2_000_000

# A fixed number of steps, never the clock, so that a seed always gives the same state.
_STEPS = 200
_MOMENTUM = 0.9
# Each pair runs from the first step to the last. The cost starts smooth and broad, which avoids
# poor local minima, and ends close to the height of the highest peak.
_STEP_RAD = (0.3, 0.01)
_SOFTENING = (0.35, 0.045)
_POWER = (4.0, 12.0)
# A fast and a slow membrane, since the cell is not known.
_MEMBRANES_S = (0.01, 0.03)
# Only depolarisation draws spikes, but a real cell may shift its phase, so the envelope counts too.
_ENVELOPE_WEIGHT = 0.33
_RADIANS_PER_STATE = 0.55
_SAMPLES_PER_CYCLE = 12


def quieten(
    network: Network,
    state: Complexes,
    patches: Sequence[Patch],
    span_s: tuple[float, float],
    keep: Patch = slice(0),
    steps: int = _STEPS,
) -> Complexes:
    """`state` with new phases, under which `patches` move a passive membrane least.

    The span counts from the moment of `state`, and may start before it. Every amplitude, and
    the phases in `keep`, stay as they are.
    """
    if not patches or span_s[1] <= span_s[0]:
        return state
    cost = PeakResponse(network, patches, span_s)
    free = np.ones(network.nodes)
    free[keep] = 0

    def slope(shifts: Floats, softening: float, power: float) -> Floats:
        return free * cost.with_slope(state * np.exp(1j * shifts), softening, power)[1]

    return state * np.exp(1j * descend(slope, np.zeros(network.nodes), _STEP_RAD, steps))


def descend(
    slope_at: Callable[[np.ndarray, float, float], np.ndarray],
    start: np.ndarray,
    step_sizes: tuple[float, float],
    steps: int,
) -> np.ndarray:
    """Adam, with one step size for all nodes. `slope_at` takes a point, a softening and a power."""
    point, velocity, mean_square = start.copy(), np.zeros_like(start), 0.0
    schedule = zip(
        np.linspace(*step_sizes, steps),
        np.geomspace(*_SOFTENING, steps),
        np.geomspace(*_POWER, steps),
        strict=True,
    )
    for step, (size, softening, power) in enumerate(schedule, start=1):
        slope = slope_at(point, softening, power)
        velocity += (1 - _MOMENTUM) * (slope - velocity)
        mean_square += (1 - _MOMENTUM) * (np.mean(np.abs(slope) ** 2) - mean_square)
        if mean_square > 0:
            point -= size * velocity / math.sqrt(mean_square * (1 - _MOMENTUM**step))
    return point


class PeakResponse:
    """A smooth stand-in for the highest depolarisation that any patch causes within a span.

    States are sampled sparsely, in a frame that turns with the network's middle frequency. Only
    the patches' sums are then interpolated, turned back and filtered. Single precision is enough.
    """

    def __init__(
        self, network: Network, patches: Sequence[Patch], span_s: tuple[float, float]
    ) -> None:
        self._network, self._patches = network, patches
        rates = network.eigenvalues
        self.turning = turning = (rates.imag.max() + rates.imag.min()) / 2
        rates = rates - 1j * turning
        duration_s = span_s[1] - span_s[0]
        intervals = max(1, math.ceil(duration_s * np.abs(rates).max() / _RADIANS_PER_STATE))
        cycles = duration_s * np.abs(network.eigenvalues.imag).max() / (2 * np.pi)
        between = max(2, math.ceil(cycles * _SAMPLES_PER_CYCLE / intervals))
        step_s = duration_s / (intervals * between)
        # The padding keeps the end of the response from wrapping round to its start.
        samples = intervals * between + math.ceil(min(4 * max(_MEMBRANES_S) / step_s, 10_000))
        if max(intervals * network.nodes, samples * len(patches)) > MAX_TUNED_VALUES:
            raise InputError(
                f"quiet targets for {network.nodes} nodes over {duration_s:g} s need more than "
                f"{MAX_TUNED_VALUES:,} values a step. Use fewer nodes, a shorter delay, a lower "
                'epsilon or frequency, or targets = "random".'
            )

        self.state_times_s = np.linspace(*span_s, intervals + 1)
        exponents = np.outer(self.state_times_s, rates)
        growth = np.exp(exponents - exponents.real.max(axis=1, keepdims=True))
        # Phases ignore a common gain. Without it, one softening suits every time.
        growth /= np.sqrt(np.mean(np.abs(growth) ** 2, axis=1, keepdims=True))
        self._growth = growth.astype(np.complex64)
        self._growth_back = self._growth.conj()
        # Fresh arrays of this size at every step would cost as much as the FFTs.
        self._phasors, self._slope, self._spare = np.empty((3, *growth.shape), np.complex64)
        self._inverse = np.empty(growth.shape, np.float32)

        times_s = span_s[0] + step_s * np.arange(intervals * between).reshape(intervals, between)
        later = np.arange(between) / between
        self._to_earlier = (np.exp(1j * turning * times_s) * (1 - later)).astype(np.complex64)
        self._to_later = (np.exp(1j * turning * times_s) * later).astype(np.complex64)

        taus_s = np.array(_MEMBRANES_S)[:, None, None]
        radians = 2 * np.pi * fft.fftfreq(fft.next_fast_len(samples), step_s)
        # Each membrane is measured against its answer to a coherent patch.
        gains = np.abs(1 + 1j * turning * taus_s) / (1 + 1j * radians * taus_s)
        self._gains = gains.astype(np.complex64)
        self.response_times_s = span_s[0] + step_s * np.arange(len(radians))
        # Patches × response times: 1 where a response counts, and 0 where it is wanted.
        self.counted: Floats | None = None

    def with_slope(self, state: Complexes, softening: float, power: float) -> tuple[float, Floats]:
        """The log of the response's `power`-norm, and its derivative by each node's phase."""
        cost, gradient = self.with_gradient(state, softening, power)
        return cost, (gradient * _of_unit_size(state).conj()).imag

    def with_gradient(
        self, state: Complexes, softening: float, power: float
    ) -> tuple[float, Complexes]:
        """The same cost, and the way in which each node should move to raise it."""
        state = _of_unit_size(state)
        modes = self._network.to_modes(state).astype(np.complex64)
        phasors = self._network.from_modes(np.multiply(self._growth, modes, out=self._phasors))
        # x/|x| jumps where a node passes near zero, so it is softened there.
        inverse = np.add(self._dot(phasors, phasors), np.float32(softening**2), out=self._inverse)
        phasors *= np.reciprocal(np.sqrt(inverse, out=inverse), out=inverse)
        sums = np.stack([phasors[:, patch].sum(axis=1) for patch in self._patches])
        cost, by_sums = self._of_sums(sums, np.float32(power))

        # The same steps, backwards.
        slope = self._slope
        slope.fill(0)
        for patch, by_sum in zip(self._patches, by_sums, strict=True):
            slope[:, patch] += by_sum[:, None]
        phasors *= self._dot(slope, phasors)
        slope -= phasors
        slope *= inverse
        by_modes = self._network.to_modes(slope, slopes=True)
        by_modes *= self._growth_back
        return cost, self._network.from_modes(by_modes.sum(axis=0), slopes=True)

    def _dot(self, first: Complexes, second: Complexes) -> Floats:
        """Of each pair of values, as vectors in the plane. Valid until the next call."""
        return np.multiply(np.conjugate(first, out=self._spare), second, out=self._spare).real

    def _of_sums(self, sums: Complexes, power: np.float32) -> tuple[float, Complexes]:
        currents = sums[:, :-1, None] * self._to_earlier + sums[:, 1:, None] * self._to_later
        spectra = fft.fft(currents.reshape(len(sums), -1), self._gains.shape[-1])
        responses = fft.ifft(spectra * self._gains, overwrite_x=True)
        if self.counted is not None:
            responses *= self.counted
        sizes = np.abs(responses)
        highest = sizes.max()
        if not highest > 0:
            return -math.inf, np.zeros_like(sums)
        # The floor keeps high powers from underflowing, which is slow.
        peaks = np.maximum(responses.real / highest, 0.01)
        envelopes = np.maximum(sizes * (_ENVELOPE_WEIGHT / highest), 0.01)
        peak_terms, envelope_terms = peaks**power, envelopes**power
        total = peak_terms.sum() + envelope_terms.sum()
        outward = envelope_terms * (_ENVELOPE_WEIGHT / envelopes) ** 2 / highest
        by_responses = (peak_terms / peaks + responses * outward) / (total * highest)
        if self.counted is not None:
            by_responses *= self.counted

        by_spectra = (fft.fft(by_responses, overwrite_x=True) * self._gains.conj()).sum(axis=0)
        by_currents = fft.ifft(by_spectra)[:, : self._to_later.size].reshape(currents.shape)
        by_sums = np.zeros_like(sums)
        by_sums[:, :-1] += (by_currents * self._to_earlier.conj()).sum(axis=-1)
        by_sums[:, 1:] += (by_currents * self._to_later.conj()).sum(axis=-1)
        return math.log(highest) + math.log(total) / float(power), by_sums


def _of_unit_size(state: Complexes) -> Complexes:
    return state / np.sqrt(np.mean(np.abs(state) ** 2))
