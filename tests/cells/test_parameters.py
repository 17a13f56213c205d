import math

import numpy as np
import pytest

from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, read_toml, validate
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.engines.batch import simulate_batch
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.cells.model import Cell
from bioiface.cells.population import draw_cells
from tests.support.cells import CELLS, MOVING


class Holder(Settings):
    cell: Cell


def parse(**table):
    return validate(Holder, {"cell": table}, "rig.toml").cell


def test_a_table_with_no_model_is_lif():
    assert parse(tau_ms=10) == LifCell(tau_ms=10)


def test_keys_override_the_preset():
    cell = parse(model="adex", preset="brette-rs", reset_mv=-60)
    assert (cell.reset_mv, cell.threshold_mv, cell.adaptation_jump_pa) == (-60, -50.4, 80.5)
    assert 1000 * cell.tau_ms / cell.resistance_mohm == pytest.approx(281, abs=0.05)


@pytest.mark.parametrize(("model", "preset"), [("adex", "naud-rs"), ("conductance", "bursting")])
def test_a_preset_in_capitals_brings_its_own_keys(model, preset):
    assert parse(model=model.upper(), preset=preset.upper()) == parse(model=model, preset=preset)


@pytest.mark.parametrize("cell", CELLS)
def test_a_stored_cell_reads_back(cell):
    assert parse(**cell.model_dump()) == cell


def test_the_bundled_rigs_hold_the_default_cells():
    for name, cell in (("lif", LifCell(noise_pa=5)), ("adex", AdexCell(noise_pa=5))):
        assert parse(**read_toml(locate("rig", name))["cell"]) == cell


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ({"threshold_mv": -75}, "not below threshold_mv"),
        ({"reset_mv": -50}, "never stop firing"),
        ({"tau_ms": 0.02}, "tau_ms"),
        ({"rest_mv": -0.07}, "rest_mv"),
        ({"resistance_mohm": 1e8}, "resistance_mohm"),
        ({"noise_pa": -1}, "noise_pa"),
        ({"tau_ms": math.nan}, "tau_ms"),
        ({"tau": 20}, "tau_ms"),
        ({"model": "hh"}, '"lif" or "adex"'),
        ({"model": ["lif"]}, '"lif" or "adex"'),
        ({"preset": "naud-rs"}, 'model = "adex"'),
        ({"series_mohm": 9}, 'model = "conductance"'),
        ({"slope_mv": 2}, 'model = "adex"'),
        ({"model": "adex", "preset": "rs"}, "naud-rs"),
        ({"model": "adex", "preset": []}, "naud-rs"),
        ({"model": "adex", "reset_mv": -20}, "never stop firing"),
        ({"model": "adex", "adaptation_ns": -10}, "run away"),
    ],
)
def test_an_impossible_cell_is_refused_with_the_reason(table, reason):
    with pytest.raises(InputError, match=reason):
        parse(**table)


@pytest.mark.parametrize(
    "cell",
    [
        LifCell(),
        LifCell(**MOVING),
        AdexCell(),
        AdexCell(**MOVING),
        *(AdexCell(preset=name) for name in ("naud-adapting", "naud-rs", "naud-cna", "brette-rs")),
    ],
)
def test_a_slow_ramp_starts_firing_at_the_rheobase(cell):
    ramp = np.minimum(np.arange(200_000) / 100_000, 1)
    scales_pa = cell.rheobase_pa() * np.array([0.98, 1.02])
    responses = simulate_batch([cell], scales_pa, [ramp], 10_000, windows=[0, len(ramp)], seeds=0)
    assert (responses.counts.ravel() > 0).tolist() == [False, True]


def test_input_resistance_is_what_a_step_measures():
    cell = AdexCell(preset="naud-adapting")
    vm_mv = SteppedCell(cell, 10_000, 0).step(np.full(30_000, -100.0))
    measured_mohm = (cell.rest_mv - vm_mv[-1000:].mean()) * 10
    assert measured_mohm == pytest.approx(cell.input_resistance_mohm(), rel=0.002)


@pytest.mark.parametrize("template", [*CELLS, AdexCell(preset="naud-cad")])
def test_a_population_spans_real_cells(template):
    cells = draw_cells(template, 200, seed=3)
    assert cells[:5] == draw_cells(template, 5, seed=3) != draw_cells(template, 5, seed=4)
    assert {(cell.model, cell.noise_pa) for cell in cells} == {(template.model, template.noise_pa)}
    for measure, low, high in (
        (lambda cell: cell.input_resistance_mohm(), 70, 420),
        (lambda cell: cell.tau_ms, 6, 38),
        (lambda cell: cell.rheobase_pa(), 30, 350),
    ):
        values = [measure(cell) for cell in cells]
        assert low <= min(values) < 1.3 * low
        assert high / 1.3 < max(values) <= high
    assert max(cell.threshold_mv for cell in cells) <= -35


def test_a_population_refuses_a_template_with_no_rheobase():
    with pytest.raises(InputError, match="threshold_coupling"):
        draw_cells(LifCell(threshold_coupling=1.5, threshold_slack_mv=2), 1, seed=0)
