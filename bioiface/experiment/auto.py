"""Automatic scales: calibrate, then hold the rest and follow the cell from set to set.

No rule here sees a model's parameters, or any spike of a scored trial.
"""

import math
from collections.abc import Sequence

import numpy as np

from bioiface.base.errors import RigError
from bioiface.ephys.properties import passive_swing
from bioiface.experiment.calibration import Staircase, predict, shapes
from bioiface.experiment.cell import PatchedCell
from bioiface.experiment.harm import spike_margin
from bioiface.rig.pulses import Probing, can_be_harmed
from bioiface.scoring.summary import HARMFUL_VM_MV
from bioiface.store.records import TrialRecord
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

# Smaller changes are within the staircase's own jitter, and would only scatter the scales.
_SCALE_DEADBAND, _REST_DEADBAND_MV = 1.06, 1.0
_BIAS_GAIN, _MOST_STEEPENING = 0.8, 4.0
_SETTLING_S, _SETTLING_PROBES = 0.5, 4
_SURE_TO_FIRE, _LEAST_ROOM = 1.4, 1.25
_LIFT_MV, _HIGHEST_HOLD_MV, _PROBES_AFTER_A_LIFT = 4.0, -60.0, 2
# Room for targets whose trough is deeper than those seen in calibration.
_TROUGH_MARGIN, _SPARE_MV = 1.04, 5.0
# Room for noise, in SDs, and for the error of a resistance that small pulses measured.
_NOISE_MARGIN, _RESISTANCE_MARGIN = 2.0, 1.25
# A probe whose trough is a smaller share of a trial's says too little of that.
_LEAST_PROBE_SHARE = 0.33
_FOR_ROOM = (
    "Set or raise floor_pa in the protocol, raise hold_mv or max_bias_pa under [auto], or raise "
    "max_current_pa in the rig file."
)


