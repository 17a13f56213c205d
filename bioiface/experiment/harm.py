"""Predicts how low a protocol's own scales would take Vm, and leaves out those that go too low.

A current's depth is the lowest that it goes once the cell's time constant has smoothed it. How
many millivolts that makes is taken from the test pulses at first, and then from the deepest sweeps.
"""

import math
from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.ephys.properties import PulseResponse, passive_swing
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.cell import PatchedCell
from bioiface.rig.pulses import Probing
from bioiface.scoring.summary import HARMFUL_VM_MV
from bioiface.tasks.plan import DesignKey, Plan
from bioiface.tasks.trial import Trial

_BIN_S = 1e-3
_SETS_SAMPLED = 16
# Only sweeps near the deepest count: in a shallow one, noise or a spike's wake makes the trough.
_NEAR_DEEPEST = 0.7
# A prediction is given this much room where it was tested, and more the further it reaches.
_LEAST_MARGIN, _MARGIN_PER_REACH, _MOST_MARGIN = 1.05, 0.4, 1.6
_NOISE_MARGIN, _SPARE_MV = 2.0, 1.0
# A spike throws away the charge that would have cushioned the next trough, this much later.
_SPIKE_MARGIN, _SPIKE_TO_TROUGH_MS = 0.6, 55.0
_LEAST_CLIMB = 1.1
_SETTLE_S, _BEFORE_TROUGH_S, _AFTER_TROUGH_S = 0.15, 0.5, 0.1


def spike_margin(tau_ms: float) -> float:
    """How many times deeper than a passive membrane's a trough may be, after a spike."""
    return 1 + _SPIKE_MARGIN * math.exp(-_SPIKE_TO_TROUGH_MS / tau_ms)


