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

# Long enough for the sag of most cells. A slow cell gets a longer one.
SETTLING_PULSE = Pulse(0.0, baseline_s=0.1, pulse_s=0.3, recovery_s=0.05)
PULSES_FITTED = 3
_ROUNDS = 3
_FIRST_SHARE, _FIRST_GROWTH, _MOST_GROWTH, _LEAST_PA = 0.2, 3.0, 8.0, 1.0
# A pulse suits a cell that it moves by this much, and clear of its noise.
_LEAST_MV, _AIM_MV, _MOST_MV, _LEAST_NOISES = 1.5, 5.0, 9.0, 6.0
# It must also last this many time constants, with this many before the next.
_LEAST_TAUS, _LEAST_TAUS_APART, _LONGEST_TAU_S = 4.5, 3.5, 0.15


def check_s(settings: RigSettings) -> tuple[float, float]:
    """How long an ordinary cell's first check takes, and each pulse after it."""
    short_s, long_s = Pulse(0.0).duration_s, SETTLING_PULSE.duration_s
    if can_be_harmed(settings):
        return 2 * short_s + PULSES_FITTED * long_s, long_s
    return PULSES_AVERAGED * short_s, short_s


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
        self._is_new, self._is_fitted = True, False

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
        if self._is_new and can_be_harmed(self.settings):
            yield from self._approach()
            count = max(count - 2, PULSES_FITTED)
        self._is_new = False
        response = yield from self._play(count, wait_s)
        for _ in range(_ROUNDS):
            if not self._is_a_cell(response) or self._suits(response):
                break
            self.pulse = self._fitted_to(response)
            response = yield from self._play(max(count - 1, PULSES_FITTED))
        self._is_fitted = self._is_a_cell(response)
        return response

    def _approach(self) -> Probing[None]:
        """Two short pulses find the size of the long ones."""
        first_pa = self.pulse.amplitude_pa
        response = yield from self._play(1, scouts=[(yield from self._scout())])
        if self._is_a_cell(response):
            # One small answer says little of the time constant.
            is_clear = _fall_mv(response, self.pulse) > 2 * _LEAST_MV
            fitted = self._fitted_to(response if is_clear else replace(response, tau_ms=0.0))
            # A short pulse can read a slow cell far too low.
            now_pa, is_small = self.pulse.amplitude_pa, self.pulse.amplitude_pa > first_pa
            most_pa = now_pa if is_small else _FIRST_GROWTH * now_pa
            self.pulse = replace(fitted, amplitude_pa=max(fitted.amplitude_pa, most_pa))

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

    def _is_a_cell(self, response: PulseResponse) -> bool:
        """A pulse never grows on a reading that may be wrong."""
        check = self.settings.cell_check
        is_wrong = check.wiring_problem(response) or self.monitor_problem
        return check.rests_plausibly(response) and not is_wrong

    def _suits(self, response: PulseResponse) -> bool:
        pulse, fitted = self.pulse, self._fitted_to(response)
        least_mv = min(max(_LEAST_MV, _LEAST_NOISES * response.noise_mv), 0.7 * _AIM_MV)
        is_sized = least_mv <= _fall_mv(response, pulse) <= _MOST_MV
        tau_s = min(response.tau_ms / 1000, _LONGEST_TAU_S)
        # A model with no limits keeps the short pulse where that will do.
        shortest_s = SETTLING_PULSE.pulse_s if can_be_harmed(self.settings) else 0.0
        return (
            (is_sized or fitted.amplitude_pa == pulse.amplitude_pa)
            and max(_LEAST_TAUS * tau_s, shortest_s) <= pulse.pulse_s <= 2 * fitted.pulse_s
            and _LEAST_TAUS_APART * tau_s <= pulse.baseline_s + pulse.recovery_s
        )

    def _fitted_to(self, response: PulseResponse) -> Pulse:
        settings, tau_s = self.settings, min(response.tau_ms / 1000, _LONGEST_TAU_S)
        room_pa = min(settings.limits.max_current_pa - abs(settings.holding_pa), settings.reach_pa)
        most_pa = min(_MOST_GROWTH * -settings.cell_check.pulse_pa, room_pa)
        # An answer lost in the noise may be as large as the noise.
        fall_mv = max(_fall_mv(response, self.pulse), response.noise_mv, 0.01)
        wanted_pa = np.floor(-self.pulse.amplitude_pa * _AIM_MV / fall_mv)
        return Pulse(
            -float(np.clip(wanted_pa, _LEAST_PA, most_pa)),
            baseline_s=max(SETTLING_PULSE.baseline_s, round(3 * tau_s, 2)),
            pulse_s=max(SETTLING_PULSE.pulse_s, round(6 * tau_s, 2)),
            recovery_s=max(SETTLING_PULSE.recovery_s, round(1.5 * tau_s, 2)),
        )


def _fall_mv(response: PulseResponse, pulse: Pulse) -> float:
    return (response.input_resistance_mohm + response.access_mohm) * -pulse.amplitude_pa / 1000
