"""`rig test`: is the rig wired and scaled as its file says?"""

from dataclasses import dataclass, replace

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError, RigError
from bioiface.base.inputs import checked
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.ephys.properties import PulseResponse
from bioiface.rig.adapter import Capture, Moment, Stimulus
from bioiface.rig.cell_check import PULSES_TO_BE_SURE
from bioiface.rig.loop_test import LoopTest, time_loops
from bioiface.rig.open_rig import Rig, open_rig
from bioiface.rig.pulses import Played, Pulser, drive
from bioiface.rig.settings import RigSource

SCALING_TOLERANCE = 0.15


@dataclass(frozen=True)
class RigTest:
    rate_hz: float
    response: PulseResponse
    problems: tuple[str, ...]
    amplifier: AmplifierState | None = None
    loops: LoopTest | None = None  # None for a simulation, and after a problem
    electrodes: tuple["RigTest", ...] = ()  # with several, each one's; the rest is the first's


@checked
def check_rig(rig: RigSource, model_cell_mohm: float | None = None) -> RigTest:
    """Play small pulses into a cell, or into a model cell of known resistance.

    Parameters
    ----------
    rig : path, bundled name, dict or RigSettings
    model_cell_mohm : float, optional
        The resistance of a model cell that is attached, to check the gains against.

    Returns
    -------
    RigTest
        With `problems`, which is empty if it passed, and the cell's `response`.

    Examples
    --------
    >>> bioiface.check_rig("lif").problems
    ()
    """
    if model_cell_mohm is not None and not 1 <= model_cell_mohm <= 10_000:
        raise InputError(f"a model cell of {model_cell_mohm:g} MOhm: give from 1 to 10,000.")
    with open_rig(rig) as opened:
        each = [_test_of(opened, index, model_cell_mohm) for index in range(len(opened.electrodes))]
        if len(each) > 1:
            problems = (f"cell {n}: {p}" for n, own in enumerate(each, 1) for p in own.problems)
            return replace(each[0], problems=tuple(problems), electrodes=tuple(each))
        is_timed = opened.settings.real_time and not each[0].problems
        return replace(each[0], loops=time_loops(opened) if is_timed else None)


def _test_of(rig: Rig, index: int, model_cell_mohm: float | None) -> RigTest:
    """One electrode at a time, so that crossed cables show as a cell that does not answer."""
    pulser = Pulser(rig.electrodes[index], rig.rate_hz)
    captures: list[Capture] = []

    def play(current_pa: Floats) -> Played:
        moment = Moment(len(captures), sum(capture.sweep.duration_s for capture in captures))
        stimuli: list[Stimulus | None] = [None] * len(rig.electrodes)
        stimuli[index] = Stimulus(current_pa, moment)
        captures.extend(filter(None, rig.play_together(stimuli)))
        return captures[-1], moment.at_s

    try:
        response = drive(pulser.measure(PULSES_TO_BE_SURE), play)
    except RigError as error:
        if len(rig.electrodes) > 1:
            error.add_note(f"Cell {index + 1} was being tested.")
        raise
    problems = tuple(filter(None, _problems(pulser, response, model_cell_mohm)))
    return RigTest(rig.rate_hz, response, problems, captures[-1].amplifier)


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
