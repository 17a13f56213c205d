import io
import time
from types import SimpleNamespace

import numpy as np
import pytest

import bioiface
from bioiface.display.live import LiveDisplay
from bioiface.display.messages import Message, read_messages, write_message
from bioiface.display.scene import Scene
from bioiface.display.terminal import TerminalDisplay
from bioiface.store.records import ProbeRecord, TrialRecord
from tests.support import small
from tests.support.serial_rig import needs_emulator


@pytest.fixture
def stand_in(tmp_path_factory, monkeypatch):
    """Makes a display whose window is a line of code."""

    def display(code, kind=LiveDisplay):
        folder = tmp_path_factory.mktemp("window")
        (folder / "stand_in.py").write_text(code)
        monkeypatch.syspath_prepend(folder)
        return kind("stand_in")

    return display


def test_a_frozen_window_cannot_stall_the_run(tmp_path, stand_in):
    display = stand_in("import time; time.sleep(600)")
    run = small.played(tmp_path, small.protocol_values(repeats=3), observer=display)
    display.close()
    assert len(run.trials) == 24


def test_stop_ends_the_run_and_keeps_its_trials(tmp_path, stand_in):
    display = stand_in("import sys; sys.stdin.buffer.read(50_000); print('stop')")
    with pytest.raises(KeyboardInterrupt, match="Stop was pressed"):
        small.played(tmp_path, small.protocol_values(repeats=500, frozen=True), observer=display)
    display.close()
    run = bioiface.load_run(tmp_path)
    assert run.trials and run.ending.status == "interrupted"


def test_a_cut_message_ends_the_stream():
    stream = io.BytesIO()
    for _ in range(2):
        write_message(stream, Message("vm", {"a": 1}, (np.arange(4.0),)))
    (message,) = read_messages(io.BytesIO(stream.getvalue()[:-1]))
    assert (message.values, message.arrays[0].tolist()) == ({"a": 1}, [0, 1, 2, 3])


@pytest.fixture
def relay_scene(tmp_path, stand_in):
    """The scene as it stood after the last block of a chain, and that chain's record."""
    scene = Scene()

    class Direct(LiveDisplay):
        def _send(self):
            """The test carries the messages itself."""

        def waiting(self):
            for message in self._drained():
                if message.kind == "sweep" and scene.timeline and not hasattr(scene, "preview"):
                    scene.preview = scene.traces(), scene.timeline
                scene.take(message)

    display = stand_in("input()", Direct)
    protocol = small.relay_values(relay={"control": False})
    run = small.played(tmp_path / "run", protocol, small.rig("serial-emulated"), observer=display)
    display.close()
    display._window.close()
    return scene, run


@needs_emulator
def test_the_preview_follows_a_closed_loop(relay_scene):
    scene, run = relay_scene
    (_, vm_mv, current_pa, spikes_s), _ = scene.preview
    sweep = run.sweep(run.trials[0])
    assert np.array_equal(vm_mv[-len(sweep.vm_mv) :], sweep.vm_mv)
    # The probes before the trial are still in view, and may have fired too.
    assert sum(spikes_s > -sweep.duration_s) == len(run.trials[0].spike_times_s)
    assert np.nanmax(current_pa) == pytest.approx(sweep.current_pa.max(), rel=0.2)
    assert scene.status["details"][0] == "1/1 sets right (100%)"


@needs_emulator
def test_the_boxes_follow_the_patch_that_the_cell_hears(relay_scene):
    scene, run = relay_scene
    timeline = run.trials[0].trial.timeline
    assert scene.heard() == [
        (timeline.start_s, timeline.inputs_s[1], 40, 80),
        (timeline.inputs_s[1], timeline.stop_s, 120, 160),
    ]


def test_the_window_shows_the_chosen_cell_and_moves_on_when_it_is_lost(
    tmp_path, stand_in, monkeypatch
):
    scene, shown_mv = Scene(), []

    class Direct(LiveDisplay):
        def _send(self):
            """The test carries the messages itself."""

        def waiting(self):
            for message in self._drained():
                scene.take(message)
                if message.kind == "sweep" and message.values["spike_times_s"] is not None:
                    shown_mv.append(round(float(message.arrays[0][0]) / 10) * 10)

    display = stand_in("print('show 2', flush=True); input()", Direct)
    while display.follows([1, 2]) != 2:
        time.sleep(0.01)
    second = {"cell": {"rest_mv": -60}, "drift": {"lost_after_s": 30.0}}
    rig = small.rig("lif-8", electrodes=[{}, second])
    protocol = small.protocol_values(scales_pa="auto", repeats=8)
    small.played(tmp_path, protocol, rig, observer=display)
    display.close()
    assert (shown_mv[0], shown_mv[-1], scene.status["living"]) == (-60, -70, [1])
    assert scene.status["done"] == scene.status["total"]

    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    pytest.importorskip("pyqtgraph").mkQApp()
    from bioiface.display.window import Window

    asked = []
    window = Window(scene, lambda: None, asked.append)
    window.redraw()
    for button in window.cell_buttons.buttons():
        button.click()
    assert asked == [1]


def test_a_probes_spike_keeps_its_mark():
    scene, vm_mv = Scene(), np.array([-70.0, 20.0, 10.0, -70.0])
    scene.take(Message("sweep", {"spike_times_s": None}, (vm_mv, np.zeros(4))))
    assert scene.traces()[3].tolist() == [-3.0]


def test_one_noisy_pulse_does_not_move_the_resistance_shown():
    terminal = TerminalDisplay()
    for mohm in (100.0, 104.0, 160.0):
        measures = {"rest_mv": -70.0, "input_resistance_mohm": mohm, "access_mohm": 12.0}
        pulse = ProbeRecord("health", 0.0, measures)
        terminal.recorded(pulse, None)
    assert terminal.details() == ["-70 mV, 104 MOhm, access +12"]


def test_the_time_left_waits_for_a_pace_that_a_slow_start_does_not_spoil(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr("bioiface.display.terminal.time", clock)
    terminal = TerminalDisplay()
    plan = bioiface.Plan(bioiface.load_protocol(small.protocol_values(scales_pa="auto", repeats=4)))
    header = SimpleNamespace(planned_trials=16)
    terminal.started(SimpleNamespace(header=header, trials=[], cells=[1], decoders=[1]), plan)
    terminal.recorded(ProbeRecord("calibration", 0.0, {}), None)
    assert terminal.details() == ["finding the firing scale"]
    shown = []
    for trial, now in zip(plan.trials, (400, 405, 410, 415, 420), strict=False):
        clock.monotonic = lambda now=now: now
        terminal.recorded(TrialRecord(trial, 0.0, (), -70.0, -80.0), None)
        shown += [part for part in terminal.details() if "left" in part]
    assert shown == ["0:55 left"]


@needs_emulator
def test_the_window_draws_and_its_button_asks_to_stop(relay_scene, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    pg = pytest.importorskip("pyqtgraph")
    from bioiface.display.window import Window

    pg.mkQApp()
    stops = []
    window = Window(relay_scene[0], lambda: stops.append(True))
    blank = window.grab().toImage()
    window.redraw()
    assert window.grab().toImage() != blank
    window.stop_button.click()
    assert stops == [True]
