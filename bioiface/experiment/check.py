"""`check`: what a protocol would do on a rig, found without opening the rig."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.experiment.calibration import probe_s
from bioiface.experiment.cell import WAKE_S
from bioiface.rig.pulses import can_be_harmed, check_s
from bioiface.rig.settings import RigSettings, RigSource, load_rig
from bioiface.tasks.loading import ProtocolSource, load_protocol, source_name
from bioiface.tasks.network_task import require_small_enough
from bioiface.tasks.plan import Plan

CELL_LIFE_S = 1800.0
_USUAL_PROBES = 19  # to find the firing scale of a cell 20 mV under its threshold


@dataclass(frozen=True)
class ScaleRange:
    """The currents that no trial exceeds: with a network, those of a fully coherent patch."""

    scale_pa: float
    min_current_pa: float
    max_current_pa: float


@dataclass(frozen=True)
class Summary:
    """With automatic scales or a controller, `scales` is empty and the peak is the rig's limit."""

    task: str
    trials: int
    sets: int
    trial_s: float
    duration_s: float
    peak_current_pa: float
    limit_pa: float
    floor_pa: float | None
    scales: tuple[ScaleRange, ...]
    calibration_s: float = 0.0  # the part of `duration_s` in test pulses and probes: an estimate
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        current = (
            f"Peak current {self.peak_current_pa:z,.0f} pA"
            if self.scales
            else "The current is chosen during the run"
        )
        calibration = f", {self.calibration_s:.0f} s of it on checks" if self.calibration_s else ""
        trials = "1 trial" if self.trials == 1 else f"{self.trials:,} trials"
        sets = "1 set" if self.sets == 1 else f"{self.sets:,} sets"
        plan = (
            f"{self.task}: {trials} in {sets}, {self.trial_s:g} s each, "
            f"{self.duration_s / 60:.1f} min in all{calibration}. {current}; "
            f"the rig's limit is {self.limit_pa:,g} pA."
        )
        return " ".join([plan, *(f"Warning: {warning}" for warning in self.warnings)])


@checked
def check(protocol: ProtocolSource, rig: RigSource = "lif") -> Summary:
    """Say what a protocol would do on a rig, without opening it. Refuses what it must not play.

    Parameters
    ----------
    protocol : path, bundled name, dict or Task
    rig : path, bundled name, dict or RigSettings

    Returns
    -------
    Summary
        With `trials`, `sets`, `duration_s`, `peak_current_pa`, `warnings` and `to_json()`.

    Examples
    --------
    >>> bioiface.check("memory", "lif").trials
    768
    """
    return summarise(Plan(load_protocol(protocol)), load_rig(rig), source_name(protocol))


