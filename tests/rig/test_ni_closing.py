import subprocess

import pytest

from bioiface.rig.open_rig import open_rig
from tests.support import small

pytest.importorskip("nidaqmx")


def test_closing_does_not_wait_for_a_connection_that_ctrl_c_left_open(monkeypatch):
    timed_out, wait = [], subprocess.Popen.wait

    def watched_wait(process, timeout=None):
        try:
            return wait(process, timeout)
        except subprocess.TimeoutExpired:
            timed_out.append(process.args[-1])
            raise

    monkeypatch.setattr(subprocess.Popen, "wait", watched_wait)
    monkeypatch.setattr("bioiface.rig.ni.board.Board.close", lambda board: board.release())
    with open_rig(small.rig("ni-emulated")):
        pass
    assert timed_out == []
