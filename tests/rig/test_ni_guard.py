import json
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

from bioiface.base.errors import RigError
from bioiface.rig.adapter import Moment
from bioiface.rig.open_rig import open_rig
from tests.support.ni_rig import logged_pa, ni_settings, ni_values, step, wait_for

pytest.importorskip("nidaqmx", reason="needs the ni extra")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# No __main__ guard, as in a user's script. Its sweep lasts until it is stopped.
SCRIPT = """
import json, sys, time
import numpy as np
from bioiface.base.errors import SweepLostError
from bioiface.rig.adapter import Stimulus
from bioiface.rig.open_rig import open_rig
from bioiface.rig.settings import parse_rig

with open_rig(parse_rig(json.loads(sys.argv[1]), "test rig")) as rig:
    try:
        rig.play(Stimulus(np.append(np.full(1_000_000, 150.0), 0)), lambda vm: time.sleep(0.02))
    except SweepLostError as error:
        print(error)
        print(len(rig.play(Stimulus(np.zeros(100))).sweep.vm_mv), "samples")
"""


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def run(log):
    """A run in the middle of a sweep. Afterwards none of its helpers may be left."""
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT, json.dumps(ni_values(log))],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            wait_for(lambda: logged_pa(log) == [0, 150] or process.poll() is not None)
            helpers = psutil.Process(process.pid).children()
            assert len(helpers) >= 2
            yield process
        finally:
            process.kill()
    wait_for(lambda: all(map(has_ended, helpers)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def helper(module, but):
    (found,) = (
        c for c in psutil.Process().children() if c not in but and module in c.cmdline()[-1]
    )
    return found


def test_after_kill_9_the_guard_zeroes_the_output(run, log):
    run.kill()
    _, errors = run.communicate(timeout=120)
    assert logged_pa(log) == [0, 150, 0]
    assert "bioiface ended during a sweep. The guard set the output to zero." in errors


@posix_only
def test_the_guard_outlives_signals_to_the_whole_group(run, log):
    run.send_signal(signal.SIGSTOP)
    for number in (signal.SIGINT, signal.SIGHUP, signal.SIGKILL):
        os.killpg(run.pid, number)
    run.communicate(timeout=120)
    assert logged_pa(log) == [0, 150, 0]


@posix_only
def test_after_ctrl_c_the_run_zeroes_the_output_itself(run, log):
    os.killpg(run.pid, signal.SIGINT)
    _, errors = run.communicate(timeout=120)
    assert logged_pa(log) == [0, 150, 0]
    assert "The guard" not in errors


def test_a_stalled_run_is_zeroed_and_loses_only_that_sweep(run, log):
    psutil.Process(run.pid).suspend()
    wait_for(lambda: logged_pa(log) == [0, 150, 0])
    psutil.Process(run.pid).resume()
    output, errors = run.communicate(timeout=120)
    assert "the guard stopped it" in output
    assert output.endswith("100 samples\n")
    assert "bioiface stalled during a sweep" in errors


def test_a_hung_controller_is_zeroed_and_flagged(log):
    class Hanging:
        def start(self, rate_hz):
            pass

        def respond(self, vm_mv):
            if logged_pa(log) == [0, 80]:
                wait_for(lambda: logged_pa(log) == [0, 80, 0])
            return np.full(len(vm_mv), 80.0)

    with open_rig(ni_settings(log, loop={"block_ms": 10, "lead_ms": 500})) as rig:
        capture = rig.control(Hanging(), 50_000, Moment())
    assert "late" in capture.fault
    assert logged_pa(log) == [0, 80, 0]


@posix_only
def test_a_stalled_emulator_is_not_held_against_the_host_but_a_dead_guard_stops_it(log):
    class Steady:
        def start(self, rate_hz):
            self.stalled = False

        def respond(self, vm_mv):
            if not self.stalled:
                self.stalled = True
                emulator.suspend()
                threading.Timer(1.5, emulator.resume).start()
            return np.full(len(vm_mv), 60.0)

    others = psutil.Process().children()
    loop = {"block_ms": 20, "lead_ms": 700}
    with open_rig(ni_settings(log, emulator={"clock": "real"}, loop=loop)) as rig:
        emulator, guard = helper("ni.server", others), helper("guard", others)
        assert rig.control(Steady(), 8000, Moment()).fault is None

        guard.kill()
        wait_for(lambda: has_ended(guard) and guard.num_threads() == 1)
        with pytest.raises(RigError, match="the guard process has ended"):
            rig.play(step(100))
    assert logged_pa(log) == [0, 60, 0]
