from types import SimpleNamespace

import numpy as np
import pytest

import bioiface
from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.registry import CELLS
from bioiface.base.settings import read_toml
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.cells.model import CellModel
from bioiface.rig.settings import load_rig
from tests.support import small

PROTOCOL = small.protocol_values(scales_pa=[9])


class Shunted(LifCell):
    model: str = "shunted"
    share: float = 0.5

    def stepper(self, rate_hz, seed):
        inner = super().stepper(rate_hz, seed)
        return SimpleNamespace(step=lambda current_pa: inner.step(self.share * current_pa))


class Fixed(CellModel):
    model: str = "fixed"
    answer: str = "flat"

    def stepper(self, rate_hz, seed):
        answers = {"flat": lambda pa: 0 * pa - 70, "nan": lambda pa: pa * np.nan, "short": np.diff}
        return SimpleNamespace(step=answers[self.answer])


@pytest.fixture(autouse=True)
def _forget_models(monkeypatch):
    monkeypatch.setattr(CELLS, "_classes", {})


def simulated(cell, **tables):
    return {"kind": "simulated", "cell": cell, **tables}


def test_an_override_is_played_in_a_run_and_in_a_scan(tmp_path):
    doubled = PROTOCOL | {"scales_pa": [18]}
    plain = simulated(LifCell())
    expected = small.played(tmp_path / "plain", PROTOCOL, load_rig(plain))
    run = small.played(tmp_path / "run", doubled, load_rig(simulated(Shunted())))
    counts = [[len(r.spike_times_s) for r in each.trials] for each in (run, expected)]
    assert counts[0] == counts[1] and sum(counts[0]) > 0
    assert run.header.rig["cell"]["share"] == 0.5
    scan = bioiface.scan(
        doubled, simulated(Shunted()), tmp_path / "scan", vary={"cell.share": [0.0, 0.5]}
    )
    assert [point.cells.accuracy.item() for point in scan.points] == [0, 1]


def test_a_batch_kernel_plays_a_run_at_once_but_never_in_place_of_an_override(tmp_path):
    batches = []

    class Batched(Fixed):
        model: str = "batched"

        def together(self, currents_pa, rate_hz, seeds):
            batches.append(len(seeds))
            return currents_pa / 100 - 60

    class Changed(Batched):
        model: str = "changed"

        def stepper(self, rate_hz, seed):
            return SimpleNamespace(step=lambda current_pa: 0 * current_pa - 50)

    for cell, rest_mv in ((Batched(), -60), (Changed(), -50)):
        run = small.played(tmp_path / cell.model, settings=load_rig(simulated(cell)))
        assert run.sweep(run.trials[-1]).vm_mv[0] == pytest.approx(rest_mv, abs=0.2)
    assert batches == [8]


def test_properties_are_measured_through_the_stepper():
    assert CellModel.input_resistance_mohm(LifCell()) == pytest.approx(100)
    assert CellModel.rheobase_pa(Shunted()) == pytest.approx(400, rel=0.01)
    assert Fixed().rheobase_pa() == np.inf


@pytest.mark.parametrize("answer", ["nan", "short"])
def test_a_faulty_stepper_is_named(answer):
    with pytest.raises(InputError, match='"fixed" did not give a finite Vm'):
        SteppedCell(Fixed(answer=answer), 10_000, 0).step(np.ones(5))


def test_what_a_model_cannot_do_is_refused_with_the_cause(tmp_path):
    class Nameless(LifCell):
        pass

    with pytest.raises(InputError, match="model of its own"):
        load_rig(simulated(Nameless()))
    with pytest.raises(InputError, match="no rest_mv to drift"):
        load_rig(simulated(Fixed(), drift={"rest_mv": 5}))
    with pytest.raises(InputError, match="draws no population"):
        bioiface.scan(PROTOCOL, simulated(Fixed()), tmp_path / "scan", cells=3)
    with pytest.raises(InputError, match="another process"):
        load_rig(read_toml(locate("rig", "ni-emulated")) | {"emulator": {"cell": Fixed()}})
    with pytest.raises(InputError, match=r"'cell.answr'. Did you mean 'answer'"):
        load_rig(simulated({"model": "fixed", "answr": "flat"}))
