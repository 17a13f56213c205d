import pytest

from bioiface.base.errors import RigError
from bioiface.rig.self_test import check_rig
from tests.support import small


@pytest.mark.parametrize("name", small.EMULATED)
@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("voltage-clamp", "switch it to current clamp"),
        ("gain-tenth", "vm_output_mv_per_mv"),
        ("inverted", "polarity is inverted"),
        ("lost-seal", "seal is lost"),
    ],
)
def test_a_fault_of_the_bench_is_named(name, fault, advice):
    assert advice in " ".join(check_rig(small.rig(name, emulator={"fault": fault})).problems)


@pytest.mark.parametrize("name", small.EMULATED)
def test_a_tenfold_gain_is_named(name):
    with pytest.raises(RigError, match="vm_output_mv_per_mv"):
        check_rig(small.rig(name, emulator={"fault": "gain-times-ten"}))


def test_the_scaling_is_checked_against_a_known_resistance():
    assert check_rig(small.rig(), model_cell_mohm=100).problems == ()
    (problem,) = check_rig(small.rig(), model_cell_mohm=500).problems
    assert "0.2 times its value" in problem or "0.19 times" in problem or "0.21 times" in problem


def test_the_command_says_whether_the_rig_passed(cli, tmp_path):
    path = small.saved(tmp_path / "rig.toml", small.rig_values())
    assert "Passed." in cli("rig", "test", path).stdout
    failed = cli("rig", "test", path, "--model-cell-mohm", 500, status=1)
    assert "command_pa_per_v" in failed.stderr
