import numpy as np
import pytest
from scipy.signal import lfilter

from bioiface import InputError, ReadOptions, read_recording
from tests.support import recording_files as files
from tests.support.traces import RATE_HZ, noise, passive_vm, step_current, with_bells

ON, REST = step_current(1, 0.1, 0.3, 0.5), np.zeros(5000)
RAMP = np.interp(np.arange(5000), [1000, 4000, 4001], [0, 1, 0])
TRANSIENTS = lfilter([1, -1], [1, -0.9], ON)
FIRING = with_bells(passive_vm(150 * ON), RATE_HZ, [0.15, 0.2])
WANDERING = -65 + lfilter([0.02], [1, -0.999], noise(5000, 2))
HEADERS = {
    None: [],
    "voltage": [(4512, "h", 1), (4576, "f", 1), *files.abf1_waveform(1, [(1, 9, 0, 9)], "mV")],
    "current": [(4512, "2h", 1, 1), (4576, "2f", 1, 1), (4768, "2h", 1, 1)],
}
# The current in pA and the voltage in mV.
CURRENT_CLAMP = {
    "firing": (150 * ON, FIRING),
    "firing, with transients": (150 * ON - 20 * np.gradient(FIRING), FIRING),
    "passive": (-100 * ON, passive_vm(-100 * ON)),
    "at rest": (REST, WANDERING),
    "a ramp": (400 * RAMP, passive_vm(300 * np.tanh(2 * RAMP))),
}
VOLTAGE_CLAMP = {
    "a step": (60 * ON + 900 * TRANSIENTS, -70 + 20 * ON),
    "a step that meets only a leak": (600 * ON, -80 + 60 * ON),
    "a ramp": (1500 * RAMP**4 - 20, -90 + 110 * RAMP),
    "small synaptic currents": (with_bells(REST, RATE_HZ, [0.2], -25, 0.004), REST - 70),
}


def write(tmp_path, pair, header):
    sweeps = np.array([[pair[0] + noise(5000, 2), pair[1] + noise(5000, 0.05, 1)]])
    return files.write_abf1(tmp_path / "a.abf", sweeps, ("pA", "mV"), fields=HEADERS[header])


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("name", CURRENT_CLAMP)
def test_current_clamp_is_read_whatever_the_header(tmp_path, name, header):
    assert read_recording(write(tmp_path, CURRENT_CLAMP[name], header)).channel == 1


@pytest.mark.parametrize("header", [None, "voltage"])
@pytest.mark.parametrize("name", VOLTAGE_CLAMP)
def test_voltage_clamp_is_refused_unless_the_user_insists(tmp_path, name, header):
    path = write(tmp_path, VOLTAGE_CLAMP[name], header)
    with pytest.raises(InputError, match=r"voltage-clamp.*--channel"):
        read_recording(path)
    assert read_recording(path, ReadOptions(channel=1)).channel == 1


def test_a_header_of_current_clamp_yields_only_to_a_clear_command(tmp_path):
    with pytest.raises(InputError, match="voltage-clamp"):
        read_recording(write(tmp_path, VOLTAGE_CLAMP["a step"], "current"))
    in_the_bath = write(tmp_path, VOLTAGE_CLAMP["a step that meets only a leak"], "current")
    assert read_recording(in_the_bath).channel == 1
