import json

import numpy as np
import pyabf
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bioiface.base.errors import InputError
from bioiface.clampex.exporting import export_clampex
from bioiface.clampex.layout import lay_out
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan
from tests.support.clampex import SMALL_PROTOCOL, command, read_columns


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "stimuli é"
    export_clampex(SMALL_PROTOCOL, path, sets_per_file=3)
    return path


def test_name_order_is_play_order_and_clampex_plays_every_sample(folder):
    plan = Plan(load_protocol(SMALL_PROTOCOL))
    files = [read_columns(path) for path in sorted(folder.glob("*.atf"))]
    assert [len(columns) for columns in files] == [12, 4]
    lead = json.loads((folder / "manifest.json").read_text())["layout"]["lead_samples"]
    for trial, sent_pa in zip(plan.trials, command(np.concatenate(files), 999), strict=True):
        planned_pa = plan.current_pa(trial, 10_000)
        np.testing.assert_allclose(sent_pa[lead : lead + len(planned_pa)], planned_pa, atol=5.1e-4)


def test_the_format_is_axons(folder):
    path = folder / "stimulus-02.atf"
    data = path.read_bytes()
    assert data.count(b"\n") == data.count(b"\r\n")
    lines = data.decode("ascii").split("\r\n")
    assert lines[:3] == ["ATF\t1.0", "8\t5", '"AcquisitionMode=Episodic Stimulation"']
    assert lines[9] == '"Signals="' + '\t"IN 0"' * 4
    assert lines[10].startswith('"Time (s)"\t"Trace #1 (pA)"\t')
    assert [line.split("\t")[0] for line in lines[11:13]] == ["0", "0.0001"]
    atf = pyabf.ATF(path)
    assert (atf.sweepCount, atf.dataRate) == (4, 10_000)
    atf.setSweep(3)
    np.testing.assert_allclose(atf.sweepY, read_columns(path)[3], atol=1e-4)


def test_the_sheet_is_one_page_of_the_files_own_numbers(folder):
    sheet = (folder / "clampex-settings.txt").read_text("ascii")
    samples = read_columns(folder / "stimulus-01.atf").shape[1]
    assert f"{samples / 10_000:g} s ({samples:,} samples)" in sheet
    assert "12, but 4 for stimulus-02.atf" in sheet and "10000 Hz" in sheet
    assert len(sheet.splitlines()) <= 50 and max(map(len, sheet.splitlines())) <= 100


@given(st.floats(0.1, 10), st.floats(2000, 100_000).map(round), st.floats(0, 5))
def test_both_ends_are_padded_past_the_holding_periods(duration_s, rate_hz, interval_s):
    samples = min(round(duration_s * rate_hz), 980_000)
    layout = lay_out(samples, rate_hz, duration_s + interval_s)
    pads = layout.trial.start, layout.sweep_samples - layout.trial.stop
    assert min(pads) > layout.sweep_samples / 64 + 1
    assert layout.start_to_start_s > layout.sweep_s


def test_a_rig_file_sets_the_rate_and_the_limit(tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text("rate_hz = 2000\n[limits]\nmax_current_pa = 3000\n", encoding="utf-16")
    protocol = {**SMALL_PROTOCOL, "scales_pa": [60]}
    manifest = export_clampex(protocol, tmp_path / "out", rig=rig)
    assert manifest.layout.rate_hz == 2000 and manifest.peak_pa == pytest.approx(2400, rel=0.05)
    rig.write_text("rate_hz = 2000\nholding_pa = 800\n[limits]\nmax_current_pa = 3000\n")
    with pytest.raises(InputError, match="holding current of 800"):
        export_clampex(protocol, tmp_path / "held", rig=rig)


def test_any_other_rig_lends_its_limits(tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text('kind = "simulated"\nrate_hz = 2000\n[limits]\nmax_current_pa = 100\n')
    with pytest.raises(InputError, match="limit of 100 pA"):
        export_clampex(SMALL_PROTOCOL, tmp_path / "out", rig=rig)


@pytest.mark.parametrize(
    ("protocol", "words"),
    [
        ({**SMALL_PROTOCOL, "scales_pa": [4, 40]}, "scale of 40 pA.*limit of 1,000 pA"),
        ({**SMALL_PROTOCOL, "scales_pa": "auto"}, "List the scales"),
        ("relay", "closed loop"),
        ({**SMALL_PROTOCOL, "timing": {"baseline_s": 110}}, "Clampex's limit of 1,032,258"),
        ({"task": "memory", "repeats": 100}, "past the limit of 2,000,000,000"),
    ],
)
def test_a_refusal_leaves_nothing(tmp_path, protocol, words):
    with pytest.raises(InputError, match=words):
        export_clampex(protocol, tmp_path / "out", sets_per_file=1)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten(folder):
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    with pytest.raises(InputError, match="never overwritten"):
        export_clampex(SMALL_PROTOCOL, folder)
    assert before == {path: path.stat().st_mtime_ns for path in folder.iterdir()}
