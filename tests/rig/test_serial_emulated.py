"""The whole rig: gate, adapter, pyserial, a pseudo-terminal, the firmware and a model cell."""

import contextlib
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from bioiface.base.errors import InputError, RigError, SweepLostError
from bioiface.cells.electrode import SteppedCell
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.open_rig import ZeroingError, open_rig
from bioiface.rig.serial.calibrate import calibrate
from tests.support.serial_rig import emulated, needs_emulator

pytestmark = needs_emulator


def pulse(samples, level_pa=120.0):
    return np.append(np.full(samples, level_pa), 0.0)


def outputs_pa(log):
    return [float(line.split()[1]) for line in log.read_text().splitlines()]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def boards(parent=None):
    found = []
    for child in psutil.Process(parent).children():
        with contextlib.suppress(psutil.Error):
            found += [child] if child.cmdline()[-1].endswith("serial.server") else []
    return found


class Echo:
    def start(self, rate_hz):
        pass

    def respond(self, vm_mv):
        return -2 * vm_mv


def test_sweeps_chains_and_loops_give_the_cell_exactly_the_reported_current():
    settings = emulated({"seed": 4}, loop={"lead_ms": 500})
    cell = SteppedCell(settings.emulator.cell, 20_000, 4)
    cell.step(np.zeros(20_000))
    branches = tuple(Branch(pulse(3000, 400 + 30 * n), range(200, 3000)) for n in range(7))
    before = boards()
    with open_rig(settings) as rig:
        plain = rig.play(Stimulus(np.append(np.zeros(333), pulse(30_000, 900))))
        chain = rig.play_chain(Chain(branches, -20.0), Moment())
        loop = rig.control(Echo(), 14_000, Moment())
    assert boards() == before
    for capture in (plain, chain, loop):
        cell.step(np.zeros(20_000))
        # Half an ADC code: a shift of one sample would be off by a whole spike.
        np.testing.assert_allclose(
            capture.sweep.vm_mv, cell.step(capture.sweep.current_pa), atol=0.0076
        )
        cell.step(np.zeros(1))
    assert len(chain.switches) == 6
    for switch in chain.switches:
        at = switch.spike_sample
        assert chain.sweep.vm_mv[at - 1] < -20 <= chain.sweep.vm_mv[at]
        assert np.diff(chain.sweep.current_pa[at - 1 : at + 2]) == pytest.approx([0, 30])
    assert loop.fault is None and not loop.sweep.current_pa[:10_000].any()
    np.testing.assert_allclose(
        loop.sweep.current_pa[10_000:], -2 * loop.sweep.vm_mv[:4000], atol=0.31
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("underflow", "underflow"),
        ("overflow", "overflow"),
        ("corrupt-byte", "damaged"),
        ("drop-byte", "damaged"),
    ],
)
def test_a_passing_fault_loses_one_sweep_and_ends_at_zero(fault, message, tmp_path):
    log = tmp_path / "output.log"
    with open_rig(emulated({"fault": fault, "fault_after_s": 0.3, "output_log": str(log)})) as rig:
        rig.play(Stimulus(pulse(4000)))
        with pytest.raises(SweepLostError, match=message):
            rig.play(Stimulus(pulse(40_000)))
        assert outputs_pa(log) == [0, 120, 0, 120, 0]
        assert len(rig.play(Stimulus(pulse(4000))).sweep.vm_mv) == 4001


def test_unplugging_is_loud_and_the_board_zeroes_itself(tmp_path):
    log = tmp_path / "output.log"
    settings = emulated({"fault": "unplug", "fault_after_s": 0.1, "output_log": str(log)})
    with pytest.raises(ZeroingError, match=r"I=0.*disconnected"), open_rig(settings) as rig:
        rig.play(Stimulus(pulse(200_000)))
    assert outputs_pa(log) == [0, 120, 0]


def test_a_port_in_use_is_named_and_nothing_is_left_running():
    before = boards()
    with (
        pytest.raises(RigError, match="in use by another"),
        open_rig(emulated({"fault": "in-use"})),
    ):
        pass
    assert boards() == before


def test_a_stall_counts_against_the_host_but_not_one_of_the_emulator(tmp_path):
    log = tmp_path / "output.log"
    loop = {"block_ms": 10, "lead_ms": 700}
    settings = emulated({"clock": "real", "output_log": str(log)}, loop=loop, watchdog_ms=700)
    before = boards()

    def stall(vm_mv):
        if outputs_pa(log)[-1] != 0:
            wait_until(lambda: outputs_pa(log)[-1] == 0)

    with open_rig(settings) as rig:
        with pytest.raises(SweepLostError, match="the PC stalled"):
            rig.play(Stimulus(pulse(200_000)), stall)
        late = rig.control(Echo(), 200_000, Moment(), stall)
        assert "missed its deadline" in late.fault and 14_000 < len(late.sweep.vm_mv) < 200_000
        assert outputs_pa(log)[-1] == 0

        (board,) = set(boards()) - set(before)
        resume = threading.Timer(1.0, board.resume)

        def freeze_board_once(vm_mv):
            if resume.ident is None:
                board.suspend()
                resume.start()

        assert rig.control(Echo(), 18_000, Moment(), freeze_board_once).fault is None


HOST = """
import sys, numpy as np
from bioiface.rig.adapter import Stimulus
from bioiface.rig.open_rig import open_rig
from tests.support.serial_rig import emulated
with open_rig(emulated({"clock": sys.argv[1], "output_log": sys.argv[2]})) as rig:
    rig.play(Stimulus(np.append(np.full(200_000, 120.0), 0)), lambda vm_mv: sys.stdin.read())
"""


@pytest.mark.parametrize("clock", ["real", "host"])
def test_after_kill_9_the_board_zeroes_itself_and_exits(clock, tmp_path, request):
    log = tmp_path / "output.log"
    log.touch()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", HOST, clock, log]
    with subprocess.Popen(command, cwd=request.config.rootpath, **pipes) as host:
        try:
            wait_until(lambda: 120 in outputs_pa(log))
            (board,) = boards(host.pid)
            # Held still, it shows whether it keeps the host's pipes open.
            board.suspend()
        finally:
            host.kill()
        try:
            host.communicate(timeout=60)
        finally:
            board.resume()

    def gone():
        with contextlib.suppress(psutil.NoSuchProcess):
            return board.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(gone)
    assert outputs_pa(log) == [0, 120, 0]


def test_calibration_finds_the_circuit(tmp_path):
    # With these gains a quiet cell returns the command's own volts, as the wire would.
    cell = {"model": "lif", "rest_mv": -30, "reset_mv": -30, "threshold_mv": -10, "noise_pa": 0}
    amplifier = {"command_pa_per_v": 40, "vm_output_mv_per_mv": 250, "junction_potential_mv": 30}
    settings = emulated({"cell": cell}, amplifier=amplifier)

    def typing(*readings):
        answers = iter(["yes", *(answer for each in readings for answer in ("", *each.split()))])
        return lambda prompt: next(answers)

    with settings.emulated_device() as (port, _):
        with pytest.raises(InputError, match="nothing was played"):
            calibrate(port, lambda prompt: "")
        with pytest.raises(InputError, match="not on a line"):
            calibrate(port, typing("1.509", "-0.027", "1.563"))
        found = calibrate(port, typing("1,509", "nan -0.027", "-1.563"))
    assert found.dac_zero_code == 2030
    assert found.adc_zero_code == pytest.approx(32_900, abs=2)
    assert (found.dac_v_per_code, found.adc_v_per_code) == pytest.approx((-0.0015, 0.0003), 1e-3)
