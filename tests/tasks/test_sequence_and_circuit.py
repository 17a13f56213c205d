import itertools
import tomllib

import pytest

import bioiface
from bioiface.base.bundled import locate
from tests.support import small

ADDER = tomllib.loads(locate("protocol", "adder").read_text(encoding="utf-8"))
NOT_AND = {
    "inputs": {"x": ["x"], "y": ["y"]},
    "gates": {"out": ["not", "both"], "both": ["and", "x", "y"]},
    "outputs": ["out"],
    "cases": [{"x": 1, "y": 1}, {"x": 0, "y": 1}],
    "control": False,
}


def adder(scales_pa=(5,), **circuit):
    return ADDER | {"scales_pa": list(scales_pa), "circuit": ADDER["circuit"] | circuit}


def test_a_cell_fires_for_each_item_in_its_turn_and_in_no_other(tmp_path):
    sequence = {"items": 3, "order": [3, 1, 3], "step_s": 0.4}
    protocol = {"task": "sequence", "repeats": 1, "scales_pa": [10], "sequence": sequence}
    protocol |= {"network": {"nodes": 120}, "timing": {"asynchrony_s": 0.0}}
    run = small.played(tmp_path, protocol)
    assert run.plan.timeline.inputs_s == (0.5,)
    turns = {
        record.trial.patch: {(time_s > 1.2) + (time_s > 1.6) for time_s in record.spike_times_s}
        for record in run.trials
    }
    assert turns == {1: {1}, 2: set(), 3: {0, 2}}
    assert bioiface.score(run).to_json()["overall"]["accuracy"] == 1


def test_a_sequence_past_capacity_is_warned_of(caplog):
    sequence = {"items": 4, "order": [1, 2, 3, 4, 2, 1, 4, 3] * 2, "step_s": 0.1}
    bioiface.check({"task": "sequence", "sequence": sequence, "network": {"nodes": 16}})
    assert "more than these 16 nodes hold" in caplog.text


def test_the_adder_expects_the_sum_of_every_pair():
    pairs = list(itertools.product(range(16), repeat=2))
    task = bioiface.load_protocol(adder(cases=[{"a": a, "b": b} for a, b in pairs]))
    for condition, (a, b) in enumerate(pairs):
        judged = [slot for slot in task.slots(condition) if slot.windows]
        bits = {task.labels.name(slot.item)[:2]: slot.windows[0].should_fire for slot in judged}
        assert sum(bits[wire] << at for at, wire in enumerate(ADDER["circuit"]["outputs"])) == a + b


def test_a_gate_gets_what_the_cell_did_and_not_what_it_should_have():
    plan = bioiface.Plan(bioiface.load_protocol(adder(**NOT_AND)))
    gate = next(trial for trial in plan.trials if (trial.condition, trial.item) == (0, 2))

    def answer(spikes_s):
        played = plan.next_trial(gate, {gate.number - 1: spikes_s})
        state = plan.states(0, 1, plan.timeline.targets_s, played.slot.episode)
        assert not played.slot.windows[0].should_fire
        return bioiface.order_parameter(state, [slice(*gate.slot.nodes)]).item() > 0.7

    # A spike in the baseline is no answer.
    assert [answer([0.3]), answer([]), answer([0.01])] == [False, True, True]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cell_adds_and_does_not_with_its_answers_shuffled(tmp_path):
    cases = [{"a": 15, "b": 1}, {"a": 5, "b": 9}, {"a": 7, "b": 7}]
    run = bioiface.run(adder(cases=cases), small.rig(), tmp_path / "run")
    scores = bioiface.score(run).to_json()
    assert (scores["overall"]["accuracy"], scores["overall"]["sets"]) == (1, 3)
    assert scores["control"]["accuracy"] < 0.5
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("15 + 1 gave 16", "5 + 9 gave 14", "task.svg"))

    # Cut off in the middle of a sum, the run goes on from the stored answers.
    journal = (run.path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (run.path / "journal.jsonl").write_bytes(b"".join(journal[:-9]))
    again = small.played(run.path, adder(cases=cases), resume=True)
    assert [record.trial for record in again.trials] == [record.trial for record in run.trials]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gates": {"out": ["not", "b"], "b": ["or", "x", "out"]}}, "loop: out -> b -> out"),
        ({"gates": {"out": ["not", "out"]}}, "loop"),
        ({"gates": {"out": ["not", "z"]}}, "unknown wire 'z'"),
        ({"gates": {"out": ["and", "x"]}}, "given 1 wires, and takes 2"),
        ({"gates": {"out": ["implies", "x", "y"]}}, "xor, xnor"),
        ({"gates": {"out": "not x"}}, "circuit.gates"),
        ({"gates": {"x": ["not", "y"]}}, "two sources"),
        ({"outputs": ["sum"]}, "'sum' is an unknown wire"),
        ({"cases": [{"x": 2, "y": 0}]}, "from 0 to 1"),
        ({"cases": [{"x": 1}]}, "each of x, y"),
        ({"cases": 0}, "from 1 to 500"),
    ],
)
def test_a_bad_netlist_is_refused_with_the_cause(change, cause):
    with pytest.raises(bioiface.InputError, match=cause):
        bioiface.check(adder(**NOT_AND | change))


def test_a_lone_gate_has_no_control_and_is_scaled_on_any_case():
    circuit = {"inputs": {"x": ["x"]}, "outputs": ["out"], "gates": {"out": ["not", "x"]}}
    protocol = {"task": "circuit", "targets": "random", "circuit": circuit | {"cases": [{"x": 1}]}}
    assert bioiface.check(protocol).trials == 1


def test_a_circuit_cannot_be_played_blind(tmp_path):
    for call in (bioiface.export_clampex, bioiface.scan):
        with pytest.raises(bioiface.InputError, match="closed loop"):
            call(adder(), out=tmp_path / "out")
