"""A day at the real window, on the real NI adapter over its emulator."""

import contextlib
import csv
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import pytest

import bioiface
from bioiface.bench.control import serve
from bioiface.bench.day import Day
from bioiface.bench.link import Link
from tests.support import small
from tests.support.ni_rig import logged_pa, wait_for

pytest.importorskip("pyqtgraph")
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


@contextlib.contextmanager
def at_the_bench(rig, folder):
    from bioiface.bench.window.main import connected_window
    from tests.support.bench_hands import Hands

    down, up = (
        [os.fdopen(end, m) for end, m in zip(os.pipe(), ("rb", "wb"), strict=True)] for _ in "ab"
    )
    bench = threading.Thread(target=serve, args=(rig, Day(folder), Link(down[1], up[0])))
    bench.start()
    try:
        yield Hands(connected_window(down[0], up[1]))
    finally:
        with contextlib.suppress(OSError):
            up[1].write(b'["stop", {}, []]\n')
            up[1].close()
        bench.join()


def shown(window):
    number, unit = window.readout.value.text().split()[-2:]
    return float(number) * {"MΩ": 1, "GΩ": 1000}[unit]


@small.needs_ni
def test_a_whole_day(tmp_path):
    from pynwb import NWBHDF5IO

    log, day = tmp_path / "output.log", tmp_path / "day"
    with at_the_bench(small.rig("ni-emulated", emulator={"output_log": str(log)}), day) as hands:
        window = hands.window
        sweeps = window.sweeps
        hands.press("C")
        hands.type("Last, First")
        for text in ("m17", "Mus musculus", "f", "thirty"):
            hands.press("Tab")
            hands.type(text)
        hands.press("Return")
        hands.wait_for_words("age_days")
        hands.shoot("1-details")
        window.focusWidget().selectAll()
        hands.type("30")
        hands.press("Return")
        hands.wait(lambda: window.cell.text() == "cell-01")

        hands.wait_for_stage("bath")
        assert shown(window) == pytest.approx(5, rel=0.1)
        hands.shoot("2-bath")
        hands.press("2")
        hands.wait(lambda: window.readout.rows[0][1].text() == "-35 pA")
        # The seal is whole. One pulse gives it to 4%, so its average is given a second.
        sealed = window.pulse_view.history[-1]
        hands.wait(lambda: sealed not in list(window.pulse_view.history)[-10:])
        assert shown(window) == pytest.approx(2000, rel=0.1)
        hands.shoot("3-seal")
        hands.press("3")
        hands.wait_for_stage("whole cell")
        assert shown(window) == pytest.approx(15, rel=0.1)
        hands.shoot("4-whole-cell")
        hands.press("F5")
        hands.wait_for_words("only in current clamp")
        assert not list(day.glob("*/*/run.json"))
        hands.press("I")
        hands.wait_for_stage("ready to run")
        hands.shoot("5-current-clamp")

        assert "steps: 19 trials" in window.check.text()
        hands.press("F5")
        hands.wait_for_words("01-steps: 19 trials recorded")
        # The analytic value is 200 pA, at which noise decides.
        assert re.search(r"Rheobase is (200|225) pA", window.message.text())
        hands.press("O", *["Left"] * 18)
        assert "trial 1: -50 pA" in sweeps.title.text() and len(sweeps.view.overlaid) == 18
        hands.shoot("6-steps")
        hands.press("O", "Plus")
        assert sweeps.view.shown_s == pytest.approx((0.225, 0.675))
        hands.press("0", "Down")

        hands.wait(
            lambda: "256 trials" in window.check.text() and window.readiness.text() == "Ready"
        )
        hands.click("run")
        hands.wait(lambda: len(sweeps.list.sweeps) > 19 + 17)
        hands.press("Space")
        hands.wait_until("paused")
        paused_log, paused_at = log.read_text(), time.time()
        hands.press("N")
        hands.type("drug on")
        hands.press("Return", "Left", "X")
        hands.type("a knock")
        hands.press("Return")
        hands.wait(lambda: sweeps.chosen["by_hand"])
        rejected = sweeps.chosen["trial"]
        while not sweeps.chosen["spike_times_s"]:
            hands.press("Left")
        hands.shoot("7-paused")
        hands.wait(lambda: time.time() > paused_at + 0.5)
        assert log.read_text() == paused_log and logged_pa(log)[-1] == 0
        assert not window.close()
        hands.press("Space", "L")
        hands.wait(lambda: len(sweeps.list.sweeps) > 19 + 32)
        hands.shoot("8-running")
        hands.press("Escape")
        hands.wait_until("idle")
        assert logged_pa(log)[-1] == 0 and window.buttons["go_on"].isEnabled()

        hands.press("V", "1")
        hands.wait_for_stage("bath")
        steps = {"task": "steps", "steps": {"amplitudes_pa": [-50, 100, 250, 300]}}
        brief = small.saved(
            tmp_path / "brief.toml", steps | {"timing": small.TIMING | {"interval_s": 0.5}}
        )
        with mock.patch(
            "PySide6.QtWidgets.QFileDialog.getOpenFileName", return_value=(str(brief), "")
        ):
            hands.press("2", "3", "I", "F", "F5")
        hands.wait_for_words("Press C for a new cell")
        hands.new_cell("cell-02")
        hands.press("F5")
        hands.wait(lambda: sweeps.list.sweeps)
        hands.press("Escape")
        hands.wait_until("idle")
        hands.press("F6")
        hands.wait(lambda: sweeps.chosen["trial"] == 4 and window.state["activity"] == "idle")
        hands.press("E")
        hands.wait_for_words("Exported to")
        hands.shoot("9-exported")

    fast = bioiface.load_run(day / "cell-01" / "02-memory-fast")
    assert [r.trial.number for r in fast.trials if r.file in fast.rejections] == [rejected]
    assert [note.text.split(" for ")[0] for note in fast.notes] == ["Paused", "drug on"]
    assert bioiface.score(fast).cells[0].accuracy > 0.8
    with (day / "export-1" / "trials.csv").open(encoding="utf-8-sig") as file:
        trials = list(csv.DictReader(file))
    assert len(trials) == 19 + 4 + len(fast.trials)
    assert sum(row["rejected_by_hand"] == "1" for row in trials) == 1
    with NWBHDF5IO(day / "export-1" / "cell-01_02-memory-fast.nwb") as file:
        nwb = file.read()
        electrode = nwb.icephys_electrodes["electrode"]
        assert "drug on" in nwb.notes and electrode.cell_id == "day-cell-01"
        found = electrode.resistance, electrode.initial_access_resistance
        assert [float(text.split()[0]) for text in found] == pytest.approx([5, 15], rel=0.1)
    with NWBHDF5IO(day / "export-1" / "cell-02_01-brief.nwb") as file:
        nwb = file.read()
        assert (nwb.subject.subject_id, nwb.subject.sex, nwb.subject.age) == ("m17", "F", "P30D")
        assert "drug on" not in nwb.notes


