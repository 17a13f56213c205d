"""The meter is held against a circuit that scipy integrates, behind an amplifier's filter."""

import numpy as np
import pytest
from scipy import signal

from bioiface.ephys.clamp import ClampMeter, ClampSweep, answering_mode, pulse_mv

RATE_HZ, FINER = 20_000, 20
COMMAND_MV = pulse_mv(-10.0, RATE_HZ)


def circuit_pa(access_mohm, membrane_mohm=0.0, membrane_pf=0.0, stray_pf=0.5):
    command_mv = np.repeat(COMMAND_MV, FINER)
    current_pa = 1e3 * command_mv / access_mohm
    if membrane_pf:
        tau_s = 1e-6 * membrane_mohm * membrane_pf
        admittance = [1e3 * tau_s, 1e3], [access_mohm * tau_s, access_mohm + membrane_mohm]
        current_pa = signal.lfilter(*signal.bilinear(*admittance, RATE_HZ * FINER), command_mv)
    current_pa += 1e-3 * stray_pf * np.diff(command_mv, prepend=0) * RATE_HZ * FINER
    bessel = signal.bessel(4, 10_000, norm="mag", fs=RATE_HZ * FINER, output="sos")
    return signal.sosfilt(bessel, current_pa)[::FINER]


def read(meter, current_pa, pulses, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(pulses):
        noisy_pa = current_pa - 20 + rng.normal(0, 2, len(current_pa))
        reading = meter.read(ClampSweep(COMMAND_MV, noisy_pa, RATE_HZ))
    return reading


@pytest.mark.parametrize(
    ("mohm", "stage"),
    [(1, "bath"), (6, "bath"), (150, "sealing"), (2000, "sealed"), (10_000, "sealed")],
)
def test_a_pipette_and_a_seal(mohm, stage):
    reading = read(ClampMeter(), circuit_pa(mohm), 50)
    assert (reading.stage, reading.total_mohm) == (stage, pytest.approx(mohm, rel=0.1))


@pytest.mark.parametrize("cell", [(10, 500, 33), (15, 100, 200), (40, 2000, 15), (8, 30, 300)])
def test_a_whole_cell(cell):
    reading = read(ClampMeter(), circuit_pa(*cell), 20)
    found = reading.access_mohm, reading.membrane_mohm, reading.capacitance_pf
    assert found == pytest.approx(cell, rel=0.1)


def test_a_break_in_shows_at_the_first_pulse():
    meter = ClampMeter()
    assert read(meter, circuit_pa(8000), 50).pulses > 10
    assert read(meter, circuit_pa(12, 300, 60), 1).access_mohm == pytest.approx(12, rel=0.1)


def test_the_mode_shows_in_the_answer():
    charging = signal.lfilter([0.0025], [1, -0.9975], COMMAND_MV)
    assert answering_mode(COMMAND_MV, charging, RATE_HZ) == "current-clamp"
    assert answering_mode(COMMAND_MV, circuit_pa(15, 100, 200), RATE_HZ) == "voltage-clamp"
    assert answering_mode(COMMAND_MV, circuit_pa(5), RATE_HZ) is None


@pytest.mark.parametrize("leak", ["drifts", "jumps"])
def test_a_forming_seal_is_no_cell_and_no_other_mode(leak):
    times_s = np.arange(len(COMMAND_MV)) / RATE_HZ
    leak_pa = -100 * (np.exp(-times_s / 0.35) if leak == "drifts" else times_s > 0.03)
    current_pa = circuit_pa(700) + leak_pa + np.random.default_rng(0).normal(0, 1, len(times_s))
    reading = ClampMeter().read(ClampSweep(COMMAND_MV, current_pa, RATE_HZ))
    assert reading.access_mohm is answering_mode(COMMAND_MV, current_pa, RATE_HZ) is None
    assert leak == "jumps" or reading.total_mohm == pytest.approx(700, rel=0.1)
