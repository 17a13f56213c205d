"""Pipette, seal and access resistance and capacitance, from a test pulse in voltage clamp."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.amplifier_state import Mode

Stage = Literal["bath", "sealing", "sealed", "whole cell"]

# The baseline and the settled ends of pulse and tail lie a cycle of 50 Hz hum apart, which cancels.
BASELINE_S, PULSE_S, TAIL_S, _SETTLED_S = 0.01, 0.02, 0.02, 0.01
MOST_MOHM = 50_000.0
_MOHM_PER_MV_PA = 1e3
_BATH_MOHM, _SEALED_MOHM = 20.0, 1000.0
# The pipette's own transient and the amplifier's filter are over by then.
_BLANK_S = 0.3e-3
_EARLY_S, _MODE_NOISES, _MODE_SHARE = 1.5e-3, 6.0, 0.5
_TAU_RANGE_S = (0.1e-3, 20e-3)
_LEAST_CELL_PF, _LEAST_TRANSIENT_NOISES, _LEAST_TRANSIENT_SHARE = 3.0, 3.0, 0.2
_WANTED_ERROR, _CHANGE_SIGMAS, _CHANGE_SHARE, _MOST_AVERAGED = 0.02, 4.0, 0.05, 100


@dataclass(frozen=True, eq=False)
class ClampSweep:
    """Sample k of the measured current is taken before command k acts. Holding is not in it."""

    command_mv: Floats
    current_pa: Floats
    rate_hz: float


@dataclass(frozen=True)
class ClampReading:
    """`total_mohm` is the pipette's in the bath and the seal's on a cell; inf past MOST_MOHM.

    The cell's values are None until a membrane charges through the pipette.
    """

    total_mohm: float
    holding_pa: float
    access_mohm: float | None = None
    capacitance_pf: float | None = None
    pulses: int = 1

    @property
    def membrane_mohm(self) -> float | None:
        return None if self.access_mohm is None else self.total_mohm - self.access_mohm

    @property
    def stage(self) -> Stage:
        if self.access_mohm is not None:
            return "whole cell"
        if self.total_mohm < _BATH_MOHM:
            return "bath"
        return "sealing" if self.total_mohm < _SEALED_MOHM else "sealed"


def pulse_mv(amplitude_mv: float, rate_hz: float) -> Floats:
    samples = [round(time_s * rate_hz) for time_s in (BASELINE_S, PULSE_S, TAIL_S)]
    return np.repeat([0.0, amplitude_mv, 0.0], samples)


class ClampMeter:
    """Averages as few pulses as give 2%, so that it is quick in the bath and exact on a seal."""

    def __init__(self) -> None:
        self._kept: deque[tuple[float, Floats]] = deque(maxlen=_MOST_AVERAGED)

    def read(self, sweep: ClampSweep) -> ClampReading:
        one = _Answer.of(sweep.command_mv, sweep.current_pa, sweep.rate_hz)
        holding_pa, step_mv = float(one.baseline.mean()), float(sweep.command_mv[one.start])
        self._keep(one)
        count = len(self._kept)
        mean = replace(one, trace=np.mean([trace for _, trace in self._kept], axis=0))
        # A drift or a sudden jump can look like a transient, but has no mirror image at the end.
        least_pa = _LEAST_TRANSIENT_NOISES * one.noise / math.sqrt(count)
        if min(mean.fall(mean.during), -mean.fall(mean.tail)) > least_pa:
            tau_s, steady_pa, transient_pa = _decay(mean.during, sweep.rate_hz)
            if transient_pa > max(_LEAST_TRANSIENT_SHARE * steady_pa, -2 * steady_pa):
                peak_pa = steady_pa + transient_pa
                access_mohm = _resistance_mohm(abs(step_mv), peak_pa)
                capacitance_pf = 1e6 * tau_s * peak_pa / (access_mohm * transient_pa)
                if capacitance_pf > _LEAST_CELL_PF:
                    total_mohm = _resistance_mohm(abs(step_mv), steady_pa)
                    return ClampReading(total_mohm, holding_pa, access_mohm, capacitance_pf, count)
        step_pa = float(np.mean([step_pa for step_pa, _ in self._kept]))
        return ClampReading(_resistance_mohm(abs(step_mv), step_pa), holding_pa, pulses=count)

    def _keep(self, answer: "_Answer") -> None:
        kept, step_pa = self._kept, answer.step()
        error_pa = answer.noise * math.sqrt(1.5 / len(answer.baseline))
        usual_pa = float(np.mean([each_pa for each_pa, _ in kept])) if kept else step_pa
        if abs(step_pa - usual_pa) > _CHANGE_SIGMAS * error_pa + _CHANGE_SHARE * abs(step_pa):
            kept.clear()
            usual_pa = step_pa
        kept.append((step_pa, answer.trace - answer.baseline.mean()))
        while (len(kept) - 1) * (_WANTED_ERROR * usual_pa) ** 2 > error_pa**2:
            kept.popleft()


def answering_mode(command: Floats, trace: Floats, rate_hz: float) -> Mode | None:
    """The amplifier's mode by the shape of its answer to a square pulse, in whatever units.

    A clamped current is greatest as a step begins, and a voltage grows through the step. A bare
    resistance answers alike in both, and gives None.
    """
    answer = _Answer.of(command, trace, rate_hz)
    on, off = answer.fall(answer.during), answer.fall(answer.tail)
    late = float(np.median(answer.during[len(answer.during) // 2 :]))
    noise = float(answer.baseline.std())
    # Synaptic input or a breaking membrane can move the trace too, but not at both edges.
    if abs(on) < _MODE_NOISES * noise or off * math.copysign(1, on) > -_MODE_NOISES * noise / 2:
        return None
    if abs(on) < _MODE_SHARE * max(abs(late), abs(late + on)):
        return None
    return "voltage-clamp" if on > 0 else "current-clamp"


@dataclass(frozen=True, eq=False)
class _Answer:
    """A trace around a pulse. `during` and `tail` count from the baseline, the pulse's way up."""

    trace: Floats
    start: int
    stop: int
    sign: float
    rate_hz: float

    @classmethod
    def of(cls, command: Floats, trace: Floats, rate_hz: float) -> "_Answer":
        if not len(on := np.flatnonzero(command)):
            raise InputError("the test pulse rounds to zero on this board. Make it larger.")
        return cls(trace, int(on[0]), int(on[-1]) + 1, math.copysign(1, command[on[0]]), rate_hz)

    @property
    def baseline(self) -> Floats:
        return self.trace[: self.start]

    @property
    def during(self) -> Floats:
        return self.response(self.trace[self.start : self.stop])

    @property
    def tail(self) -> Floats:
        return self.response(self.trace[self.stop :])

    @property
    def noise(self) -> float:
        """The baseline's, about a straight line."""
        samples = np.arange(self.start)
        line = np.polyval(np.polyfit(samples, self.baseline, 1), samples)
        return float(np.std(self.baseline - line))

    def response(self, part: Floats) -> Floats:
        return (part - self.baseline.mean()) * self.sign

    def fall(self, part: Floats) -> float:
        """From just after an edge to the second half of what follows it."""
        blank = max(1, round(_BLANK_S * self.rate_hz))
        early = part[blank : round(_EARLY_S * self.rate_hz)]
        return float(early.mean() - np.median(part[len(part) // 2 :]))

    def step(self) -> float:
        """The settled step, from a line through baseline and tail: a forming seal's leak drifts."""
        settled = round(_SETTLED_S * self.rate_hz)
        middles = self.start / 2, self.stop - settled / 2, len(self.trace) - settled / 2
        share = (middles[1] - middles[0]) / (middles[2] - middles[0])
        return float(self.during[-settled:].mean() - share * self.tail[-settled:].mean())


def _resistance_mohm(step_mv: float, step_pa: float) -> float:
    conductance = step_pa / step_mv / _MOHM_PER_MV_PA
    return 1 / conductance if conductance > 1 / MOST_MOHM else math.inf


def _decay(response_pa: Floats, rate_hz: float) -> tuple[float, float, float]:
    """The time constant, level and height at the step of the exponential that fits best."""
    blank = max(1, round(_BLANK_S * rate_hz))
    times_s, values_pa = np.arange(blank, len(response_pa)) / rate_hz, response_pa[blank:]
    low_s, high_s = _TAU_RANGE_S
    for _ in range(3):
        taus_s = np.geomspace(low_s, high_s, 15)
        shapes = np.exp(-times_s / taus_s[:, None])
        centred = shapes - shapes.mean(axis=1, keepdims=True)
        overlaps, norms = centred @ values_pa, (centred**2).sum(axis=1)
        best = int(np.argmax(overlaps**2 / norms))
        low_s, high_s = taus_s[max(best - 1, 0)], taus_s[min(best + 1, len(taus_s) - 1)]
    height_pa = float(overlaps[best] / norms[best])
    return float(taus_s[best]), float(values_pa.mean() - height_pa * shapes[best].mean()), height_pa