def test_a_bench_that_is_opened_again_goes_on_with_its_cell(tmp_path):
    with at_the_bench(small.rig(), tmp_path) as hands:
        hands.press("F5")
        hands.wait_for_words("no cell yet")
        hands.new_cell("cell-01")
        hands.press("N")
        hands.type("drug on")
        hands.press("Return", "F5")
        hands.wait(lambda: len(hands.window.sweeps.list.sweeps) == 19)
    assert [note.text for note in bioiface.load_run(tmp_path / "cell-01/01-steps").notes] == [
        "drug on"
    ]
    with at_the_bench(small.rig(), tmp_path) as hands:
        hands.wait(lambda: len(hands.window.sweeps.list.sweeps) == 19)
        assert hands.window.cell.text() == "cell-01"


def test_several_electrodes_are_refused_with_the_cause(tmp_path, cli):
    assert "the bench is for one cell" in cli("bench", "lif-8", cwd=tmp_path, status=2).stderr


@small.needs_ni
@pytest.mark.skipif(sys.platform == "win32", reason="kills by SIGKILL")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "stage"),
    [
        *(("window", stage) for stage in ("running", "paused", "exporting")),
        *(("bench", stage) for stage in ("pulse", "running", "exporting")),
    ],
)
def test_a_kill_leaves_zero_and_every_finished_sweep(tmp_path, victim, stage):
    log, ready = tmp_path / "output.log", tmp_path / "ready"
    # The host's clock stands still once the host is dead, which leaves the current on.
    rig = small.rig_values("ni-emulated", emulator={"output_log": str(log)})
    is_cut_short = (victim, stage) in (("window", "paused"), ("bench", "running"))
    duration_s = 5 if (victim, stage) == ("bench", "running") else 0.1
    steps = {"amplitudes_pa": [100] * 6, "duration_s": duration_s}
    protocol = {"task": "steps", "steps": steps, "timing": {"baseline_s": 0.1, "silence_s": 0.1}}
    small.saved(tmp_path / "rig.toml", rig)
    environment = {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "BENCH_STAGE": stage,
        "BENCH_READY": str(ready),
        "BENCH_PROTOCOL": str(small.saved(tmp_path / "mine.toml", protocol)),
    }
    code = (
        "import pathlib; from bioiface.bench.opening import open_bench; "
        "open_bench('rig.toml', pathlib.Path('day'), 'tests.support.bench_hands')"
    )
    bench = subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | environment
    )
    try:
        wait_for(lambda: ready.exists() and ready.read_text().endswith("\n"))
        window, finished = map(int, ready.read_text().split())
        if victim == "window":
            os.kill(window, signal.SIGKILL)
            assert bench.wait(120) == 0
        elif stage != "exporting":
            wait_for(lambda: _is_frozen_with_current_on(bench, log))
    finally:
        bench.kill()
        bench.wait()
    wait_for(lambda: logged_pa(log)[-1] == 0)
    if stage != "pulse":
        run = bioiface.load_run(tmp_path / "day" / "cell-01" / "01-mine")
        assert len([run.sweep(record) for record in run.trials]) >= finished > 0
        assert (run.ending.status != "complete") == is_cut_short
    if stage == "exporting":
        # It is another process's work, which goes on.
        wait_for((path := tmp_path / "day" / "export-1" / "cell-01_01-mine.nwb").exists)
        assert len(bioiface.read_recording(path).sweeps) >= len(run.trials) == 6


def _is_frozen_with_current_on(bench, log):
    bench.send_signal(signal.SIGSTOP)
    time.sleep(0.03)
    if logged_pa(log)[-1]:
        return True
    bench.send_signal(signal.SIGCONT)
    return False