class Tuner:
    """Sets a cell's scale and bias, and only between sets, so that a set's trials compare."""

    def __init__(self, cell: PatchedCell, plan: Plan) -> None:
        self._cell, self._plan, self._auto = cell, plan, plan.protocol.auto
        self._decide = cell.notebook.decide
        self._lowest_mv = max(self._auto.min_vm_mv, cell.settings.limits.min_vm_mv + _SPARE_MV)
        self._seen_mv_per_pa = 0.0  # the trough for each pA of scale, in trials that went that low
        self._last_step: tuple[float, float] | None = None  # the rest before it, and the step in pA

    def calibrate(self) -> Probing[None]:
        began_s = self._cell.notebook.now_s
        self._response = response = yield from self._cell.check()
        self._decide(
            "measure cell",
            "The response to small pulses sets the first probe and predicts the window.",
            rest_mv=response.rest_mv,
            input_resistance_mohm=response.input_resistance_mohm,
            tau_ms=response.tau_ms,
        )
        self._hold_mv = response.rest_mv if self._auto.hold_mv is None else self._auto.hold_mv
        self._mv_per_pa = response.input_resistance_mohm / 1000
        self._hold(response.rest_mv, gain=1.0)
        if self._cell.bias_pa and can_be_harmed(self._cell.settings):
            yield from self._settle_the_bias()
        self._cell.expected_rest_mv = self._rest_mv
        self._prediction = predict(self._plan, response.tau_ms, self._cell.rate_hz)
        self._trough = self._prediction.trough  # of what is to be played
        self._staircase = Staircase(self._cell, self._plan, self._prediction, response)
        while not (yield from self._staircase.find(self._highest_scale_pa)):
            if not self._make_room():
                raise self._out_of_room("did not fire at")
        self._decide(
            "calibrate",
            "A coherent patch of a calibration target fires the cell half of the time here.",
            firing_scale_pa=self._staircase.firing_scale_pa,
            cell_time_s=self._cell.notebook.now_s - began_s,
        )
        yield from self._choose_scale()

    def follow(self, last_set: Sequence[TrialRecord]) -> Probing[None]:
        # The baselines come before any stimulus, so they say nothing of who was right.
        rests_mv = [r.rest_mv for r in last_set if r.rest_mv is not None and not r.rejected]
        if rests_mv:
            self._learn_from_overshoot(rest_mv := float(np.median(rests_mv)))
            self._hold(rest_mv, _BIAS_GAIN)
        for record in last_set:
            if record.rest_mv and record.min_vm_mv and record.min_vm_mv < self._lowest_mv:
                mv_per_pa = (record.rest_mv - record.min_vm_mv) / record.trial.scale_pa
                self._seen_mv_per_pa = max(self._seen_mv_per_pa, mv_per_pa)
        yield from self._staircase.follow(self._highest_scale_pa())

    def ready_for(self, trial: Trial) -> Probing[None]:
        """Choose the scale of a trial's set, whose currents may go deeper than calibration's.

        The set's right answers play no part.
        """
        rate_hz = self._cell.rate_hz
        if can_be_harmed(self._cell.settings):
            waveforms = shapes(self._plan, trial.condition, trial.repeat, rate_hz)
            own = float(passive_swing(waveforms, self._response.tau_ms, rate_hz).min())
            self._trough = min(own, self._prediction.trough)
        yield from self._choose_scale()
        self._trough = self._prediction.trough

    def _settle_the_bias(self) -> Probing[None]:
        """A living cell is not linear, so what a first bias does is seen before calibration."""
        cell, settled_s = self._cell, max(_SETTLING_S, 10 * self._response.tau_ms / 1000)
        for _ in range(_SETTLING_PROBES):
            bias_pa, silence_pa = cell.bias_pa, np.zeros(round(settled_s * cell.rate_hz) + 1)
            found, _ = yield from cell.probe(cell.biased(silence_pa), 0.0, settled_s)
            self._learn_from_overshoot(found["rest_mv"])
            self._hold(found["rest_mv"], _BIAS_GAIN)
            if cell.bias_pa == bias_pa:
                return

    def _learn_from_overshoot(self, rest_mv: float) -> None:
        """A step past its aim shows a steeper cell than the pulses did, so smaller ones follow."""
        if self._last_step is not None:
            before_mv, step_pa = self._last_step
            if (rest_mv - self._hold_mv) * step_pa > 0:
                steepest = _MOST_STEEPENING * self._mv_per_pa
                self._mv_per_pa = float(
                    np.clip((rest_mv - before_mv) / step_pa, self._mv_per_pa, steepest)
                )
        self._last_step = None

    def _hold(self, rest_mv: float, gain: float) -> None:
        self._rest_mv = rest_mv
        if abs(self._hold_mv - rest_mv) < max(_REST_DEADBAND_MV, self._response.noise_mv):
            return
        mv_per_pa, bound_pa = self._mv_per_pa, self._bias_bound_pa
        wanted_pa = self._cell.bias_pa + gain * (self._hold_mv - rest_mv) / mv_per_pa
        bias_pa = float(np.clip(wanted_pa, -bound_pa, bound_pa))
        if bias_pa == self._cell.bias_pa:
            return
        reason = f"Rest is {rest_mv:.1f} mV, and is held at {self._hold_mv:.1f} mV."
        if bias_pa != wanted_pa:
            reason += f" That needs {wanted_pa:.0f} pA, past the bound of {bound_pa:g} pA."
        self._last_step = rest_mv, bias_pa - self._cell.bias_pa
        self._rest_mv += (bias_pa - self._cell.bias_pa) * mv_per_pa
        self._cell.bias_pa = bias_pa
        self._decide("set bias", reason, bias_pa=bias_pa)

    def _make_room(self) -> bool:
        """Hold the cell a little higher: it fires on a smaller swing, whose trough is shallower."""
        is_ours_to_move = self._auto.hold_mv is None and not self._at_current_limit
        if not is_ours_to_move or self._hold_mv + _LIFT_MV > _HIGHEST_HOLD_MV:
            return False
        if self._cell.bias_pa >= self._bias_bound_pa:
            return False
        self._hold_mv += _LIFT_MV
        reason = f"Firing the cell surely would take Vm under {self._lowest_mv:g} mV."
        self._decide("raise held potential", reason, hold_mv=self._hold_mv)
        before_mv = self._rest_mv
        self._hold(before_mv, gain=1.0)
        self._cell.expected_rest_mv = self._rest_mv
        self._staircase.rest_rose(self._rest_mv - before_mv)
        return True

    def _out_of_room(self, failure: str) -> RigError:
        return RigError(
            f"the cell {failure} a scale of {self._highest_scale_pa():.3g} pA, the highest "
            f"that the current limit and min_vm_mv under [auto] allow. {_FOR_ROOM}"
        )

    def _choose_scale(self) -> Probing[None]:
        staircase, least = self._staircase, _LEAST_ROOM * self._prediction.low
        while self._careful_scale_pa() < least * staircase.firing_scale_pa and self._make_room():
            for _ in range(_PROBES_AFTER_A_LIFT):
                yield from staircase.follow(self._highest_scale_pa())
        firing_pa = self._staircase.firing_scale_pa
        low_pa, high_pa = (firing_pa * end for end in (self._prediction.low, self._prediction.high))
        highest_pa = self._highest_scale_pa()
        if highest_pa < firing_pa:
            raise self._out_of_room("needs more than")
        # Room for a spike's wake is kept only as far as the cell still fires surely.
        highest_pa = min(highest_pa, max(self._careful_scale_pa(), _LEAST_ROOM * low_pa))
        middle_pa = math.sqrt(low_pa * high_pa)
        safe_middle_pa = math.sqrt(low_pa * min(high_pa, highest_pa))
        # A limit cuts the window short, but coming near it costs no accuracy, and missing does.
        scale_pa = min(max(safe_middle_pa, _SURE_TO_FIRE * low_pa), middle_pa, highest_pa)
        now_pa = self._cell.scale_pa or math.inf
        if 1 / _SCALE_DEADBAND < scale_pa / now_pa < _SCALE_DEADBAND and now_pa <= highest_pa:
            return
        self._cell.scale_pa = _round_down(scale_pa)
        reason = f"The window is predicted from {low_pa:.3g} to {high_pa:.3g} pA. "
        if scale_pa == middle_pa:
            reason += "This is its middle."
        elif self._at_current_limit:
            reason += f"Past {highest_pa:.3g} pA the current would pass the rig's limit."
        else:
            reason += f"Past {highest_pa:.3g} pA Vm would fall under {self._lowest_mv:g} mV."
        self._decide(
            "set scale",
            reason,
            scale_pa=self._cell.scale_pa,
            firing_scale_pa=firing_pa,
            window_low_pa=low_pa,
            window_high_pa=high_pa,
        )
        if highest_pa < low_pa:
            self._cell.warn(
                f"The limits keep the scale under {low_pa:.3g} pA, so a cued patch may not fire "
                f"the cell. {_FOR_ROOM}"
            )
        self._warn_of_harm(self._cell.scale_pa)

    def _warn_of_harm(self, scale_pa: float) -> None:
        trough_mv = self._rest_mv - scale_pa * self._trough_mv_per_pa
        if trough_mv < HARMFUL_VM_MV and self._plan.protocol.floor_pa is None:
            self._cell.warn(
                f"The scale of {scale_pa:g} pA should take Vm to {trough_mv:.0f} mV, which can "
                "harm a cell. To stay higher, raise min_vm_mv under [auto] in the protocol."
            )

    @property
    def _trough_mv_per_pa(self) -> float:
        if (probe_trough := self._prediction.probe_trough) < _LEAST_PROBE_SHARE * self._trough:
            predicted = self._staircase.trough_mv_per_pa * (self._trough / probe_trough)
        else:
            predicted = -self._trough * self._most_mv_per_pa
        return max(predicted, self._seen_mv_per_pa)

    @property
    def _most_mv_per_pa(self) -> float:
        return _RESISTANCE_MARGIN * self._response.input_resistance_mohm / 1000

    @property
    def _headroom_pa(self) -> float:
        settings = self._cell.settings
        return min(settings.limits.max_current_pa - abs(settings.holding_pa), settings.reach_pa)

    @property
    def _bias_bound_pa(self) -> float:
        return min(self._auto.max_bias_pa, self._headroom_pa / 2)

    @property
    def _at_current_limit(self) -> bool:
        return self._scale_at_current_limit_pa() <= self._scale_at_vm_limit_pa()

    def _highest_scale_pa(self) -> float:
        return min(self._scale_at_current_limit_pa(), self._scale_at_vm_limit_pa())

    def _careful_scale_pa(self) -> float:
        """The highest that also leaves room for the deeper trough after a spike."""
        margin = spike_margin(self._response.tau_ms) if can_be_harmed(self._cell.settings) else 1
        return min(self._scale_at_current_limit_pa(), self._scale_at_vm_limit_pa() / margin)

    def _scale_at_current_limit_pa(self) -> float:
        room_pa = self._headroom_pa - abs(self._cell.bias_pa)
        return _round_down(room_pa / abs(self._plan.current_range_pa(1, self._cell.rate_hz)).max())

    def _scale_at_vm_limit_pa(self) -> float:
        floor_pa = self._plan.protocol.floor_pa
        room_mv = self._rest_mv - self._lowest_mv
        room_mv -= _NOISE_MARGIN * self._response.noise_mv
        if floor_pa is not None and -floor_pa * self._most_mv_per_pa < room_mv:
            return math.inf
        mv_per_pa = self._trough_mv_per_pa * _TROUGH_MARGIN
        return max(room_mv, 1.0) / mv_per_pa if mv_per_pa > 0 else math.inf


def _round_down(value: float) -> float:
    """To three figures, and strictly below, so that a rounding error cannot pass a limit."""
    decimals = 2 - math.floor(math.log10(value))
    return round((math.ceil(value * 10**decimals) - 1) / 10**decimals, decimals)
