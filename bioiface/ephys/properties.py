"""Rest, input resistance, time constant and rheobase, from a cell's response to current steps."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.ephys.spikes import LARGEST_VM_MV
from bioiface.ephys.steps import Step, find_steps, holding_samples, without_transients
from bioiface.ephys.sweep import Sweep

_MOHM_PER_MV_PA = 1e3
_AVERAGE_S = 0.1
_SHORTEST_STEP_S = 0.04
# The electrode's own transient, which follows each edge of the current.
_EDGE_BLANK_S = 0.5e-3
_EDGE_REACH_S = 4e-3
_FIT_BIN_S = 0.5e-3
_LONGEST_FIT_S = 0.5
_TAU_RANGE_S = (1e-3, 0.2)
_SETTLED_TAUS = 4
# A rebound makes the end of a step differ from its start by more than this share of the swing.
_MIRRORED_SHARE = 0.25
# With no current to go by, the part of a sweep that Clampex always leaves at holding.
_HOLDING_SHARE = 1 / 64


@dataclass(frozen=True)
class CellProperties:
    """Each is None when the sweeps cannot show it. No junction potential is subtracted."""

    rest_mv: float | None
    input_resistance_mohm: float | None
    tau_ms: float | None
    rheobase_pa: float | None


@dataclass(frozen=True)
class PulseResponse:
    """The fit of one resistor and capacitor, behind a series resistance, to a square pulse.

    Both resistances are signed. `access_mohm` is the instant jump of Vm that the bridge has not
    balanced, and is not part of `input_resistance_mohm`. `noise_mv` is the baseline's RMS.
    """

    rest_mv: float
    input_resistance_mohm: float
    tau_ms: float
    noise_mv: float
    access_mohm: float


def pulse_response(sweep: Sweep) -> PulseResponse:
    """Fit the sweep's longest square pulse, which need not last until Vm settles."""
    steps = [] if sweep.current_pa is None else find_steps(sweep.current_pa, sweep.rate_hz)
    if not steps:
        raise InputError("The sweep's current holds no square pulse after a baseline.")
    if not np.isfinite(sweep.vm_mv).all():
        raise InputError("The pulse cannot be measured: some samples of Vm are not numbers.")
    return _fit_step(sweep, max(steps, key=lambda step: step.stop - step.start))


def edge_access_mohm(sweep: Sweep, start: int, stop: int, tau_ms: float) -> float:
    """The jump of Vm at a pulse's two edges, which slow noise and sag leave alone."""
    assert sweep.current_pa is not None
    reach = max(round(_EDGE_REACH_S * sweep.rate_hz), 8)
    offsets = np.r_[-reach:0, 1 + round(_EDGE_BLANK_S * sweep.rate_hz) : reach]
    after = offsets > 0
    charge = after * -np.expm1(-1000 * offsets / (max(tau_ms, 2.0) * sweep.rate_hz))
    design = np.column_stack([after, np.ones(len(offsets)), offsets / reach, charge])
    change_mv = (sweep.vm_mv[start + offsets] - sweep.vm_mv[stop + offsets]) / 2
    jump_mv = np.linalg.lstsq(design, change_mv)[0][0]
    return float(_MOHM_PER_MV_PA * jump_mv / (sweep.current_pa[start] - sweep.current_pa[0]))


def passive_swing(current_pa: Floats, tau_ms: float, rate_hz: float) -> Floats:
    """The current as a passive membrane smooths it, in pA: times its resistance, that is Vm."""
    from scipy.signal import lfilter

    kept = math.exp(-1000 / (tau_ms * rate_hz))
    return lfilter([1 - kept], [1, -kept], current_pa)


def cell_properties(
    sweeps: Iterable[tuple[Sweep, Ints]],
) -> tuple[CellProperties, dict[str, str]]:
    """Medians over sweeps and their spikes' samples, and the reason for each one that is None.

    Each sweep is visited once. Currents count from holding.
    """
    seen = _Responses()
    for sweep, peaks in sweeps:
        if len(sweep.vm_mv) and (np.abs(sweep.vm_mv) <= LARGEST_VM_MV).all():
            seen.add(sweep, peaks)
    cell = CellProperties(
        rest_mv=_median(seen.rests_mv),
        input_resistance_mohm=_median(seen.resistances_mohm),
        tau_ms=_weighted_median(seen.taus_ms),
        rheobase_pa=None if seen.is_pacemaker else min(seen.firing_steps_pa, default=None),
    )
    return cell, {name: seen.why_no(name) for name, value in vars(cell).items() if value is None}