class TroughGuard:
    def __init__(self, cell: PatchedCell, plan: Plan, response: PulseResponse) -> None:
        self._cell, self._plan, self._response = cell, plan, response
        self._limit_mv, self._rest_mv = cell.settings.limits.min_vm_mv, response.rest_mv
        pulse_pa = -cell.pulser.pulse.amplitude_pa
        mohm = response.input_resistance_mohm + max(response.access_mohm, 0)
        self._seen = [(pulse_pa, mohm / 1000)]  # depths, and the mV that each pA of them made
        self._depths_pa: dict[tuple[DesignKey, float], Floats] = {}
        self._left_out: set[tuple[float, int]] = set()
        self._allowed: set[int] = set()
        self._warned: set[tuple[float, int]] = set()
        # With no right answer, a trial stands alone. Otherwise a scale is played whole, or not.
        self._by_item = plan.protocol.scoring.sets == "none"

    def in_safe_order(
        self, sets: Sequence[list[Trial]], always_climb: bool = False
    ) -> list[list[Trial]]:
        """Record each scale's trough. If one may do harm, the first round climbs through them."""
        depths_pa = {scale: self._deepest(scale)[0] for scale in sorted(self._plan.scales_pa)}
        listed = (
            f"{self._trough_mv(pa):.0f} mV at {scale:g} pA" for scale, pa in depths_pa.items()
        )
        deepest_pa = max(depths_pa.values())
        self._cell.notebook.decide(
            "predict troughs",
            f"From the test pulses, Vm would fall to {', '.join(listed)}.",
            lowest_mv=self._trough_mv(deepest_pa),
        )
        is_safe = self._trough_mv(deepest_pa, cautious=True) >= max(self._limit_mv, HARMFUL_VM_MV)
        if is_safe and not always_climb:
            return list(sets)
        first_round = {trials[0].scale_pa: index for index, trials in reversed([*enumerate(sets)])}
        climb = [first_round[scale_pa] for scale_pa in sorted(first_round)]
        return [sets[index] for index in (*climb, *sorted(set(range(len(sets))) - set(climb)))]

    def allows(self, trial: Trial) -> Probing[bool]:
        """Whether a trial is safe. Where that is in doubt, shallower probes settle it first."""
        unit = self._unit(trial)
        if unit in self._left_out:
            return False
        deepest = self._deepest(trial.scale_pa, trial)
        if not (yield from self._stays_over(self._limit_mv, trial.scale_pa, *deepest)):
            self._leave_out(trial, unit, deepest[0])
            return False
        may_harm = self._limit_mv < HARMFUL_VM_MV and unit not in self._warned
        if may_harm and not (yield from self._stays_over(HARMFUL_VM_MV, trial.scale_pa, *deepest)):
            self._warned.add(unit)
            self._cell.warn(
                f"{self._name(trial)} should take Vm to about {self._trough_mv(deepest[0]):.0f} "
                f"mV. Under {HARMFUL_VM_MV:g} mV can harm a cell: to leave such trials out, raise "
                "min_vm_mv under [limits] in the rig file."
            )
        self._allowed.add(trial.number)
        return True

    def _stays_over(
        self, level_mv: float, scale_pa: float, depth_pa: float, key: DesignKey, row: int
    ) -> Probing[bool]:
        """Climb toward a depth by probes that surely stay over the level, until it is clear."""
        while self._trough_mv(depth_pa, cautious=True) < level_mv:
            rung_pa, tried_pa = depth_pa, self._seen[-1][0]
            while rung_pa > 1 and self._trough_mv(rung_pa, cautious=True) < level_mv:
                rung_pa *= 0.97
            is_hopeless = self._trough_mv(depth_pa / self._margin(depth_pa)) < level_mv
            if is_hopeless or rung_pa < _LEAST_CLIMB * tried_pa:
                return False
            yield from self._probe(key, row, scale_pa, rung_pa / depth_pa)
            if self._seen[-1][0] <= tried_pa:
                return False
        return True

    def learn(self, sweep: Sweep, rest_mv: float | None, rejected: bool = False) -> None:
        if sweep.current_pa is None or rest_mv is None or not np.isfinite(sweep.vm_mv).all():
            return
        depth_pa, lowest_mv = -float(self._swing_pa(sweep.current_pa).min()), sweep.vm_mv.min()
        # Its current may never have reached the cell, so a rejected sweep can only add caution.
        if rejected and lowest_mv > self._trough_mv(depth_pa):
            return
        self._rest_mv = rest_mv
        if depth_pa > 0:
            seen = sorted([*self._seen, (depth_pa, (rest_mv - lowest_mv) / depth_pa)])
            self._seen = [pair for pair in seen if pair[0] >= _NEAR_DEEPEST * seen[-1][0]]

    def _unit(self, trial: Trial) -> tuple[float, int]:
        """What is played or left out as one."""
        return trial.scale_pa, trial.item if self._by_item else 0

    def _margin(self, depth_pa: float) -> float:
        reach = max(depth_pa / self._seen[-1][0] - 1, 0)
        return min(_LEAST_MARGIN + _MARGIN_PER_REACH * reach, _MOST_MARGIN)

    def _trough_mv(self, depth_pa: float, cautious: bool = False) -> float:
        fall_mv = depth_pa * max(mv_per_pa for _, mv_per_pa in self._seen)
        if cautious and fall_mv > 0:
            fall_mv *= self._margin(depth_pa) * spike_margin(self._response.tau_ms)
            fall_mv += _NOISE_MARGIN * self._response.noise_mv + _SPARE_MV
        return float(self._rest_mv - fall_mv)

    def _deepest(self, scale_pa: float, trial: Trial | None = None) -> tuple[float, DesignKey, int]:
        """The depth of what must be played along with a trial, and its design and waveform."""
        keys = self._plan.design_keys[:_SETS_SAMPLED]
        if trial is not None:
            own = trial.condition, trial.repeat
            if self._by_item:
                row = self._plan.protocol.row(trial)
                return float(self._depths(own, scale_pa)[row]), own, row
            keys = [own, *keys]
        key = max(keys, key=lambda key: self._depths(key, scale_pa).max())
        depths_pa = self._depths(key, scale_pa)
        return float(depths_pa.max()), key, int(depths_pa.argmax())

    def _depths(self, key: DesignKey, scale_pa: float) -> Floats:
        if (key, scale_pa) not in self._depths_pa:
            waveforms = self._binned(self._plan.waveforms(*key, self._cell.rate_hz))
            for scale in {scale_pa, *self._plan.scales_pa}:
                swings_pa = self._smoothed(self._plan.scaled(waveforms, scale))
                self._depths_pa[key, scale] = np.maximum(-swings_pa.min(axis=-1), 0)
        return self._depths_pa[key, scale_pa]

    def _probe(self, key: DesignKey, row: int, scale_pa: float, share: float) -> Probing[None]:
        """A share of the current that leads to the deepest trough. It is never scored."""
        rate_hz = self._cell.rate_hz
        current_pa = self._plan.scaled(self._plan.waveforms(*key, rate_hz)[row], scale_pa)
        trough = int(self._swing_pa(current_pa).argmin()) * self._width
        before_s = max(_BEFORE_TROUGH_S, 5 * self._response.tau_ms / 1000)
        start, stop = (
            max(trough - round(before_s * rate_hz), 0),
            trough + round(_AFTER_TROUGH_S * rate_hz),
        )
        stretch_pa = current_pa[start:stop].copy()
        # Begun in mid-swing, it could go deeper than the trial does.
        stretch_pa *= min(1, self._swing_pa(current_pa).min() / self._swing_pa(stretch_pa).min())
        probe_pa = np.pad(
            share * stretch_pa, (round(_SETTLE_S * rate_hz), round(before_s * rate_hz))
        )
        measures, sweep = yield from self._cell.probe(probe_pa, share * scale_pa, _SETTLE_S)
        self.learn(sweep, measures["rest_mv"])

    def _leave_out(self, trial: Trial, unit: tuple[float, int], depth_pa: float) -> None:
        self._left_out.add(unit)
        trough_mv = self._trough_mv(depth_pa)
        side = "under" if trough_mv < self._limit_mv else "too near"
        reason = (
            f"{self._name(trial)} is left out: it would take Vm to about {trough_mv:.0f} mV, "
            f"{side} the rig's limit of {self._limit_mv:g} mV."
        )
        self._cell.notebook.say(reason)
        trials = sum(
            self._unit(t) == unit and t.number not in self._allowed for t in self._plan.trials
        )
        self._cell.notebook.decide(
            "leave out", reason, scale_pa=trial.scale_pa, trough_mv=trough_mv, trials=trials
        )

    def _name(self, trial: Trial) -> str:
        scale = f"scale of {trial.scale_pa:g} pA"
        if not self._by_item:
            return f"The {scale}"
        name = self._plan.protocol.labels.name(trial.item)
        return name if len(self._plan.scales_pa) == 1 else f"{name} at the {scale}"

    @property
    def _width(self) -> int:
        return math.ceil(_BIN_S * self._cell.rate_hz)

    def _binned(self, current_pa: Floats) -> Floats:
        starts = np.arange(0, current_pa.shape[-1], self._width)
        return np.add.reduceat(current_pa, starts, axis=-1) / self._width

    def _smoothed(self, binned_pa: Floats) -> Floats:
        return passive_swing(binned_pa, self._response.tau_ms, self._cell.rate_hz / self._width)

    def _swing_pa(self, current_pa: Floats) -> Floats:
        return self._smoothed(self._binned(current_pa))
