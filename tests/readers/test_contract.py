import subprocess
import sys

import numpy as np
import pytest

import bioiface
from bioiface.base.registry import READERS
from tests.support.recording_files import write_abf1
from tests.support.traces import RATE_HZ, cell_sweep

VM_MV, _ = cell_sweep()


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(READERS, "_classes", {})


@pytest.fixture
def abf(tmp_path):
    return write_abf1(tmp_path / "a.abf", VM_MV[None, None])


class Npy(bioiface.Reader):
    name, suffixes = "npy", (".npy", ".abf")

    def read(self, path, options):
        trace = bioiface.Trace.of(np.load(path), RATE_HZ)
        return bioiface.RawRecording([bioiface.Channel("", "V", [trace])])


def test_a_registered_reader_shares_the_units_and_the_messages(tmp_path):
    bioiface.register(Npy)
    np.save(path := tmp_path / "a.npy", VM_MV / 1e3)
    np.testing.assert_allclose(bioiface.read_recording(path).sweeps[0].vm_mv, VM_MV)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(bioiface.InputError, match=r"a\.npy.*as npy.*truncated"):
        bioiface.read_recording(path)


def test_content_outweighs_a_suffix(abf):
    bioiface.register(Npy)
    assert bioiface.read_recording(abf).sweeps.samples(0) == len(VM_MV)


def test_a_broken_reader_stops_no_other(abf, monkeypatch, caplog):
    @bioiface.register
    class Broken(Npy):
        name = "broken"

        def recognises(self, path, head):
            raise KeyError("oops")

    monkeypatch.setattr(READERS, "_installed", {"gone": "no_such_package:Reader"})
    assert bioiface.read_recording(abf).sweeps.samples(0) == len(VM_MV)
    assert "'broken' is broken" in caplog.text and "no_such_package" in caplog.text


def test_no_format_loads_its_library_for_the_files_of_another(abf):
    code = f"import sys, bioiface; bioiface.read_recording({str(abf)!r}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "bioiface.readers.nwb" in loaded and not {"h5py", "neo", "igor2"} & set(loaded)