@dataclass
class _Responses:
    """What the sweeps so far have shown."""

    sweeps: int = 0
    with_current: int = 0
    firing_at_rest: int = 0
    rests_mv: list[float] = field(default_factory=list)
    steps_pa: list[float] = field(default_factory=list)
    firing_steps_pa: list[float] = field(default_factory=list)
    resistances_mohm: list[float] = field(default_factory=list)
    # Each with its weight: noise moves tau in inverse proportion to the step.
    taus_ms: list[tuple[float, float]] = field(default_factory=list)

    def add(self, sweep: Sweep, peaks: Ints) -> None:
        self.sweeps += 1
        self.with_current += sweep.current_pa is not None
        quiet, _ = silent_samples(sweep)
        if _fires(peaks, 0, quiet):
            self.firing_at_rest += 1
        elif quiet:
            self.rests_mv.append(_mean_before(sweep, 0, quiet))
        steps = _long_steps(sweep, peaks)
        self.steps_pa += [step.amplitude_pa for step in steps]
        self.firing_steps_pa += [
            step.amplitude_pa
            for step in steps
            if step.amplitude_pa > 0 and _fires(peaks, step.start, step.stop)
        ]
        # Only from rest and before any spike: an afterhyperpolarisation lowers the resistance.
        for step in steps[:1]:
            from_rest = step.quiet_from < step.start and not _fires(peaks, 0, step.stop)
            if from_rest and step.amplitude_pa < 0:
                resistance_mohm, tau_ms = _passive_response(sweep, step)
                self.resistances_mohm.append(resistance_mohm)
                if tau_ms is not None:
                    self.taus_ms.append((tau_ms, step.amplitude_pa**2))

    @property
    def is_pacemaker(self) -> bool:
        """A cell that fires by itself has no rheobase; one stray spike does not make it one."""
        return self.firing_at_rest > len(self.rests_mv) / 4

    def why_no(self, name: str) -> str:
        if not self.sweeps:
            return "no sweep has a usable trace of Vm"
        if self.is_pacemaker and name in ("rest_mv", "rheobase_pa"):
            return "the cell fires with no stimulus"
        if name == "rest_mv":
            return "no sweep opens with a stretch at the holding current"
        if not self.with_current:
            return "the current is unknown"
        if not self.steps_pa:
            return f"the current holds no square step of {1e3 * _SHORTEST_STEP_S:g} ms or more"
        if name == "rheobase_pa":
            if max(self.steps_pa) < 0:
                return "no step is depolarising"
            return f"no step made the cell fire, up to {max(self.steps_pa):.0f} pA"
        if self.resistances_mohm:
            return "the response to the hyperpolarising steps is lost in noise or drift"
        return "no sweep's first step is hyperpolarising, from rest and before any spike"


def silent_samples(sweep: Sweep) -> tuple[int, int]:
    """How many samples at the start, and how many at the end, are known to hold no stimulus."""
    if sweep.current_pa is None:
        return int(len(sweep.vm_mv) * _HOLDING_SHARE), 0
    return holding_samples(sweep.current_pa, sweep.rate_hz)


def _long_steps(sweep: Sweep, peaks: Ints) -> list[Step]:
    if sweep.current_pa is None:
        return []
    steps = find_steps(without_transients(sweep.current_pa, sweep.rate_hz, peaks), sweep.rate_hz)
    return [step for step in steps if step.stop - step.start >= _SHORTEST_STEP_S * sweep.rate_hz]


def _fires(peaks: Ints, start: int, stop: int) -> bool:
    return bool(((peaks >= start) & (peaks < stop)).any())


def _median(values: list[float]) -> float | None:
    return float(np.median(values)) if values else None


def _weighted_median(pairs: list[tuple[float, float]]) -> float | None:
    if not pairs:
        return None
    values, weights = np.array(sorted(pairs)).T
    return float(np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, values))


def _mean_before(sweep: Sweep, earliest: int, stop: int) -> float:
    start = max(earliest, stop - max(1, round(_AVERAGE_S * sweep.rate_hz)))
    return float(sweep.vm_mv[start:stop].mean(dtype=float))


