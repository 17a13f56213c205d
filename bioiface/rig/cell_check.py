"""A small pulse shows whether a cell answers as one in current clamp should."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.base.settings import Settings
from bioiface.ephys.properties import PulseResponse, edge_access_mohm, pulse_response
from bioiface.ephys.spikes import peak_times_s
from bioiface.ephys.sweep import Sweep
from bioiface.rig.limits import VmLimitError

PULSES_AVERAGED, PULSES_TO_BE_SURE = 4, 12
# A membrane charges. A response that is mostly an instant step comes from something else.
_LEAST_CHARGING_SHARE, _FASTEST_TAU_MS = 0.3, 1.5
# Under this, no current is reaching the cell, whoever vouches for the gains.
_LEAST_MOHM = 5.0
_BASELINE_S, _EDGE_S = 0.1, 0.006
_CHECK_GAINS = "Check that command_pa_per_v and vm_output_mv_per_mv match the amplifier's gains"


class CellCheckError(RigError):
    """What is on the electrode does not answer as a cell in current clamp."""


@dataclass(frozen=True)
class Pulse:
    """A square test pulse between two silences. The default times are the first to be tried."""

    amplitude_pa: float
    baseline_s: float = 0.08
    pulse_s: float = 0.12
    recovery_s: float = 0.05

    @property
    def duration_s(self) -> float:
        return self.baseline_s + self.pulse_s + self.recovery_s

    def current_pa(self, rate_hz: float) -> Floats:
        times_s = self.baseline_s, self.pulse_s, self.recovery_s
        return np.repeat([0.0, self.amplitude_pa, 0.0], [round(t * rate_hz) for t in times_s])


class CellCheck(Settings):
    """The `[cell_check]` table: what counts as a plausible cell."""

    pulse_pa: float = Field(-20.0, ge=-500, le=-1)
    """The test pulse to start from; it is then fitted to the cell."""
    pulse_mv: float = Field(-10.0, ge=-100, le=-1)
    """The bench's test pulse in voltage clamp."""
    min_rest_mv: float = -110.0
    """The lowest rest that passes."""
    max_rest_mv: float = -35.0
    """The highest rest that passes."""
    min_resistance_mohm: float = Field(15.0, ge=0)
    """The lowest input resistance that passes; 5 if a monitor or telegraph shows the gain."""
    max_resistance_mohm: float = Field(800.0, gt=0)
    """The highest that passes, unless a monitor or a telegraph vouches for the gain."""
    max_noise_mv: float = Field(2.0, gt=0)
    """The highest RMS noise that passes."""

    @contextlib.contextmanager
    def blaming_the_gains(self, pulse: Pulse) -> Iterator[None]:
        try:
            yield
        except VmLimitError as error:
            raise CellCheckError(
                f"Vm reads {error.vm_mv:.0f} mV at a pulse of only {pulse.amplitude_pa:g} pA, "
                f"which no cell does. {_CHECK_GAINS}, and that it is in current clamp."
            ) from error

    def response(self, sweeps: list[Sweep], pulse: Pulse) -> PulseResponse:
        """What some sweeps of one pulse show. Beside another cell's, they may be longer than it."""
        rate_hz, stop_s = sweeps[0].rate_hz, pulse.baseline_s + pulse.pulse_s
        start = round(pulse.baseline_s * rate_hz)
        stop = start + round(pulse.pulse_s * rate_hz)
        if (sent_pa := sweeps[0].current_pa) is not None:
            # A coarse converter rounds a small pulse, perhaps to nothing.
            step_pa = float(np.median(sent_pa[start:stop]) - np.median(sent_pa[:start]))
            pulse = replace(pulse, amplitude_pa=min(step_pa, pulse.amplitude_pa / 2))
        first_spikes_s = [min(peak_times_s(s.vm_mv, rate_hz), default=np.inf) for s in sweeps]
        # A rebound can spoil the recovery, which a pulse long enough to settle has no need of.
        settles = pulse.pulse_s > Pulse.pulse_s
        is_cut = settles or stop_s < max(first_spikes_s) < np.inf
        end_s = stop_s + _EDGE_S if is_cut else pulse.duration_s
        # A healthy cell may fire now and then. The median is blind to a stray synaptic event too.
        calm = [s for s, at_s in zip(sweeps, first_spikes_s, strict=True) if at_s > end_s] or sweeps
        current_pa = pulse.current_pa(rate_hz)[: round(end_s * rate_hz) + 1]
        traces_mv = np.array([sweep.vm_mv[: len(current_pa)] for sweep in calm])
        median = Sweep(np.median(traces_mv, axis=0), rate_hz, current_pa)
        fit = pulse_response(median)
        access_mohm = edge_access_mohm(median, start, stop, fit.tau_ms)
        resistance_mohm = fit.input_resistance_mohm
        if settles:
            fall_mv = median.vm_mv[stop - (stop - start) // 3 : stop].mean() - fit.rest_mv
            resistance_mohm = float(1000 * fall_mv / pulse.amplitude_pa - access_mohm)
        baselines_mv = traces_mv[:, max(start - round(_BASELINE_S * rate_hz), 0) : start]
        noise_mv = float(np.median(baselines_mv.std(axis=1, dtype=float)))
        return PulseResponse(fit.rest_mv, resistance_mohm, fit.tau_ms, noise_mv, access_mohm)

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

    def cell_problem(self, response: PulseResponse, gain_is_vouched: bool = False) -> str | None:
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
        reads = f"the input resistance reads {resistance_mohm:.0f} MOhm"
        least_mohm = self.min_resistance_mohm
        if resistance_mohm < (min(least_mohm, _LEAST_MOHM) if gain_is_vouched else least_mohm):
            return (
                f"{reads}, under min_resistance_mohm = {least_mohm:g}. {_CHECK_GAINS}, that its "
                "external command is on and it is not in I=0, and the seal. If this resistance is "
                "right, lower that key under [cell_check]."
            )
        if resistance_mohm > self.max_resistance_mohm and not gain_is_vouched:
            return (
                f"{reads}, over max_resistance_mohm = {self.max_resistance_mohm:g}, and Vm alone "
                f"cannot tell that from a wrong gain. {_CHECK_GAINS}. If they do, as with a small "
                "or cultured cell, raise max_resistance_mohm under [cell_check]: nothing else "
                "needs changing. With a current monitor or a telegraph, any resistance passes."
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
