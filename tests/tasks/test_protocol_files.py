import pytest

from bioiface.base.bundled import bundled_names
from bioiface.base.errors import InputError
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

MEMORY, UPDATE, GATE = (f'task = "{task}"\n' for task in ("memory", "update", "gate"))


@pytest.mark.parametrize("name", bundled_names("protocol"))
def test_a_bundled_protocol_loads_and_stays_within_the_default_limit(name):
    protocol = load_protocol(name)
    assert load_protocol(protocol) == protocol
    plan = Plan(protocol)
    assert plan.current_range_pa(max(plan.scales_pa))[1] <= 1000


@pytest.mark.parametrize("task", ["memory", "update", "xor"])
def test_only_the_task_is_required(task):
    bare, bundled = Plan(load_protocol({"task": task})), Plan(load_protocol(task))
    assert (bare.network, bare.slots) == (bundled.network, bundled.slots)
    assert bare.scales_pa == bundled.scales_pa


def test_a_gate_keeps_its_own_defaults_beside_a_changed_key():
    network = load_protocol({"task": "xor", "network": {"nodes": 101}}).network
    assert (network.nodes, network.epsilon, network.phi) == (101, 50, 1.56)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_notepad(tmp_path, encoding):
    path = tmp_path / "mémoire 1.toml"
    path.write_bytes('task = "memory"\r\nnotes = "32 °C"\r\nseed = 7\r\n'.encode(encoding))
    protocol = load_protocol(path)
    assert (protocol.notes, protocol.seed, load_protocol(path, seed=0).seed) == ("32 °C", 7, 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "'task' is missing"),
        ('task = "memroy"', "is not known"),
        (MEMORY + "repeat = 2", "Did you mean 'repeats'"),
        (MEMORY + "repeats = 0", "repeats = 0"),
        (MEMORY + "repeats = true", "repeats = True"),
        (MEMORY + "seed = -1", "seed = -1"),
        (MEMORY + "nodes = 100", "belongs under [network]"),
        (MEMORY + "scales_pa = []", "from 1 to 200 scales"),
        (MEMORY + "scales_pa = 4", "give a list"),
        (MEMORY + "scales_pa = [4, -6]", "over 0"),
        (MEMORY + "scales_pa = [nan]", "over 0"),
        (MEMORY + "scales_pa = [4, 4.0]", "listed twice"),
        (MEMORY + 'targets = "silent"', "'random' or 'quiet'"),
        (MEMORY + "floor_pa = 100", "floor_pa = 100"),
        (MEMORY + "[network]\nphi = 1,55", "with a point"),
        (MEMORY + "[network]\nphi = 89", "network.phi = 89"),
        (MEMORY + "[network]\nnodes = 10", "8 items need at least 16 nodes"),
        (MEMORY + "[memory]\ncues = [0]", "count from 1 to 8"),
        (MEMORY + "[memory]\ncues = [1, 1]", "twice"),
        (MEMORY + "[memory]\ndelay_s = 3000", "memory.delay_s = 3000"),
        (MEMORY + "[memory]\ndelay_s = 119", "a trial would last"),
        (MEMORY + "[update]\nsequence = [1]", "unknown key 'update'"),
        (UPDATE + "[update]\nsequence = []", "update.sequence"),
        (UPDATE + "[update]\nsequence = [2, 9]", "sequence holds 9"),
        (UPDATE + f"[update]\nsequence = {[1] * 50}", "a trial would last"),
        (UPDATE + "[update]\ngap_s = 1", "leaves nothing"),
        (UPDATE + "[network]\nnodes = 15", "need at least 16 nodes"),
        (GATE + "scales_pa = [0]", "over 0"),
        (GATE + "[network]\nnodes = 4", "network.nodes = 4"),
        (GATE + '[gate]\nkind = "imply"', "'xor', 'xnor'"),
        (GATE + '[gate]\nkind = "and"\ndesign = "paper"', "for XOR alone"),
        (GATE + 'targets = "quiet"\n[gate]\ndesign = "paper"', "only random targets"),
        ('task = "xor"\n[gate]\nkind = "and"', 'Write task = "gate"'),
    ],
)
def test_a_bad_file_gets_its_name_and_the_cause(tmp_path, text, cause):
    path = tmp_path / "bad.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load_protocol(path)
    assert str(caught.value).startswith(str(path))
    assert cause in str(caught.value)
