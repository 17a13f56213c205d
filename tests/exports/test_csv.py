import csv
from dataclasses import replace

import pytest

import bioiface
from bioiface.base.errors import InputError
from bioiface.exports.csv_tables import export_csv
from tests.support.stored_run import NOISY, write_stored_run


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return write_stored_run(tmp_path_factory.mktemp("runs") / "=cell é")


def table(run, path, delimiter=",", **options):
    export_csv(run, path, **options)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def column(rows, name):
    return [row[name] for row in rows]


def test_trials(run, tmp_path):
    rows = table(run, tmp_path / "t.csv")
    assert column(rows, "trial") == list("1234567")
    assert column(rows, "attempts") == list("2111111")
    assert column(rows, "scored") == list("1111000")
    assert column(rows, "rejected") == list("0000100")
    assert column(rows, "rest_mv")[3:5] == ["-70.25", ""]
    for row in rows:
        fired = row["patch"] == row["item"] or row["set"] == "2"
        counts = row["spikes"], row["all_spikes"], row["latency_s"]
        assert counts == (("2", "3", "0.25") if fired else ("0", "0", ""))
        assert row["correct"] == str(int(fired == (row["patch"] == row["item"])))


def test_sets_agree_with_the_scores(run, tmp_path):
    rows = table(run, tmp_path / "s.csv", table="sets")
    assert column(rows, "correct") == ["1", "0", "", ""]
    scores = bioiface.score(run).to_json()
    assert (scores["scales"][0]["accuracy"], scores["sets_left_out"]) == (0.5, 2)


def test_a_set_played_at_two_scales_counts_in_neither_table_nor_scores(run, tmp_path):
    mixed = bioiface.load_run(run.path)
    first = mixed.trials[0]
    mixed.trials[0] = replace(first, trial=replace(first.trial, scale_pa=7.0))
    assert column(table(mixed, tmp_path / "s.csv", table="sets"), "scored") == list("0100")
    assert bioiface.score(mixed).sets_left_out == 3


def test_windows_and_spikes(run, tmp_path):
    windows = table(run, tmp_path / "w.csv", table="windows")
    assert {(row["from_s"], row["to_s"]) for row in windows} == {("1.5", "2.25")}
    spikes = table(run, tmp_path / "s.csv", table="spikes")
    third = [row for row in spikes if row["trial"] == "3"]
    assert column(third, "run_time_s") == ["40.25", "41.75", "42.0005"]
    assert column(third, "in_window") == list("011")
    export_csv(write_stored_run(tmp_path / "a", silent=True), tmp_path / "n.csv", table="spikes")
    assert (tmp_path / "n.csv").read_bytes() == ",".join(spikes[0]).encode() + b"\r\n"


def test_text_stays_text_and_excel_reads_its_accents(run, tmp_path):
    row = table(run, tmp_path / "t.csv")[4]
    assert (row["run"], row["findings"]) == ("'=cell é", f"'{NOISY.message}")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbfrun,")


def test_decimal_commas(run, tmp_path):
    row = table(run, tmp_path / "t.csv", ";", decimal_comma=True)[4]
    assert (row["scale_pa"], row["min_vm_mv"]) == ("6,5", "-80,5")
    assert row["findings"] == f"'{NOISY.message}"


def test_refusals(run, tmp_path):
    (tmp_path / "t.csv").write_text("mine")
    with pytest.raises(InputError, match="never overwritten"):
        export_csv(run, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "mine"
    with pytest.raises(InputError, match="folder"):
        export_csv(run, tmp_path)
    with pytest.raises(InputError, match="trials, sets"):
        export_csv(run, tmp_path / "u.csv", table="cells")


def test_the_command(run, cli, tmp_path):
    assert "--nwb FILE or --csv FILE" in cli("export", run.path, status=2).stderr
    cli("export", run.path, "--csv", tmp_path / "sets.csv", "--table", "sets")
    assert len((tmp_path / "sets.csv").read_bytes().splitlines()) == 5
