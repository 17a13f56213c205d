"""The part of `rig test` that times closed loops on the device as it is, with no current."""

from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import SweepLostError
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.open_rig import Rig

_CHAINS, _SILENCE_S, _ARMED_S = 5, 0.02, 0.15
_STREAM_S, _LONGEST_LEAD_S = 1.0, 0.2


@dataclass(frozen=True)
class LoopTest:
    """A value is None if the rig has no such loop, or if it could not be played."""

    switch_ms: float | None  # the median, from Vm's crossing to the changed output
    worst_switch_ms: float | None
    lead_ms: float | None  # the rig file's if that held, or else the first doubling that did
    advice: tuple[str, ...]


class _Silent:
    def start(self, rate_hz: float) -> None: ...

    def respond(self, vm_mv: Floats) -> Floats:
        return np.zeros(len(vm_mv))


def time_loops(rig: Rig) -> LoopTest:
    abilities, advice = rig.settings.abilities, list[str]()
    switches_ms = _switches_ms(rig, advice) if abilities.chains else []
    lead_ms = _lead_ms(rig, advice) if abilities.stream else None
    if not switches_ms:
        return LoopTest(None, None, lead_ms, tuple(advice))
    return LoopTest(float(np.median(switches_ms)), max(switches_ms), lead_ms, tuple(advice))


def _switches_ms(rig: Rig, advice: list[str]) -> list[float]:
    """Noise that crosses the median of Vm stands in for a spike."""
    silence, armed = (round(time_s * rig.rate_hz) for time_s in (_SILENCE_S, _ARMED_S))
    zeros_pa, found_ms = np.zeros(silence + armed), list[float]()
    # With too little noise to cross, the recovery from one more test pulse has to do.
    pulse_pa = np.repeat([0.0, rig.settings.cell_check.pulse_pa, 0.0], [silence, armed, armed])
    try:
        for current_pa in [zeros_pa] * _CHAINS + [pulse_pa]:
            if current_pa is pulse_pa and found_ms:
                break
            vm_mv = rig.play(Stimulus(current_pa)).sweep.vm_mv[-armed:]
            threshold_mv = (vm_mv[0] + vm_mv[-1]) / 2 if current_pa.any() else np.median(vm_mv)
            first = Branch(current_pa, range(len(current_pa) - armed, len(current_pa)))
            chain = Chain((first, Branch(np.zeros(silence))), float(threshold_mv))
            capture = rig.play_chain(chain, Moment())
            if capture.fault:
                raise SweepLostError(capture.fault)
            found_ms += [switch.samples * 1000 / rig.rate_hz for switch in capture.switches]
    except SweepLostError as error:
        advice.append(f"A relay may fail here: {error}")
    return found_ms


def _lead_ms(rig: Rig, advice: list[str]) -> float | None:
    asked = rig.lead
    while _misses_a_deadline(rig):
        rig.lead *= 2
        if rig.lead > _LONGEST_LEAD_S * rig.rate_hz:
            advice.append("A controller may fail here: every lead that was tried ran late.")
            return None
    lead_ms = rig.lead * 1000 / rig.rate_hz
    if rig.lead > asked:
        advice.append(f"For a controller, raise lead_ms under [loop] to {lead_ms:.0f} or more.")
    return lead_ms


def _misses_a_deadline(rig: Rig) -> bool:
    try:
        return bool(rig.control(_Silent(), round(_STREAM_S * rig.rate_hz), Moment()).fault)
    except SweepLostError:
        return True
