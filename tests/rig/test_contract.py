"""The shipped contract on every bundled kind of rig, with what only a known LIF cell can show."""

import numpy as np
import pytest

import bioiface
from bioiface.ephys.properties import pulse_response
from bioiface.rig.cell_check import Pulse
from tests.support import small

QUIET = {"cell": {"noise_pa": 0}}


class TestSimulated(bioiface.RigContract):
    rig = small.rig("lif", **QUIET)
    switch_ms = 5.0

    def test_spikes_come_when_the_analytic_cell_fires(self):
        sweep = self.opened.play(self.steps((0, 0.05), (30, 0.2), (0, 0.02))).sweep
        charge_s = 0.02 * np.log(300 / (300 - 200))
        expected_s = 0.05 + charge_s + np.arange(8) * (charge_s + 0.002)
        found_s = bioiface.detect_spikes(sweep.vm_mv, sweep.rate_hz)
        assert found_s == pytest.approx(expected_s, abs=5e-4)

    def test_the_test_pulse_measures_the_cell(self):
        check = self.opened.settings.cell_check
        capture = self.opened.play(
            bioiface.Stimulus(Pulse(check.pulse_pa).current_pa(self.opened.rate_hz))
        )
        response = pulse_response(capture.sweep)
        assert not (check.wiring_problem(response) or check.cell_problem(response))
        measured = (response.rest_mv, response.input_resistance_mohm, response.tau_ms)
        assert measured == pytest.approx((-70, 100, 20), rel=0.05)

    def test_a_controller_that_cannot_start_is_flagged(self):
        class Broken:
            def start(self, rate_hz):
                raise ZeroDivisionError

        capture = self.opened.control(Broken(), self.opened.lead + 1000, bioiface.Moment())
        assert "ZeroDivisionError" in capture.fault
        assert not capture.sweep.current_pa.any()


@small.needs_ni
class TestNi(TestSimulated):
    rig = small.rig("ni-emulated", emulator=QUIET)
    switch_ms = 11.0  # the shortest FIFO, and a block


@small.needs_emulator
class TestSerial(TestSimulated):
    rig = small.rig("serial-emulated", emulator=QUIET)


@small.needs_ni
class TestUsb6343(TestSimulated):
    rig = small.rig("ni-emulated", emulator=QUIET | {"board": "usb-6343"})
    switch_ms = 50.0


class TestUsb6211(TestUsb6343):
    rig = small.rig("ni-emulated", emulator=QUIET | {"board": "usb-6211"})
