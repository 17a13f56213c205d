import numpy as np
import pytest

import bioiface
from bioiface.cells.conductance import ConductanceCell
from bioiface.cells.electrode import SteppedCell
from bioiface.cells.population import draw_cells
from bioiface.cells.varied import KINDS, draw_varied
from bioiface.ephys.spikes import detect_spikes
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.open_rig import open_rig
from bioiface.rig.simulated import SimulatedSettings
from tests.support import small

PERFECT = {"series_mohm": 0, "pipette_pf": 0, "bridge_error_mohm": 0, "hum_mv": 0}
# From the authors' model in NEURON at a step of 1 us, as Open Source Brain's PospischilEtAl2008
# lists them: when the step starts and how long it lasts (ms), its pA, and the spikes (ms).
PUBLISHED = {
    "regular-spiking": (300, 400, 750, [320.554, 348.522, 387.944, 456.69, 592.105]),
    "fast-spiking": (300, 400, 500, np.linspace(317.023, 700.299, 20)),
    "bursting": (
        500,
        400,
        150,
        [617.724, 624.631, 631.1, 637.785, 644.908, 652.67, 661.419, 672.084],
    ),
    "low-threshold": (400, 400, 150, [431.422, 445.188, 517.236, 720.421]),
}


def steps(*levels, rate_hz=10_000):
    return np.concatenate([np.full(round(ms * rate_hz / 1000), float(pa)) for ms, pa in levels])


def played(cell, *levels, rate_hz=10_000):
    return cell.stepper(rate_hz, 0).step(steps(*levels, rate_hz=rate_hz))


@pytest.mark.parametrize(("rate_hz", "share"), [(10_000, 0.05), (50_000, 0.01)])
@pytest.mark.parametrize("preset", PUBLISHED)
def test_spikes_come_as_in_the_published_model(preset, rate_hz, share):
    start_ms, length_ms, step_pa, expected_ms = PUBLISHED[preset]
    cell = ConductanceCell(preset=preset, **PERFECT)
    vm_mv = played(cell, (start_ms, 0), (length_ms, step_pa), (50, 0), rate_hz=rate_hz)
    found_ms = np.flatnonzero((vm_mv[1:] > 0) & (vm_mv[:-1] <= 0)) * 1000 / rate_hz
    if preset == "bursting" and rate_hz > 10_000:
        # This burst is within 0.5% of L-type conductance of a ninth spike, which short steps add.
        assert len(found_ms) <= 9
        found_ms = found_ms[:8]
    np.testing.assert_allclose(found_ms - start_ms, np.array(expected_ms) - start_ms, rtol=share)


def test_the_pipette_is_the_circuit_that_it_stands_for():
    from scipy.linalg import expm

    passive = {"sodium_ns_per_pf": 0, "potassium_ns_per_pf": 0, "hum_mv": 0}
    pipette = {"series_mohm": 40, "pipette_pf": 10, "bridge_error_mohm": 8}
    cell = ConductanceCell(preset="fast-spiking", capacitance_pf=50, **passive, **pipette)
    tip_ns, leak_ns = 1000 / 40, 50 * 0.15
    system = np.array([[-tip_ns, tip_ns, -100], [tip_ns, -tip_ns - leak_ns, 0], [0, 0, 0]])
    system /= [[10], [50], [1]]
    pipette_mv = np.array([expm(system * ms)[0, 2] for ms in np.arange(1, 300) / 10])
    expected_mv = -70 + pipette_mv + (40 - 8) * 0.1
    np.testing.assert_allclose(played(cell, (30, -100))[1:], expected_mv, atol=0.01)


def test_hum_has_its_frequency_and_amplitude():
    vm_mv = played(ConductanceCell(hum_mv=0.4, hum_hz=50), (1000, 0))
    assert np.abs(np.fft.rfft(vm_mv))[50] * 2 / len(vm_mv) == pytest.approx(0.4, rel=1e-3)


def test_pyramidal_sags_and_rebounding_rebounds():
    fall_mv = -68.1 - played(ConductanceCell(**PERFECT), (1000, -36))
    assert 1 - fall_mv[-1] / fall_mv.max() == pytest.approx(0.103, abs=0.01)
    vm_mv = played(ConductanceCell(preset="rebounding"), (500, -100), (500, 0))
    assert detect_spikes(vm_mv, 10_000).min() > 0.5


def test_blocks_may_be_cut_anywhere():
    cell, current_pa = ConductanceCell(noise_pa=9), steps((100, -50), (200, 300))
    stepped = SteppedCell(cell, 10_000, 7)
    blocks = [stepped.step(block) for block in np.split(current_pa, [0, 1, 17, 1503])]
    assert np.array_equal(np.concatenate(blocks), SteppedCell(cell, 10_000, 7).step(current_pa))


