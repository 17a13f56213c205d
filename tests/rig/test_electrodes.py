import numpy as np
import pytest

from bioiface import InputError, RigError, Stimulus, open_rig
from tests.support import small

RIGS = ["lif-8", pytest.param("ni-emulated-pair", marks=small.needs_ni)]


def pair(name, first=None, second=None):
    tables = small.rig_values(name)["electrodes"][:2]
    return small.rig(name, electrodes=list(map(small.merged, tables, (first or {}, second or {}))))


def step(pa):
    return Stimulus(np.repeat([0.0, pa, 0.0], [500, 3000, 100]))


@pytest.mark.parametrize("name", RIGS)
def test_each_cell_gets_its_own_current_through_its_own_gains(name):
    gains = {"amplifier": {"command_pa_per_v": 2000, "vm_output_mv_per_mv": 50}}
    with open_rig(pair(name, second=gains if "ni" in name else None)) as rig:
        first, second = rig.play_together([step(-100), step(50)])
        idle, _ = rig.play_together([None, step(50)])
    assert idle is None
    # Ohm's law, for 100 MOhm at -70 mV and 200 MOhm at -66 mV.
    for capture, pa, mv in ((first, -100, -80), (second, 50, -56)):
        assert capture.sweep.vm_mv[2000:3500].mean() == pytest.approx(mv, abs=0.7)
        assert capture.sweep.current_pa[[499, 500, 3500]] == pytest.approx([0, pa, 0], abs=0.4)
        if "ni" in name:
            assert capture.monitor_pa[500:3500].mean() == pytest.approx(pa, abs=1)


@pytest.mark.parametrize("name", RIGS)
def test_a_limit_is_one_electrodes_and_its_error_says_which(name):
    with open_rig(pair(name, second={"limits": {"min_vm_mv": -80, "max_current_pa": 150}})) as rig:
        rig.play_together([step(-190), step(-20)])
        with pytest.raises(InputError, match="limit of 150 pA"):
            rig.play_together([step(-20), step(-190)])
        with pytest.raises(RigError, match="limit of -80 mV") as caught:
            rig.play_together([step(-20), step(-140)])
        assert caught.value.electrode == 2
        with pytest.raises(InputError, match="is for one cell, and this rig has 2"):
            rig.play(step(-20))


def test_one_table_is_a_rig_of_one_and_another_model_starts_afresh():
    (alone,) = small.rig("lif-8", electrodes=[{"cell": {"tau_ms": 7}}]).per_electrode
    assert (alone.cell.tau_ms, alone.cell.noise_pa, alone.electrodes) == (7, 5, [])
    _, other = pair("lif-8", second={"cell": {"model": "adex"}}).per_electrode
    assert (other.cell.model, other.cell.noise_pa) == ("adex", 0)


@pytest.mark.parametrize(
    ("name", "tables", "message"),
    [
        ("lif-8", [{}] * 9, "at most 8"),
        ("lif-8", {"cell": {}}, r"two brackets"),
        ("lif-8", [{}, {"rate_hz": 5000}], "electrode 2 cannot have its own 'rate_hz'"),
        ("lif-8", [{}, {"cell": {"tau": 5}}], "electrode 2: unknown key 'cell.tau'"),
        ("ni-emulated-pair", [{}, {}], "electrode 2 and electrode 1 both use ao0"),
        ("ni-emulated-pair", [{}, {"board": {"name": "Dev2"}}], "its own 'board.name'"),
        ("serial-emulated", [{}, {}], 'a "serial" rig has one electrode'),
    ],
)
def test_tables_that_cannot_be_right_are_refused(name, tables, message):
    with pytest.raises(InputError, match=message):
        small.parse_rig(small.rig_values(name) | {"electrodes": tables}, name)


def test_two_electrodes_cannot_read_one_channel_of_commander():
    with pytest.raises(InputError, match="both use channel 1 of the MultiClamp"):
        pair("ni-emulated-pair", second={"amplifier": {"commander_channel": 1}})
