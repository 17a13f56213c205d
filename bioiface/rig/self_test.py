"""`rig test`: is the rig wired and scaled as its file says?"""

import itertools
from dataclasses import dataclass

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.ephys.properties import PulseResponse
from bioiface.ephys.sweep import Sweep
from bioiface.rig.adapter import Capture, Moment, Stimulus
from bioiface.rig.cell_check import PULSES_TO_BE_SURE, CellCheck
from bioiface.rig.loop_test import LoopTest, time_loops
from bioiface.rig.open_rig import open_rig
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
    check, seeds = settings.cell_check, itertools.count()
    captures: list[Capture] = []
    with open_rig(settings) as opened:

        def play(current_pa: Floats) -> Sweep:
            captures.append(opened.play(Stimulus(current_pa, Moment(next(seeds)))))
            return captures[-1].sweep

        response = check.measure(play, opened.rate_hz, PULSES_TO_BE_SURE)
        found = [*_cell_problems(check, response, model_cell_mohm), _monitor_problem(captures)]
        problems = tuple(filter(None, found))
        loops = time_loops(opened) if settings.real_time and not problems else None
    return RigTest(opened.rate_hz, response, problems, captures[-1].amplifier, loops)


def _cell_problems(
    check: CellCheck, response: PulseResponse, model_cell_mohm: float | None
) -> list[str | None]:
    if model_cell_mohm is None:
        return [check.problem(response)]
    # A model cell rests at 0 mV, so only the scaling and the noise can be judged.
    scaling = _scaling_problem(response, model_cell_mohm)
    wiring = check.wiring_problem(response) if scaling else None
    return [scaling, wiring, check.noise_problem(response)]


def _scaling_problem(response: PulseResponse, known_mohm: float) -> str | None:
    measured_mohm = response.input_resistance_mohm + response.access_mohm
    if abs(measured_mohm / known_mohm - 1) <= SCALING_TOLERANCE:
        return None
    return (
        f"the model cell of {known_mohm:g} MOhm reads {measured_mohm:.0f} MOhm, "
        f"{measured_mohm / known_mohm:.2g} times its value. Check that command_pa_per_v and "
        "vm_output_mv_per_mv match the amplifier's gains."
    )


def _monitor_problem(captures: list[Capture]) -> str | None:
    monitors_pa = [capture.monitor_pa for capture in captures if capture.monitor_pa is not None]
    sent_pa = captures[0].sweep.current_pa
    if not monitors_pa or sent_pa is None:
        return None
    gain = float(np.polyfit(sent_pa, np.mean(monitors_pa, axis=0), 1)[0])
    if abs(gain - 1) <= SCALING_TOLERANCE:
        return None
    return (
        f"the current monitor reads {gain:.2g} times the command. Check that command_pa_per_v "
        "and monitor_pa_per_v match the amplifier's gains."
    )