def summarise(plan: Plan, rig: RigSettings, source: str) -> Summary:
    try:
        return _summarise(plan, rig)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _summarise(plan: Plan, rig: RigSettings) -> Summary:
    protocol, electrodes = plan.protocol, rig.per_electrode
    limit_pa = min(electrode.limits.max_current_pa for electrode in electrodes)
    sharers = len(electrodes) if protocol.decoders == "shared" else 1
    if sharers > 1 and protocol.closed_loop:
        raise InputError(
            f"each trial of {protocol.task} waits for the ones before, so cells cannot share a "
            'set. Write decoders = "each".'
        )
    if sharers > 1 and protocol.scoring.sets == "none":
        raise InputError(
            f"{protocol.task} has no answer for cells to share, and each would get only some of "
            'its trials. Write decoders = "each".'
        )
    if protocol.feedback in ("chains", "stream"):
        rig.require(protocol.feedback, f"a {protocol.task}")
    playable = map(protocol.repertoire, range(protocol.conditions))
    windows = (window for slots in playable for slot in slots for window in slot.windows)
    if protocol.adaptive and not any(window.should_fire for window in windows):
        raise InputError("automatic scales need a trial that should fire. List scales_pa.")
    require_small_enough(max(map(len, plan.slots)), plan.timeline, rig.rate_hz)
    plan.require_playable()
    is_fixed = not protocol.adaptive and protocol.feedback != "stream"
    scales = [
        ScaleRange(scale_pa, *plan.current_range_pa(scale_pa, rig.rate_hz).tolist())
        for scale_pa in (sorted(plan.scales_pa) if is_fixed else ())
    ]
    for number, own in enumerate(electrodes, start=1):
        cell = f"for cell {number} " if rig.electrodes else ""
        for scale in reversed(scales):
            at = f"{cell}at a scale of {scale.scale_pa:g} pA"
            _require_within(own, at, scale.min_current_pa, scale.max_current_pa)
        if protocol.adaptive or can_be_harmed(own):
            at = f"{cell}at pulse_pa under [cell_check]"
            _require_within(own, at, own.cell_check.pulse_pa, 0.0)
    peaks_pa = [max(-scale.min_current_pa, scale.max_current_pa) for scale in scales]
    sweeps = sum(math.ceil(len(slots) / sharers) for slots in plan.slots)
    sweeps *= protocol.repeats * len(plan.scales_pa)
    calibration_s = max(_calibration_s(plan, own, sweeps) for own in electrodes)
    duration_s = sweeps * plan.period_s + calibration_s
    sets = protocol.repeats * len(plan.scales_pa) * protocol.conditions
    warnings = []
    if rig.real_time and duration_s > CELL_LIFE_S:
        warnings.append(
            f"this outlasts a patched cell. One that lives {CELL_LIFE_S / 60:g} min finishes about "
            f"{int(sets * CELL_LIFE_S / duration_s):,} of these sets: lower repeats, list fewer "
            "scales, or start from memory-fast."
        )
    return Summary(
        task=protocol.task,
        trials=plan.trial_count,
        sets=sets,
        trial_s=plan.timeline.duration_s,
        duration_s=duration_s,
        peak_current_pa=max(peaks_pa, default=limit_pa),
        limit_pa=limit_pa,
        floor_pa=protocol.floor_pa,
        scales=tuple(scales),
        calibration_s=calibration_s,
        warnings=tuple(warnings),
    )


def _calibration_s(plan: Plan, rig: RigSettings, sweeps: int) -> float:
    """For an ordinary cell. A slow one takes longer."""
    protocol, timing = plan.protocol, plan.protocol.timing
    if not (protocol.adaptive or can_be_harmed(rig)):
        return 0.0
    sets = protocol.repeats * len(plan.scales_pa) * protocol.conditions
    set_s = sweeps * plan.period_s / sets
    checks = math.ceil(sets / max(math.ceil(timing.check_every_s / set_s), 1))
    first_s, pulse_s = check_s(rig)
    pulse_s += max(WAKE_S - plan.timeline.duration_s + plan.timeline.stop_s, 0)
    # On a bench, a test pulse is played within the interval after its trial.
    extra_s = max(pulse_s - timing.interval_s, 0) if rig.real_time else pulse_s
    pulses = sweeps if rig.real_time and not timing.check_every_s else checks
    total_s = first_s + pulses * extra_s
    if protocol.adaptive:
        total_s += (_USUAL_PROBES + checks - 1) * probe_s(plan)
        total_s += checks * timing.interval_s if rig.real_time else 0
    return round(total_s, 2)


def _require_within(rig: RigSettings, at: str, lowest_pa: float, highest_pa: float) -> None:
    try:
        rig.limits.check_current(np.array([lowest_pa, highest_pa]), rig.holding_pa)
    except InputError as error:
        raise InputError(f"{at}, {error}") from None
    if (peak_pa := max(-lowest_pa, highest_pa)) > rig.reach_pa:
        raise InputError(
            f"{at}, the current reaches {peak_pa:,.1f} pA, and the board's range ends at "
            f"{rig.reach_pa:,g} pA. Lower it, raise command_range_v under [board], or set the "
            "amplifier to more pA per volt."
        )
