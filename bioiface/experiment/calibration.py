"""Finds the scale at which a coherent patch fires the cell, from below, on targets of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.ephys.properties import PulseResponse, passive_swing
from bioiface.experiment.cell import PatchedCell
from bioiface.rig.pulses import Probing
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Window, sample_at

# A probe is silence, then the stretch of a cued patch around its strongest swing, then silence.
_SETTLE_S, _BEFORE_PEAK_S, _AFTER_PEAK_S, _SILENCE_S = 0.25, 0.45, 0.2, 0.1
# The first probe moves Vm by this much: less than any healthy cell is from threshold.
_FIRST_SWING_MV = 3.0
_CLIMB = 1.25
_BISECTIONS, _STAIRCASE_PROBES = 2, 6
_STEP, _LARGEST_STEP = 1.04, 1.12


@dataclass(frozen=True, eq=False)
class Prediction:
    """`low` and `high` are the window's ends, as multiples of the scale at which `probe` fires."""

    probe: Floats
    settled_s: float  # when its stimulus begins
    probe_peak: float  # the membrane's swing, in pA for a scale of 1 pA
    low: float
    high: float
    probe_trough: float
    trough: float  # the lowest of any calibration trial


def probe_s(plan: Plan) -> float:
    """A trial that is no longer than a probe serves as one, whole."""
    return min(plan.timeline.duration_s, _SETTLE_S + _BEFORE_PEAK_S + _AFTER_PEAK_S + _SILENCE_S)


def shapes(plan: Plan, condition: int, repeat: int, rate_hz: float) -> Floats:
    """A set's waveforms. Zero is the one floor that leaves their shape the same at every scale."""
    waveforms = plan.waveforms(condition, repeat, rate_hz)
    return np.maximum(waveforms, 0) if plan.protocol.floor_pa == 0 else waveforms


