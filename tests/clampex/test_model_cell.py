import numpy as np
import pytest
from scipy.signal import lfilter

from bioiface.base.errors import RigError
from bioiface.clampex.exporting import export_clampex
from bioiface.clampex.model_cell import check_on_model_cell
from tests.support.clampex import SMALL_PROTOCOL, command, read_columns, write_abf

RATE_HZ, ACCESS_MOHM = 10_000, 10


@pytest.fixture(scope="module")
def stimuli(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "stimuli"
    export_clampex(SMALL_PROTOCOL, folder, sets_per_file=1)
    return folder


def record(stimuli, path, gain=1.0, monitor=False, sweeps=slice(None), rail_mv=np.inf):
    """A model cell of 500 MOhm and 33 pF, behind an access that is not balanced."""
    sent_pa = command(read_columns(stimuli / "stimulus-01.atf"), gain=gain)[sweeps]
    kept, noise = np.exp(-1 / RATE_HZ / 0.0165), np.random.default_rng(1).normal
    vm_mv = lfilter([0, 0.5 * (1 - kept)], [1, -kept], sent_pa) + ACCESS_MOHM * sent_pa / 1000
    channels = {"mV": np.clip(vm_mv + noise(2, 0.2, vm_mv.shape), -rail_mv, rail_mv)}
    if monitor:
        channels["pA"] = sent_pa + noise(0, 3, sent_pa.shape)
    return write_abf(path / "model.abf", RATE_HZ, channels)


@pytest.mark.parametrize("monitor", [False, True])
def test_a_rig_that_is_set_up_right_passes(stimuli, tmp_path, monitor):
    measured_mohm = check_on_model_cell(stimuli, record(stimuli, tmp_path, monitor=monitor), 500)
    assert measured_mohm == pytest.approx(500 + ACCESS_MOHM, rel=0.05)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"gain": 5}, r"reads 2\d\d\d MOhm"),
        ({"gain": 0.5}, r"reads 2\d\d MOhm"),
        ({"gain": 5, "monitor": True}, "current is 5 times"),
        ({"gain": -1}, "polarity|do not follow|shifted"),
        ({"gain": 0}, "external command"),
        ({"sweeps": slice(3)}, "3 of the 4 sweeps"),
        ({"sweeps": [0, 0, 0, 0]}, "again and again"),
        ({"rail_mv": 10}, "input's range"),
    ],
)
def test_a_fault_is_named(stimuli, tmp_path, fault, words):
    with pytest.raises(RigError, match=words):
        check_on_model_cell(stimuli, record(stimuli, tmp_path, **fault), 500)


def test_the_command(cli, stimuli, tmp_path):
    done = cli("clampex", "test", stimuli, record(stimuli, tmp_path), "--model-cell-mohm", 500)
    assert done.stdout.endswith("Passed.\n")