@pytest.mark.parametrize("step_pa", [-20_000, 20_000])
def test_any_current_leaves_a_cell_that_recovers(step_pa):
    cell = ConductanceCell(preset="cultured", t_type_ns_per_pf=0.05, **PERFECT)
    vm_mv = played(cell, (300, step_pa), (4000, 0))
    assert vm_mv[-1] == pytest.approx(cell.rest_mv(), abs=0.1)


@pytest.mark.parametrize("pause_ms", [0, 40])
def test_a_sweep_finds_the_cell_as_the_last_one_and_the_pause_left_it(pause_ms):
    cell, clean = ConductanceCell(hum_mv=0), {"noise_mv": 0, "step_mv": 0}
    rig = SimulatedSettings(cell=cell, electrode=clean).adapter()
    rig.play(Stimulus(steps((300, 200))), lambda vm_mv: None)
    second = rig.play(Stimulus(steps((100, 0)), Moment(1, 0.3 + pause_ms / 1000)), lambda _: None)
    expected_mv = played(cell, (300, 200), (pause_ms + 100, 0))[-1000:]
    np.testing.assert_allclose(second.sweep.vm_mv, expected_mv, atol=1e-4)
    assert np.ptp(expected_mv) > 1


def test_a_resumed_run_finds_the_cell_as_an_unbroken_one_does(tmp_path):
    rig = SimulatedSettings(cell=ConductanceCell(preset="rebounding"))
    with pytest.raises(KeyboardInterrupt):
        small.played(tmp_path / "a", settings=rig, observer=small.StopAfter(3))
    resumed = small.played(tmp_path / "a", settings=rig, resume=True)
    unbroken = small.played(tmp_path / "b", settings=rig)
    assert resumed.ending.status == "complete"
    assert [r.checksum for r in resumed.attempts] == [r.checksum for r in unbroken.attempts]


@pytest.mark.parametrize("name", small.EMULATED)
def test_it_stands_behind_an_emulator(name):
    cell, levels = ConductanceCell(hum_mv=0), [(50, 0), (200, 150), (1, 0)]
    with open_rig(small.rig(name, emulator={"cell": cell})) as rig:
        sweep = rig.play(Stimulus(steps(*levels, rate_hz=rig.rate_hz))).sweep
    expected_s = detect_spikes(played(cell, *levels), 10_000)
    assert len(expected_s) > 2
    assert detect_spikes(sweep.vm_mv, sweep.rate_hz) == pytest.approx(expected_s, abs=2e-3)


def test_pyramidal_decodes_at_an_automatic_scale(tmp_path):
    protocol = small.protocol_values(scales_pa="auto", repeats=2)
    run = small.played(tmp_path, protocol, small.rig("pyramidal"))
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1


def test_drift_moves_what_it_names():
    cell = ConductanceCell(**PERFECT)
    moved = cell.drifted(0.7, 0, 4)
    assert played(moved, (500, 0))[-1] == pytest.approx(cell.rest_mv() + 4, abs=0.01)
    step_mohm = np.ptp(played(moved, (2000, -1))[[0, -1]]) * 1000
    assert step_mohm == pytest.approx(0.7 * cell.input_resistance_mohm(), rel=0.01)
    assert cell.drifted(1, 5, 0).rheobase_pa() > 1.2 * cell.rheobase_pa()
    with pytest.raises(bioiface.InputError, match="smaller drift"):
        small.rig("pyramidal", drift={"resistance_percent": 500})


def test_varied_cells_are_seeded_and_of_every_kind():
    cells = draw_varied(12, seed=1)
    assert cells[:2] == draw_varied(2, seed=1) != draw_varied(2, seed=2)
    for cell in cells:
        low_mohm, high_mohm = KINDS[cell.preset][0]
        assert 0.98 * low_mohm < cell.input_resistance_mohm() < 1.02 * high_mohm
    assert {cell.preset for cell in cells} == set(KINDS)


def test_a_scan_draws_a_population_like_real_cells(tmp_path):
    cells = draw_cells(ConductanceCell(), 3, seed=0)
    assert all(28 < cell.rheobase_pa() < 370 for cell in cells)
    protocol = small.protocol_values(scales_pa=[0.1, 20])
    result = bioiface.scan(protocol, "pyramidal", tmp_path, cells=2)
    assert [scale["hit_rate"] for scale in result.to_json()["scales"]] == [0, 1]
