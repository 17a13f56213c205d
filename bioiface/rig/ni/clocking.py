"""Puts a board's output and inputs on one clock, and finds what its converters make of them."""

import math
from dataclasses import dataclass

import nidaqmx
import numpy as np
from nidaqmx.constants import AcquisitionType, TaskMode
from nidaqmx.error_codes import DAQmxErrors as Code

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError, RigError
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.limits import extremes
from bioiface.rig.ni.board import Board

# How the driver may say that the inputs cannot have the output's clock.
_NO_ROUTE = {
    Code.ROUTE_NOT_SUPPORTED_BY_HW_ROUTING,
    Code.ROUTE_NOT_SUPPORTED_BY_HW,
    Code.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING,
    Code.INVALID_TERM_ROUTING,
    Code.ROUTING_PATH_NOT_AVAILABLE_ROUTING,
    Code.TRIG_LINE_NOT_FOUND_ROUTING,
    Code.TRIG_LINE_NOT_FOUND_SINGLE_DEV_ROUTE_ROUTING,
    Code.NO_COMMON_TRIG_LINE_FOR_ROUTE_ROUTING,
    Code.INVALID_ATTRIBUTE_VALUE,
}


@dataclass(frozen=True)
class Converters:
    """What the driver made of the rig file's rate and ranges."""

    # Each sweep asks for this again: a coerced rate, asked for, might round to the next divisor.
    asked_hz: float
    rate_hz: float
    shares_clock: bool
    command_step_v: float
    command_range_v: float
    input_rail_v: float

    @classmethod
    def of(cls, board: Board, rate_hz: float) -> "Converters":
        try:
            return cls._tried(board, rate_hz, shares_clock=True)
        except nidaqmx.DaqError as error:
            if error.error_type not in _NO_ROUTE:
                raise
        return cls._tried(board, rate_hz, shares_clock=False)

    @classmethod
    def _tried(cls, board: Board, rate_hz: float, shares_clock: bool) -> "Converters":
        with board.tasks():
            output, inputs = clocked_tasks(board, rate_hz, shares_clock, AcquisitionType.FINITE, 2)
            # Only a task that holds its hardware has its routes, and some properties (-200983).
            for task in (output, inputs):
                task.control(TaskMode.TASK_RESERVE)
            output_hz, wiring = output.timing.samp_clk_rate, board.wiring
            if not shares_clock and not math.isclose(inputs.timing.samp_clk_rate, output_hz):
                raise RigError(
                    f"NI board {wiring.name} would play at {output_hz:.10g} Hz and record at "
                    f"{inputs.timing.samp_clk_rate:.10g} Hz. Choose a rate_hz that both its clocks "
                    "can make, such as 10000 or 20000."
                )
            command = output.ao_channels[f"{wiring.name}/{wiring.command_channel}"]
            return cls(
                rate_hz,
                output_hz,
                shares_clock,
                1 / abs(command.ao_dev_scaling_coeff[1]),
                wiring.command_range_v,
                inputs.ai_channels[f"{wiring.name}/{wiring.vm_channel}"].ai_max,
            )

    def command_v(self, current_pa: Floats, amplifier: Amplifier) -> Floats:
        """The command on the DAC's steps. Past the range it is refused."""
        volts = amplifier.command_v(np.asarray(current_pa, dtype=float))
        peak_v = peak(volts)
        if not peak_v <= self.command_range_v:
            raise InputError(
                f"{peak_v * amplifier.command_pa_per_v:,.1f} pA needs a command of {peak_v:.3f} V, "
                f"past the board's range of +/-{self.command_range_v:g} V. Lower the scale, raise "
                "command_range_v under [board], or set the amplifier to more pA per volt."
            )
        steps = np.rint(volts / self.command_step_v)
        if peak_v + self.command_step_v > self.command_range_v:
            # The step nearest to full scale may lie just outside the range.
            top = self.command_range_v // self.command_step_v
            steps = steps.clip(-top, top)
        return steps * self.command_step_v


def peak(volts: Floats) -> float:
    lowest_v, highest_v = extremes(volts)
    return max(-lowest_v, highest_v)


def clocked_tasks(
    board: Board, rate_hz: float, shares_clock: bool, mode: AcquisitionType, samples: int
) -> tuple[nidaqmx.Task, nidaqmx.Task]:
    """The output and the inputs. Either these take its clock, or their start starts it.

    In the second case each divides the board's one timebase, so they cannot drift apart.
    """
    wiring = board.wiring
    output = board.output_task()
    output.timing.cfg_samp_clk_timing(rate_hz, sample_mode=mode, samps_per_chan=samples)
    inputs = board.input_task(board.recorded_channels, wiring.input_range_v)
    clock = f"/{wiring.name}/ao/SampleClock" if shares_clock else ""
    inputs.timing.cfg_samp_clk_timing(rate_hz, clock, sample_mode=mode, samps_per_chan=samples)
    if not shares_clock:
        output.triggers.start_trigger.cfg_dig_edge_start_trig(f"/{wiring.name}/ai/StartTrigger")
    return output, inputs
