"""Works the bench's real window by Qt events. As a module, it is the window of a bench to kill."""

import os
import sys
import time
from pathlib import Path

from pyqtgraph.Qt import QtCore, QtTest, QtWidgets

from bioiface.bench.window.main import connected_window, standard_pipes

Key = QtCore.Qt.Key


class Hands:
    def __init__(self, window):
        self.window = window
        window.resize(1366, 768)
        self.wait(lambda: window.state["activity"] == "idle")

    def wait(self, condition, timeout_s=120):
        deadline = time.monotonic() + timeout_s
        while not condition():
            assert time.monotonic() < deadline, f"waited in vain: {self.window.message.text()}"
            QtWidgets.QApplication.processEvents()
            time.sleep(0.04)

    def wait_until(self, activity):
        self.wait(lambda: self.window.state["activity"] == activity)

    def wait_for_words(self, words):
        self.wait(lambda: words in self.window.message.text())

    def wait_for_stage(self, stage):
        self.wait(lambda: self.window.readout.stage.text() == stage)

    def press(self, *keys):
        for key in keys:
            QtTest.QTest.keyClick(
                self.window.focusWidget() or self.window, getattr(Key, f"Key_{key}")
            )

    def type(self, text):
        QtTest.QTest.keyClicks(self.window.focusWidget(), text)

    def click(self, name):
        QtTest.QTest.mouseClick(self.window.buttons[name], QtCore.Qt.MouseButton.LeftButton)

    def new_cell(self, name):
        self.press("C", "Return")
        self.wait(lambda: self.window.cell.text() == name)

    def shoot(self, name):
        """With BIOIFACE_SCREENSHOTS set to a folder, each stage is saved there."""
        least = self.window.minimumSizeHint()
        assert least.width() <= 1350 and least.height() <= 690, "it must fit beside a task bar"
        if folder := os.environ.get("BIOIFACE_SCREENSHOTS"):
            QtTest.QTest.qWait(100)
            self.window.grab().save(str(Path(folder, f"{name}.png")))


def main():
    """Go as far as the stage in BENCH_STAGE, and then write this process's id to BENCH_READY."""
    from_bench, to_bench = standard_pipes()
    window = connected_window(from_bench, to_bench)
    to_bench.write(b"open\n")
    to_bench.flush()
    hands, stage = Hands(window), os.environ["BENCH_STAGE"]
    hands.wait_for_stage("bath")
    if stage != "pulse":
        hands.new_cell("cell-01")
        hands.press("2", "3", "I")
        window.protocols.addItem("mine", os.environ["BENCH_PROTOCOL"])
        hands.press("Up", "F5")
        hands.wait(lambda: window.sweeps.list.sweeps)
    if stage == "paused":
        hands.press("Space")
        hands.wait_until("paused")
    if stage == "exporting":
        hands.wait_until("idle")
        hands.press("E")
        hands.wait(Path("day", "export-1").exists)
    Path(os.environ["BENCH_READY"]).write_text(f"{os.getpid()} {len(window.sweeps.list.sweeps)}\n")
    hands.wait(lambda: not window.isVisible())
    sys.stderr.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
