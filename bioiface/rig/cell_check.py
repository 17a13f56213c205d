"""A small pulse shows whether a cell answers as one in current clamp should."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.base.settings import Settings
from bioiface.ephys.properties import PulseResponse, pulse_response
from bioiface.ephys.spikes import detect_spikes
from bioiface.ephys.sweep import Sweep
from bioiface.rig.limits import VmLimitError

BASELINE_S, PULSE_S, RECOVERY_S = 0.08, 0.12, 0.05
PULSES_AVERAGED, PULSES_TO_BE_SURE = 4, 12
# A membrane charges. A response that is mostly an instant step comes from something else.
_LEAST_CHARGING_SHARE, _FASTEST_TAU_MS = 0.3, 1.5
_CHECK_GAINS = "Check that command_pa_per_v and vm_output_mv_per_mv match the amplifier's gains"

PlayPulse = Callable[[Floats], Sweep]


class CellCheckError(RigError):
    """What is on the electrode does not answer as a cell in current clamp."""


class CellCheck(Settings):
    """The `[cell_check]` table: what counts as a plausible cell."""

    pulse_pa: float = Field(-20.0, ge=-500, le=-1)
    min_rest_mv: float = -110.0
    max_rest_mv: float = -35.0
    min_resistance_mohm: float = Field(20.0, ge=0)
    max_resistance_mohm: float = Field(800.0, gt=0)
    max_noise_mv: float = Field(2.0, gt=0)

    def pulse(self, rate_hz: float) -> Floats:
        lengths = [round(time_s * rate_hz) for time_s in (BASELINE_S, PULSE_S, RECOVERY_S)]
        return np.repeat([0.0, self.pulse_pa, 0.0], lengths)

    def measure(self, play: PlayPulse, rate_hz: float, pulses: int) -> PulseResponse:
        with self.blaming_the_gains():
            return self.response([play(self.pulse(rate_hz)) for _ in range(pulses)])

    @contextlib.contextmanager
    def blaming_the_gains(self) -> Iterator[None]:
        try:
            yield
        except VmLimitError as error:
            raise CellCheckError(
                f"Vm reads {error.vm_mv:.0f} mV at a pulse of only {self.pulse_pa:g} pA, which no "
                f"cell does. {_CHECK_GAINS}, and that it is in current clamp."
            ) from error

    def response(self, sweeps: list[Sweep]) -> PulseResponse:
        rate_hz = sweeps[0].rate_hz
        # A healthy cell may fire now and then. The median is blind to a stray synaptic event too.
        sweeps = [s for s in sweeps if not len(detect_spikes(s.vm_mv, rate_hz))] or sweeps
        vm_mv = np.median([sweep.vm_mv for sweep in sweeps], axis=0)
        noise_mv = np.median([pulse_response(sweep).noise_mv for sweep in sweeps])
        response = pulse_response(Sweep(vm_mv, rate_hz, sweeps[0].current_pa))
        return replace(response, noise_mv=float(noise_mv))

    def problem(self, response: PulseResponse) -> str | None:
        """The likeliest thing wrong, and what to do about it."""
        return self.wiring_problem(response) or self.cell_problem(response)

    def rests_plausibly(self, response: PulseResponse) -> bool:
        return self.min_rest_mv <= response.rest_mv <= self.max_rest_mv

    def wiring_problem(self, response: PulseResponse) -> str | None:
        total_mohm = response.input_resistance_mohm + response.access_mohm
        charges = (
            abs(response.input_resistance_mohm) > _LEAST_CHARGING_SHARE * abs(total_mohm)
            and response.tau_ms > _FASTEST_TAU_MS
        )
        if response.rest_mv > self.max_rest_mv and not charges:
            return (
                f"Vm reads {response.rest_mv:.0f} mV and does not charge as a membrane does. "
                "Either the amplifier is in voltage clamp: switch it to current clamp. Or the "
                "seal is lost: patch a new cell."
            )
        if total_mohm < -self.min_resistance_mohm and not self.noise_problem(response):
            return (
                "Vm rises when the current is negative: the polarity is inverted. Check the "
                "command's wiring, and that the bridge is not overbalanced."
            )
        return None

    def cell_problem(self, response: PulseResponse) -> str | None:
        rest_mv, resistance_mohm = response.rest_mv, response.input_resistance_mohm
        if not self.rests_plausibly(response):
            lost = "If the seal is lost, patch a new cell. " if rest_mv > self.max_rest_mv else ""
            return (
                f"Vm rests at {rest_mv:.0f} mV, outside {self.min_rest_mv:g} to "
                f"{self.max_rest_mv:g} mV. {lost}Check the pipette offset, and that "
                "vm_output_mv_per_mv matches the amplifier's output gain. If this rest is right, "
                "widen the range under [cell_check]."
            )
        # Noise comes first, since it spoils the resistance.
        if problem := self.noise_problem(response):
            return problem
        if not self.min_resistance_mohm <= resistance_mohm <= self.max_resistance_mohm:
            return (
                f"the input resistance reads {resistance_mohm:.0f} MOhm, outside "
                f"{self.min_resistance_mohm:g} to {self.max_resistance_mohm:g}. {_CHECK_GAINS}, "
                "that its external command is on and it is not in I=0, and the seal. If this "
                "resistance is right, widen the range under [cell_check]."
            )
        return None

    def noise_problem(self, response: PulseResponse) -> str | None:
        if response.noise_mv > self.max_noise_mv:
            return (
                f"the noise is {response.noise_mv:.1f} mV RMS, over max_noise_mv = "
                f"{self.max_noise_mv:g}. Check the grounding and the seal. If the cell fires by "
                "itself, quieten it with a holding current on the amplifier, and give that as "
                "holding_pa under [amplifier]."
            )
        return None
