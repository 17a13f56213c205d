import json
import struct

import numpy as np

from tests.support.traces import RATE_HZ, cell_sweep


def test_a_labs_format_is_read_where_its_package_is_installed(lab, cli, tmp_path):
    sweeps = np.array([cell_sweep((), -50), cell_sweep((0.12, 0.15), 150)]).transpose(0, 2, 1)
    data = struct.pack("<8sdIIdd", b"LABREC01", RATE_HZ, 2, 3000, 0.01, 0.5)
    data += np.round(sweeps / [0.01, 0.5]).astype("<i2").tobytes()
    (tmp_path / "cell.rec").write_bytes(data)
    found = json.loads(lab("spikes", "cell.rec", "--json").stdout)
    assert [sweep["spike_times_s"] for sweep in found["sweeps"]] == [[], [0.12, 0.15]]
    assert (found["current_source"], found["cell"]["rheobase_pa"]) == ("recorded", 150)
    (tmp_path / "cut.rec").write_bytes(data[:-100])
    assert "cut.rec: the file is truncated" in lab("spikes", "cut.rec", status=2).stderr
    assert "cell.rec: this is n" in cli("spikes", tmp_path / "cell.rec", status=2).stderr
