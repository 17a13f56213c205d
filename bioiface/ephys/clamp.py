"""Pipette, seal and access resistance and capacitance, from a test pulse in voltage clamp."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.amplifier_state import Mode

Stage = Literal["bath", "sealing", "sealed", "whole cell"]

# The baseline, and the settled end of the pulse, each span one cycle of 50 Hz hum.
BASELINE_S, PULSE_S, TAIL_S, _SETTLED_S = 0.02, 0.03, 0.01, 0.02
MOST_MOHM = 50_000.0
_MOHM_PER_MV_PA = 1e3
_BATH_MOHM, _SEALED_MOHM = 20.0, 1000.0
# The pipette's own transient and the amplifier's filter are over by then.
_BLANK_S = 0.3e-3
_EARLY_S, _MODE_NOISES, _MODE_SHARE = 1.5e-3, 6.0, 0.5
_TAU_RANGE_S = (0.1e-3, 20e-3)
_LEAST_CELL_PF, _LEAST_TRANSIENT_NOISES, _LEAST_TRANSIENT_SHARE = 3.0, 8.0, 0.2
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
        self._responses_pa: deque[Floats] = deque(maxlen=_MOST_AVERAGED)

    def read(self, sweep: ClampSweep) -> ClampReading:
        baseline_pa, during_pa, step_mv = _parts(sweep.command_mv, sweep.current_pa)
        holding_pa, noise_pa = float(baseline_pa.mean()), float(baseline_pa.std())
        settled = round(_SETTLED_S * sweep.rate_hz)
        error_pa = noise_pa * math.sqrt(1 / len(baseline_pa) + 1 / settled)
        kept, response_pa = self._responses_pa, during_pa - holding_pa
        step_pa = float(response_pa[-settled:].mean())
        if kept:
            before_pa = float(np.mean([each[-settled:].mean() for each in kept]))
            if abs(step_pa - before_pa) > _CHANGE_SIGMAS * error_pa + _CHANGE_SHARE * abs(step_pa):
                kept.clear()
            else:
                step_pa = before_pa
        kept.append(response_pa)
        while (len(kept) - 1) * (_WANTED_ERROR * step_pa) ** 2 > error_pa**2:
            kept.popleft()
        mean_pa = np.mean(kept, axis=0)
        total_mohm = _resistance_mohm(step_mv, float(mean_pa[-settled:].mean()))
        tau_s, steady_pa, transient_pa = _decay(mean_pa, sweep.rate_hz)
        # What is left of the transient where the fit begins must stand out.
        seen_pa = math.copysign(1, step_mv) * transient_pa * math.exp(-_BLANK_S / tau_s)
        least_pa = _LEAST_TRANSIENT_NOISES * noise_pa / math.sqrt(len(kept))
        if seen_pa > max(least_pa, _LEAST_TRANSIENT_SHARE * abs(steady_pa)):
            access_mohm = _resistance_mohm(step_mv, steady_pa + transient_pa)
            share = transient_pa / (steady_pa + transient_pa)  # of the step, across the membrane
            capacitance_pf = 1e6 * tau_s / (access_mohm * share)
            if capacitance_pf > _LEAST_CELL_PF:
                total_mohm = _resistance_mohm(step_mv, steady_pa)
                return ClampReading(total_mohm, holding_pa, access_mohm, capacitance_pf, len(kept))
        return ClampReading(total_mohm, holding_pa, pulses=len(kept))


def answering_mode(command: Floats, answer: Floats, rate_hz: float) -> Mode | None:
    """The amplifier's mode by the shape of its answer to a square pulse, in whatever units.

    A clamped current is greatest as a step begins, and a voltage grows through the step. A bare
    resistance answers alike in both, and gives None.
    """
    baseline, during, step = _parts(command, answer)
    response = (during - baseline.mean()) * math.copysign(1, step)
    early = float(response[round(_BLANK_S * rate_hz) : round(_EARLY_S * rate_hz)].mean())
    late = float(np.median(response[len(response) // 2 :]))
    if abs(late - early) < max(
        _MODE_NOISES * baseline.std(), _MODE_SHARE * max(abs(early), abs(late))
    ):
        return None
    if late > early:
        return "current-clamp"
    # Synaptic input, or a cell that fires, can take Vm against the pulse.
    return "voltage-clamp" if -_MODE_SHARE * early < late < _MODE_SHARE * early else None


def _parts(command: Floats, answer: Floats) -> tuple[Floats, Floats, float]:
    """The answer before the pulse and during it, and the pulse's size."""
    if not len(on := np.flatnonzero(command)):
        raise InputError("the test pulse rounds to zero on this board. Make it larger.")
    return answer[: on[0]], answer[on[0] : on[-1] + 1], float(command[on[0]])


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
