import pytest

from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, changes_since, differences, read_toml
from bioiface.rig.settings import load_rig
from bioiface.tasks.loading import load_protocol
from tests.support import small

RIG = '# Zoë\'s cell, 100 MΩ\nkind = "simulated"\n\n[cell]\ntau_ms = 12.5\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    path = tmp_path / "my rig é.toml"
    path.write_bytes(RIG.replace("\n", ending).encode(encoding, errors="replace"))
    assert load_rig(path).cell.tau_ms == 12.5


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("[cell]\ntau_ms = 12,5", "decimals with a point"),
        ("[cell]\ntau_ms = 12 ms", "Leave the unit out"),
        ("[cell]\nmodel = “lif”", "straight quotes"),
        ("[cell]\nmodel = lif", "in quotes"),
        ("[cell]\nrest_mv = −70", "minus sign"),
        ("[cell]\ntau_m = 12", "Did you mean 'tau_ms'"),
        ("tau_ms = 12", "belongs under [cell]"),
        ("[cell]\nrate_hz = 5000", "above the first [section]"),
        ("[cell]\ntau_ms = -1", "cell.tau_ms = -1 is not allowed"),
        ("[cell]\ntau_ms = nan", "cell.tau_ms = nan is not allowed"),
        ("[cell]\ntau_ms = true", "cell.tau_ms = True is not allowed"),
        ("limits = 5", "headed [limits]"),
    ],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, text, advice):
    path = tmp_path / "rig.toml"
    path.write_text(f'kind = "simulated"\n{text}\n', encoding="utf-8")
    with pytest.raises(InputError) as refusal:
        load_rig(path)
    assert str(path) in str(refusal.value)
    assert advice in str(refusal.value)


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    path = tmp_path / "huge.toml"
    path.write_bytes(b"#" * 2_000_000)
    with pytest.raises(InputError, match="past the limit"):
        load_protocol(path)


def test_a_hidden_extension_is_pointed_out(tmp_path):
    (tmp_path / "mine.toml.txt").write_text('task = "memory"')
    with pytest.raises(InputError, match=r"Did you mean .*mine\.toml\.txt"):
        load_protocol(tmp_path / "mine.toml")


class Later(Settings):
    rate_hz: float = 1.0
    added: int = 3


def test_a_key_added_since_settings_were_stored_takes_its_default():
    assert changes_since({"rate_hz": 1.0}, Later()) == []
    assert changes_since({"rate_hz": 1.0}, Later(added=4)) == [("added", 3, 4)]


def test_differences_are_named_by_dotted_key_and_tables_can_be_ignored():
    before = {"a": {"b": 1, "c": 1}, "d": {"e": 1}, "f": 1}
    now = {"a": {"b": 2, "c": 2}, "d": {"e": 2}}
    found = differences(before, now, ignore=("a.c", "d"))
    assert list(map(str, found)) == ["a.b was 1 and is now 2", "f was 1 and is now None"]


def test_letter_case_does_not_matter_in_a_choice():
    assert load_protocol({"task": "MEMORY", "scales_pa": "Auto", "targets": "QUIET"}) == (
        load_protocol({"task": "memory", "scales_pa": "auto", "targets": "quiet"})
    )
    assert load_protocol({"task": "Gate", "gate": {"kind": "AND"}}).gate.kind == "and"
    assert load_protocol({"task": "memory", "notes": "AUTO"}).notes == "AUTO"
    assert load_protocol("XOR") == load_protocol("xor")
    changes = {"board": {"terminals": "RSE"}, "emulator": {"cell": {"model": "LIF"}}}
    rig = small.rig("ni-emulated", kind="NI", **changes)
    assert (rig.kind, rig.board.terminals, rig.emulator.cell.model) == ("ni", "rse", "lif")
    assert rig.board.name == "Dev1"


@pytest.mark.parametrize(
    "line",
    [
        "a." * 30_000 + "a = 1",
        "[" + "a . " * 30_000 + "a]",
        "x = {" + '"=,".' * 30_000 + "a = 1}",
        "seed = 0x" + "f" * 5000,
    ],
    ids=["key", "table", "quoted", "number"],
)
def test_a_key_or_number_that_would_stall_the_parser_is_refused(tmp_path, line):
    (tmp_path / "a.toml").write_text(f'task = "memory"\n{line}\n')
    with pytest.raises(InputError, match="which no settings file does"):
        read_toml(tmp_path / "a.toml")


def test_dots_in_text_comments_and_lists_are_free(tmp_path):
    dots = "a." * 100
    text = f"""#{dots}\na = "\\"{dots}"\nb = '{dots}'\n"""
    text += f"""c = '''\n{dots}'''\nd = \"\"\"\n{dots}\"\"\"\n"""
    (tmp_path / "a.toml").write_text(text + f"e = {[1.5] * 100}")
    assert list(read_toml(tmp_path / "a.toml")) == list("abcde")
