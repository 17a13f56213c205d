import numpy as np
import pytest
from numpy.testing import assert_allclose

from bioiface.cells.engines.batch import simulate_batch
from bioiface.cvnn.readout import THRESHOLD, order_parameter
from bioiface.rig.settings import load_rig
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

RATE_HZ = 2000


def accuracies(plan, scales_pa, repeats):
    """Of the first condition, on the bundled cells: cells × scales."""
    cells, slots = [load_rig(name).cell for name in ("lif", "adex")], plan.slots[0]
    wanted = np.array([[window.should_fire for window in slot.windows] for slot in slots])
    windows = np.array([(window.start_s, window.stop_s) for window in slots[0].windows]) * RATE_HZ
    right = []
    for repeat in range(1, repeats + 1):
        waveforms = plan.waveforms(0, repeat, RATE_HZ)
        responses = simulate_batch(
            cells, scales_pa, waveforms, RATE_HZ, windows=windows, seeds=repeat
        )
        right.append(np.all((responses.counts > 0) == wanted[:, None, None], axis=(0, 3)))
    return np.mean(right, axis=0)


def test_the_update_scores_each_epoch():
    plan = Plan(load_protocol("update"))
    assert plan.timeline.inputs_s == (1.5, 4.75, 8.0)
    assert plan.timeline.targets_s == (4.5, 7.75)
    for slot in plan.slots[0]:
        assert [(w.start_s, w.stop_s, w.item, w.should_fire) for w in slot.windows] == [
            (1.5, 4.75, 2, slot.patch == 2),
            (4.85, 8.0, 6, slot.patch == 6),
            (8.1, 9.0, 0, False),
        ]


@pytest.mark.parametrize(
    ("sequence", "targets"), [([2, 6], "random"), ([8, 8, 1, 5, 8], "random"), ([3, 1], "quiet")]
)
def test_the_network_shows_any_sequence_and_then_nothing(sequence, targets):
    update = {"sequence": sequence, "delay_s": 1.0}
    plan = Plan(load_protocol({"task": "update", "targets": targets, "update": update}))
    states = plan.states(0, 1, [*plan.timeline.targets_s, plan.timeline.stop_s])
    shown = order_parameter(states, [slice(*slot.nodes) for slot in plan.slots[0]]) > THRESHOLD
    assert [list(np.flatnonzero(row) + 1) for row in shown] == [*([i] for i in sequence), []]


@pytest.mark.parametrize(("kind", "ones"), [("xor", [2, 3]), ("nor", [1]), ("not", [1])])
def test_a_truth_table_is_one_set(kind, ones):
    plan = Plan(load_protocol({"task": "gate", "gate": {"kind": kind}}))
    slots = plan.slots[0]
    assert plan.trials[0].set_size == len(slots) == (2 if kind == "not" else 4)
    assert [slot.item for slot in slots if slot.windows[0].should_fire] == ones
    for slot in slots:
        state = plan.states(0, 1, plan.timeline.targets_s, slot.episode)
        assert (order_parameter(state, [slice(*slot.nodes)]).item() > THRESHOLD) == (
            slot.item in ones
        )


@pytest.mark.parametrize("design", ["cancelling", "paper"])
def test_a_gates_inputs_only_add(design):
    states = Plan(load_protocol({"task": "xor", "gate": {"design": design}})).design(0, 1)
    assert_allclose(states[0] + states[3], states[1] + states[2], atol=1e-12)


@pytest.mark.parametrize("name", ["xor", "update"])
def test_both_cells_read_the_bundled_task(name):
    plan = Plan(load_protocol(name))
    found = accuracies(plan, plan.scales_pa, repeats=10)
    assert found.max(axis=1).tolist() == [1, 1]
    assert found[:, 0].tolist() == [0, 0]


def test_quiet_targets_decode_over_a_sevenfold_range_where_random_ones_do_not():
    assert accuracies(Plan(load_protocol("memory-quiet")), [7.5, 20, 53], repeats=3).all()
    assert not accuracies(Plan(load_protocol("memory")), [53], repeats=3).any()