def predict(plan: Plan, tau_ms: float, rate_hz: float) -> Prediction:
    """What a passive membrane would make of each window of each calibration set."""
    cued: list[tuple[float, Floats]] = []
    uncued_peak, trough = 1e-9, 0.0
    is_short = probe_s(plan) == plan.timeline.duration_s
    for condition, repeat in plan.calibration_keys:
        waveforms = shapes(plan, condition, repeat, rate_hz)
        for waveform, slot in zip(waveforms, plan.protocol.repertoire(condition), strict=True):
            swing = passive_swing(waveform, tau_ms, rate_hz)
            trough = min(trough, float(swing.min()))
            # A control must be safe too, but nothing is meant to be decoded from it.
            for window in () if plan.protocol.is_control(condition) else slot.windows:
                peak, at = _peak_in(swing, window, rate_hz)
                if window.should_fire:
                    probe = waveform if is_short else _probe_around(waveform, at, rate_hz)
                    cued.append((peak, probe))
                else:
                    uncued_peak = max(uncued_peak, peak)
    cued.sort(key=lambda pair: pair[0])
    probe = cued[len(cued) // 2][1]
    swing = passive_swing(probe, tau_ms, rate_hz)
    peak = float(swing.max())
    return Prediction(
        probe,
        plan.timeline.start_s if is_short else _SETTLE_S,
        peak,
        low=peak / cued[0][0],
        high=peak / uncued_peak,
        probe_trough=float(swing.min()),
        trough=trough,
    )


class Staircase:
    """Holds an estimate of the firing scale. It sees only spikes and Vm from its own probes."""

    def __init__(
        self, cell: PatchedCell, plan: Plan, prediction: Prediction, response: PulseResponse
    ) -> None:
        self.firing_scale_pa = math.nan
        # How far a probe's trough lies under its baseline, for each pA of scale.
        self.trough_mv_per_pa = 0.0
        self._cell, self._plan, self._prediction = cell, plan, prediction
        self._swing_mv_per_pa = prediction.probe_peak * response.input_resistance_mohm / 1000
        self._scale_pa = _FIRST_SWING_MV / self._swing_mv_per_pa
        self._step, self._last_fired = _STEP, False

    def find(self, highest_pa: Callable[[], float]) -> Probing[bool]:
        """Climb until the cell fires. False if the highest scale allowed came first."""
        scale_pa = min(self._scale_pa, highest_pa())
        silent_pa = scale_pa / _CLIMB if self.trough_mv_per_pa else None
        # One spike may be the cell's own, and would end the climb far too low.
        while not ((yield from self._fires(scale_pa)) and (yield from self._fires(scale_pa))):
            if scale_pa * 1.01 >= highest_pa():
                self._scale_pa = scale_pa
                return False
            silent_pa, scale_pa = scale_pa, min(scale_pa * _CLIMB, highest_pa())
        if silent_pa is None:
            raise RigError(
                "the cell fired at the weakest probe, so it fires by itself or rests at threshold. "
                "Set a lower hold_mv under [auto]."
            )
        for _ in range(_BISECTIONS):
            middle_pa = math.sqrt(silent_pa * scale_pa)
            fired = yield from self._fires(middle_pa)
            silent_pa, scale_pa = (silent_pa, middle_pa) if fired else (middle_pa, scale_pa)
        self._scale_pa = math.sqrt(silent_pa * scale_pa)
        estimates_pa = []
        for _ in range(_STAIRCASE_PROBES):
            yield from self.follow(highest_pa())
            estimates_pa.append(self.firing_scale_pa)
        self.firing_scale_pa = float(np.mean(estimates_pa))
        return True

    def rest_rose(self, rise_mv: float) -> None:
        """The cell is that much nearer its threshold, and needs a smaller swing."""
        share = max(1 - rise_mv / (self._swing_mv_per_pa * self._scale_pa), 0.5)
        self._scale_pa *= share
        self.firing_scale_pa *= share

    def follow(self, highest_pa: float) -> Probing[None]:
        """One probe, then a step down if it fired or up if not. Steps grow while they agree."""
        played_pa = min(self._scale_pa, highest_pa)
        fired = yield from self._fires(played_pa)
        agrees = fired == self._last_fired and not math.isnan(self.firing_scale_pa)
        self._step = min(self._step**1.5, _LARGEST_STEP) if agrees else _STEP
        self._last_fired = fired
        self._scale_pa = played_pa / self._step if fired else played_pa * self._step
        self.firing_scale_pa = math.sqrt(played_pa * self._scale_pa)

    def _fires(self, scale_pa: float) -> Probing[bool]:
        cell, prediction = self._cell, self._prediction
        current_pa = cell.biased(self._plan.scaled(prediction.probe, scale_pa))
        timeline = self._plan.timeline
        after = sample_at(cell.recovery_s(timeline), cell.rate_hz)
        found, _ = yield from cell.probe(
            np.pad(current_pa, (0, after)), scale_pa, prediction.settled_s
        )
        # A reset pulls Vm down, so a probe that fired overstates the trough.
        if not found["spikes"]:
            self.trough_mv_per_pa = (found["rest_mv"] - found["min_vm_mv"]) / scale_pa
        return found["spikes"] > 0


def _peak_in(swing: Floats, window: Window, rate_hz: float) -> tuple[float, int]:
    start, stop = (sample_at(time_s, rate_hz) for time_s in (window.start_s, window.stop_s))
    at = start + int(swing[start:stop].argmax())
    return float(swing[at]), at


def _probe_around(waveform: Floats, peak: int, rate_hz: float) -> Floats:
    settle, before, after, silence = (
        sample_at(time_s, rate_hz)
        for time_s in (_SETTLE_S, _BEFORE_PEAK_S, _AFTER_PEAK_S, _SILENCE_S)
    )
    stretch = waveform[max(peak - before, 0) : peak + after].astype(float)
    # A sudden onset could overshoot the swing that the probe stands for.
    stretch *= np.minimum(np.arange(len(stretch)) / max(min(before, peak) / 3, 1), 1)
    return np.pad(stretch, (settle, silence))
