"""`rig test`: is the rig wired and scaled as its file says?"""

import itertools
from dataclasses import dataclass

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.ephys.properties import PulseResponse
from bioiface.rig.adapter import Capture, Moment, Stimulus
from bioiface.rig.cell_check import PULSES_TO_BE_SURE
from bioiface.rig.loop_test import LoopTest, time_loops
from bioiface.rig.open_rig import open_rig
from bioiface.rig.pulses import Played, Pulser, drive
from bioiface.rig.settings import RigSource, load_rig

SCALING_TOLERANCE = 0.15


@dataclass(frozen=True)
class RigTest:
    rate_hz: float
    response: PulseResponse
    problems: tuple[str, ...]
    amplifier: AmplifierState | None = None
    loops: LoopTest | None = None  # None for a simulation, and after a problem


def check_rig(rig: RigSource, model_cell_mohm: float | None = None) -> RigTest:
    """Play small pulses into a cell, or into a model cell of known resistance."""
    if model_cell_mohm is not None and not 1 <= model_cell_mohm <= 10_000:
        raise InputError(f"a model cell of {model_cell_mohm:g} MOhm: give from 1 to 10,000.")
    settings = load_rig(rig)
    seeds = itertools.count()
    with open_rig(settings) as opened:
        pulser = Pulser(settings, opened.rate_hz)
        captures: list[Capture] = []

        def play(current_pa: Floats) -> Played:
            moment = Moment(next(seeds), sum(capture.sweep.duration_s for capture in captures))
            captures.append(opened.play(Stimulus(current_pa, moment)))
            return captures[-1], moment.at_s

        response = drive(pulser.measure(PULSES_TO_BE_SURE), play)
        problems = tuple(filter(None, _problems(pulser, response, model_cell_mohm)))
        loops = time_loops(opened) if settings.real_time and not problems else None
    return RigTest(opened.rate_hz, response, problems, captures[-1].amplifier, loops)


def _problems(
    pulser: Pulser, response: PulseResponse, model_cell_mohm: float | None
) -> list[str | None]:
    check = pulser.settings.cell_check
    wiring = check.wiring_problem(response)
    if model_cell_mohm is None:
        cell = wiring or check.cell_problem(response, pulser.gain_is_vouched)
        return [cell, pulser.monitor_problem]
    # A model cell rests at 0 mV, so only the scaling and the noise can be judged.
    scaling = _scaling_problem(response, model_cell_mohm)
    return [scaling, scaling and wiring, check.noise_problem(response), pulser.monitor_problem]


def _scaling_problem(response: PulseResponse, known_mohm: float) -> str | None:
    measured_mohm = response.input_resistance_mohm + response.access_mohm
    if abs(measured_mohm / known_mohm - 1) <= SCALING_TOLERANCE:
        return None
    return (
        f"the model cell of {known_mohm:g} MOhm reads {measured_mohm:.0f} MOhm, "
        f"{measured_mohm / known_mohm:.2g} times its value. Check that command_pa_per_v and "
        "vm_output_mv_per_mv match the amplifier's gains."
    )
