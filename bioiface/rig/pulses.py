"""Test pulses whose size, length and spacing follow the cell."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.ephys.properties import PulseResponse
from bioiface.rig.adapter import Capture
from bioiface.rig.cell_check import PULSES_AVERAGED, PULSES_TO_BE_SURE, CellCheckError, Pulse
from bioiface.rig.monitor import monitor_gain
from bioiface.rig.settings import RigSettings

T = TypeVar("T")
Played = tuple[Capture, float]  # and its start, in seconds since the run began
# A step that needs sweeps: it yields each current, and is sent what came back.
Probing = Generator[Floats, Played, T]

_ROUNDS, _PULSES_AGAIN = 3, 3
_FIRST_SHARE, _MOST_GROWTH, _LEAST_PA = 0.2, 8.0, 1.0
# A pulse suits a cell that it moves by this much, clear of its noise, and for this long.
_LEAST_MV, _AIM_MV, _MOST_MV, _LEAST_NOISES, _LEAST_TAUS = 1.5, 5.0, 8.0, 6.0, 4.5
_SHORTEST_FITTED_S, _LONGEST_TAU_S = 0.3, 0.15


def drive(probing: Probing[T], play: Callable[[Floats], Played]) -> T:
    """Play the sweeps that one cell's step asks for. The step hears of any error first."""
    try:
        current_pa = next(probing)
        while True:
            try:
                played = play(current_pa)
            except (RigError, KeyboardInterrupt) as error:
                current_pa = probing.throw(error)
            else:
                current_pa = probing.send(played)
    except StopIteration as done:
        return cast(T, done.value)


def can_be_harmed(settings: RigSettings) -> bool:
    """Any cell on a bench, and a model cell whose rig file sets a lowest Vm."""
    return settings.real_time or settings.limits.min_vm_mv > -1000


@dataclass
class Pulser:
    """Measures the cell on one electrode. `keep` is given each group of pulses with its result."""

    settings: RigSettings
    rate_hz: float
    keep: Callable[[Sequence[Played], PulseResponse], None] = lambda played, response: None

    def __post_init__(self) -> None:
        self.pulse = Pulse(self.settings.cell_check.pulse_pa)
        self.gain_is_vouched = False
        self.monitor_problem: str | None = None
        self._is_fitted = False

    def examine(
        self, doubt: Callable[[PulseResponse], str | None] = lambda response: None
    ) -> Probing[PulseResponse]:
        """Measure the cell with several pulses, and stop if it is not a plausible one."""
        response = yield from self.measure(PULSES_AVERAGED)
        # The answer is a few millivolts, which a second of synaptic input can hide. Rest is sure.
        is_sure = self.monitor_problem or not self.settings.cell_check.rests_plausibly(response)
        if (self.problem(response) or doubt(response)) and not is_sure:
            response = yield from self.measure(PULSES_TO_BE_SURE)
        if problem := self.problem(response) or doubt(response):
            raise CellCheckError(f"the cell failed its check: {problem}")
        return response

    def problem(self, response: PulseResponse) -> str | None:
        """The likeliest thing wrong with the last pulses, and what to do about it."""
        check = self.settings.cell_check
        return (
            check.wiring_problem(response)
            or self.monitor_problem
            or check.cell_problem(response, self.gain_is_vouched)
        )

    def measure(self, count: int, wait_s: float = 0.0) -> Probing[PulseResponse]:
        """The first call fits the pulse to the cell. `wait_s` of silence come first."""
        if self._is_fitted:
            return (yield from self._play(count, wait_s))
        self._is_fitted, scouts = True, []
        if can_be_harmed(self.settings):
            scouts = [(yield from self._scout())]
        response = yield from self._play(count - len(scouts), wait_s, scouts)
        for _ in range(_ROUNDS):
            if (better := self._suited_to(response)) == self.pulse:
                break
            self.pulse = better
            response = yield from self._play(max(count - 1, _PULSES_AGAIN))
        return response

    def _scout(self) -> Probing[Played]:
        """A gentle first pulse, since the usual one takes a cell of 2 GOhm down by 40 mV."""
        check, amplitude_pa = self.settings.cell_check, self.pulse.amplitude_pa
        gentle = replace(self.pulse, amplitude_pa=min(_FIRST_SHARE * amplitude_pa, -_LEAST_PA))
        with check.blaming_the_gains(gentle):
            played = yield gentle.current_pa(self.rate_hz)
        response = check.response([played[0].sweep], gentle)
        fall_mv = _fall_mv(response, gentle)
        # Only what stands out of the noise counts.
        if (fall_mv - response.noise_mv) / _FIRST_SHARE > _MOST_MV:
            wanted_pa = gentle.amplitude_pa * _AIM_MV / fall_mv
            self.pulse = replace(self.pulse, amplitude_pa=min(round(wanted_pa), -_LEAST_PA))
        return played

    def _play(
        self, count: int, wait_s: float = 0.0, scouts: Sequence[Played] = ()
    ) -> Probing[PulseResponse]:
        check, played = self.settings.cell_check, []
        pulse = replace(self.pulse, baseline_s=self.pulse.baseline_s + wait_s)
        with check.blaming_the_gains(pulse):
            for _ in range(count):
                played.append((yield pulse.current_pa(self.rate_hz)))
        captures = [capture for capture, _ in played]
        monitor = monitor_gain(captures)
        self.monitor_problem = monitor.problem if monitor else None
        state = captures[0].amplifier
        self.gain_is_vouched |= bool((state and state.gain_vouched) or (monitor and monitor.agrees))
        response = check.response([capture.sweep for capture in captures], pulse)
        self.keep([*scouts, *played], response)
        return response

    def _suited_to(self, response: PulseResponse) -> Pulse:
        """The pulse itself, if it suits. It never grows on a reading that may be wrong."""
        check, pulse, limits = self.settings.cell_check, self.pulse, self.settings.limits
        is_a_cell = check.rests_plausibly(response) and not check.wiring_problem(response)
        if not is_a_cell or self.monitor_problem:
            return pulse
        fall_mv, tau_s = _fall_mv(response, pulse), min(response.tau_ms / 1000, _LONGEST_TAU_S)
        room_pa = min(limits.max_current_pa - abs(self.settings.holding_pa), self.settings.reach_pa)
        most_pa = min(_MOST_GROWTH * -check.pulse_pa, room_pa)
        wanted_pa = np.floor(-pulse.amplitude_pa * _AIM_MV / max(fall_mv, 0.01))
        amplitude_pa = -float(np.clip(wanted_pa, _LEAST_PA, most_pa))
        least_mv = min(max(_LEAST_MV, _LEAST_NOISES * response.noise_mv), 0.7 * _AIM_MV)
        size_suits = least_mv <= fall_mv <= _MOST_MV or amplitude_pa == pulse.amplitude_pa
        longest_s = max(_SHORTEST_FITTED_S, 3 * _LEAST_TAUS * tau_s)
        if size_suits and _LEAST_TAUS * tau_s <= pulse.pulse_s <= longest_s:
            return pulse
        return Pulse(
            amplitude_pa,
            baseline_s=max(Pulse.baseline_s, round(4 * tau_s, 2)),
            pulse_s=max(_SHORTEST_FITTED_S, round(6 * tau_s, 2)),
            recovery_s=max(Pulse.recovery_s, round(1.5 * tau_s, 2)),
        )


def _fall_mv(response: PulseResponse, pulse: Pulse) -> float:
    return (response.input_resistance_mohm + response.access_mohm) * -pulse.amplitude_pa / 1000
