import ctypes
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
def log(tmp_path, monkeypatch):
    for name in ("LOCALAPPDATA", "XDG_STATE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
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
    assert (
        "The guard set the output to zero."
        in log.with_name("bioiface").joinpath("guard.log").read_text()
    )


# A shell: it starts a run in its console, kills it in mid-sweep, and saves what the console shows.
SHELL = """
import ctypes, msvcrt, os, subprocess, sys, time
from pathlib import Path

folder, screen, count = Path(sys.argv[1]), ctypes.create_unicode_buffer(4000), ctypes.c_ulong()
with open(os.open("CONOUT$", os.O_RDWR), "wb", buffering=0) as console:
    run = subprocess.Popen([sys.executable, "-c", *sys.argv[2:]], stderr=console)
    while run.poll() is None and not (
        (folder / "log").exists() and len((folder / "log").read_text().split()) > 2
    ):
        time.sleep(0.05)
    run.kill()
    deadline = time.monotonic() + 60
    handle = ctypes.c_void_p(msvcrt.get_osfhandle(console.fileno()))
    while "guard.log" not in screen.value and time.monotonic() < deadline:
        time.sleep(0.1)
        read = ctypes.windll.kernel32.ReadConsoleOutputCharacterW
        read(handle, screen, 3999, 0, ctypes.byref(count))
(folder / "screen").write_text(screen.value, encoding="utf-8")
"""


@pytest.fixture
def user32():
    """Windows with a desktop. Without one, Wine can make neither a window nor a console."""
    if sys.platform != "win32":
        pytest.skip("needs Windows' consoles")
    library = ctypes.windll.user32
    if not (window := library.CreateWindowExW(0, "STATIC", "", *[0] * 5, *[None] * 4)):
        pytest.skip("needs a desktop; under Wine, a display or the null graphics driver")
    library.DestroyWindow(window)
    return library


def test_on_windows_the_guards_word_shows_in_the_killed_runs_console(user32, log):
    command = [sys.executable, "-c", SHELL, log.parent, SCRIPT, json.dumps(ni_values(log))]
    flags = subprocess.CREATE_NEW_CONSOLE
    shell = subprocess.run(command, creationflags=flags, stderr=subprocess.PIPE, timeout=300)
    assert shell.returncode == 0, shell.stderr
    assert logged_pa(log) == [0, 150, 0]
    assert "bioiface ended during a sweep" in log.with_name("screen").read_text(encoding="utf-8")


def test_on_windows_a_box_makes_up_for_a_closed_console(user32, log):
    # No process has an odd number.
    script = "from bioiface.rig.ni.alarm import announce; announce('A test.', [3], False)"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    wait_for(lambda: user32.FindWindowW("#32770", "bioiface"))
    user32.PostMessageW(user32.FindWindowW("#32770", "bioiface"), 0x10, 0, 0)
    wait_for(lambda: not user32.FindWindowW("#32770", "bioiface"))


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