def _passive_response(sweep: Sweep, step: Step) -> tuple[float, float | None]:
    """The steady-state resistance in MOhm, and tau in ms if the response is clear of the noise."""
    fit = _fit_step(sweep, step)
    late = step.stop - (step.stop - step.start) // 4
    if (late - step.start) / sweep.rate_hz >= _SETTLED_TAUS * fit.tau_ms / 1e3:
        change_mv = _mean_before(sweep, late, step.stop) - fit.rest_mv
        resistance_mohm = _MOHM_PER_MV_PA * change_mv / step.amplitude_pa
    else:
        resistance_mohm = fit.input_resistance_mohm + fit.access_mohm
    charge_mv = fit.input_resistance_mohm * abs(step.amplitude_pa) / _MOHM_PER_MV_PA
    # A fit that ends at its bound has followed a drift.
    is_sound = charge_mv > 3 * fit.noise_mv and fit.tau_ms < 990 * _TAU_RANGE_S[1]
    return resistance_mohm, _edge_tau_ms(sweep, step, fit.tau_ms) if is_sound else None


def _edge_tau_ms(sweep: Sweep, step: Step, rough_ms: float) -> float:
    """From just after a long step's edges: later, sag and slow noise outweigh the charging."""
    lead = min(step.start - step.quiet_from, round(_AVERAGE_S * sweep.rate_hz))
    span = round(max(_AVERAGE_S, _SETTLED_TAUS * rough_ms / 1e3) * sweep.rate_hz)
    if lead + span > step.stop - step.start:
        return rough_ms
    on_mv, off_mv = (
        sweep.vm_mv[edge - lead : edge + span] - _mean_before(sweep, edge - lead, edge)
        for edge in (step.start, step.stop)
    )
    if step.stop + span <= step.quiet_until and (
        np.std(on_mv + off_mv) < _MIRRORED_SHARE * abs(on_mv[-span // 2 :].mean())
    ):
        on_mv = (on_mv - off_mv) / 2
    opening = Step(0, lead, lead + span, lead + span, step.amplitude_pa)
    return _fit_step(Sweep(on_mv, sweep.rate_hz), opening).tau_ms


def _fit_step(sweep: Sweep, step: Step) -> PulseResponse:
    rate_hz = sweep.rate_hz
    length = step.stop - step.start
    first = max(step.quiet_from, step.start - round(_AVERAGE_S * rate_hz))
    last = min(step.quiet_until, step.stop + length, step.start + round(_LONGEST_FIT_S * rate_hz))
    blank = 1 + int(min(_EDGE_BLANK_S * rate_hz, length / 4))
    spans = ((first, step.start), (step.start + blank, step.stop), (step.stop + blank, last))
    width = max(1, min(round(_FIT_BIN_S * rate_hz), length // 8))
    samples = np.concatenate(
        [
            np.arange(start, min(stop, last) - width + 1, width)[:, None] + np.arange(width)
            for start, stop in spans
        ]
    )
    times_s = (samples.mean(axis=1) - step.start) / rate_hz
    vm_mv = sweep.vm_mv[samples].mean(axis=1, dtype=float)
    # Past the pulse's own length, tau and the resistance can no longer be told apart.
    low_s, high_s = _TAU_RANGE_S[0], float(np.clip(length / rate_hz, 0.05, _TAU_RANGE_S[1]))
    on = (times_s > 0) & (times_s <= length / rate_hz)
    since_on_s, since_off_s = np.maximum(times_s, 0), np.maximum(times_s - length / rate_hz, 0)
    # The level and the jump are taken out first, which leaves one product for each tau.
    linear = np.column_stack([np.ones_like(times_s), on])
    basis = np.linalg.qr(linear)[0]
    for _ in range(3):
        taus_s = np.geomspace(low_s, high_s, 17)
        charges = np.exp(-since_off_s / taus_s[:, None]) - np.exp(-since_on_s / taus_s[:, None])
        own = charges - charges @ basis @ basis.T
        explained = (own @ (vm_mv - vm_mv.mean())) ** 2 / np.maximum(np.sum(own**2, axis=1), 1e-30)
        best = int(np.argmax(explained))
        low_s, high_s = taus_s[max(best - 1, 0)], taus_s[min(best + 1, len(taus_s) - 1)]
    _, jump_mv, charge_mv = np.linalg.lstsq(np.column_stack([linear, charges[best]]), vm_mv)[0]
    baseline_mv = sweep.vm_mv[first : step.start]
    return PulseResponse(
        rest_mv=float(baseline_mv.mean(dtype=float)),
        input_resistance_mohm=float(_MOHM_PER_MV_PA * charge_mv / step.amplitude_pa),
        tau_ms=float(1e3 * taus_s[best]),
        noise_mv=float(baseline_mv.std(dtype=float)),
        access_mohm=float(_MOHM_PER_MV_PA * jump_mv / step.amplitude_pa),
    )
