import json

import pytest

import bioiface
from bioiface.base.errors import InputError
from bioiface.ephys.spikes import detect_spikes
from bioiface.fitting import optimiser as search
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording
from bioiface.rig.adapter import Stimulus
from bioiface.rig.settings import load_rig
from tests.support import small

PROTOCOL = """
task = "memory"
repeats = 1
scales_pa = [7, 12, 20]
[memory]
cues = [3]
delay_s = 0.5
[timing]
baseline_s = 0.1
asynchrony_s = 0.1
silence_s = 0.1
"""


def test_a_real_cell_is_predicted_by_the_rig_file_that_is_written(cli, shared, tmp_path):
    training, test = (shared / "recordings" / f"DRN158_gaba_{x}.abf" for x in ("training", "test"))
    out = tmp_path / "célula 1.toml"
    result = json.loads(cli("fit", training, "--test", test, "--out", out, "--json").stdout)
    assert result["test"]["repeat_match"] == pytest.approx(0.72, abs=0.02)
    assert result["test"]["ratio"] >= 0.65
    assert (result["trust"]["source"], result["held_out"]["source"]) == ("test", "held out")
    assert result["trust"]["match"] == result["test"]["match"]
    assert f"(match {result['test']['match']:.2f})" in out.read_text(encoding="utf-8")

    rig, predicted = load_rig(out), result["test"]["predicted_spike_times_s"]
    assert result["cell"].items() <= rig.cell.model_dump().items()
    assert len(predicted) == 10
    current_pa = read_recording(test).sweeps[4].current_pa
    played = rig.adapter().play(Stimulus(current_pa), lambda vm_mv: None).sweep
    assert detect_spikes(played.vm_mv, played.rate_hz).tolist() == predicted[4]


def test_a_cell_fitted_to_a_run_decodes_at_the_same_scales(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_STARTS", 1)
    protocol = tmp_path / "short.toml"
    protocol.write_text(PROTOCOL, encoding="utf-8")
    run = bioiface.run(protocol, "lif", tmp_path / "run")
    other = bioiface.run(protocol, "lif", tmp_path / "other", seed=2)
    result = bioiface.fit(run.path, tmp_path / "cell.toml", test=other.path)
    assert result.input_resistance_mohm == pytest.approx(100, rel=0.05)
    assert result.cell.tau_ms == pytest.approx(20, rel=0.05)
    fired = [bool(len(train)) for train in result.test.predicted_spike_times_s]
    assert fired == [bool(record.spike_times_s) for record in other.trials]
    assert result.test.match > 0.8


def test_a_run_of_several_cells_is_fitted_one_cell_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_STARTS", 1)
    monkeypatch.setattr(search, "_FINE_ROUNDS", 5)
    protocol = tmp_path / "short.toml"
    protocol.write_text(PROTOCOL.replace("7, 12, 20", "20"), encoding="utf-8")
    pair = small.rig("lif-8", electrodes=small.rig_values("lif-8")["electrodes"][:2])
    run = bioiface.run(protocol, pair, tmp_path / "run")
    with pytest.raises(InputError, match="--channel"):
        bioiface.fit(run.path, tmp_path / "cell.toml")
    result = bioiface.fit(run.path, tmp_path / "cell.toml", options=ReadOptions(channel=1))
    own = [len(record.spike_times_s) for record in run.of_electrode(2).trials]
    assert list(map(len, result.training.recorded_spike_times_s)) == own
    # The first cell's is 200 pA.
    assert result.rheobase_pa == pytest.approx(80, rel=0.15)


def test_the_rig_file_is_never_overwritten(tmp_path):
    out = tmp_path / "cell.toml"
    out.write_text("mine", encoding="utf-8")
    for path, reason in ((out, "never overwritten"), (tmp_path, "folder"), (out / "a", "written")):
        with pytest.raises(InputError, match=reason):
            bioiface.fit(tmp_path / "cell.abf", path)
    assert out.read_text(encoding="utf-8") == "mine"


@pytest.mark.parametrize(
    ("name", "test", "reason"),
    [
        ("171116sh_0017.abf", None, "0017.abf: too few spikes"),
        ("File_axon_3.abf", None, "axon_3.abf: it does not say what current"),
        ("171116sh_0015-ATFwaveform.abf", None, "clamp"),
        ("current.txt", "File_axon_3.abf", "axon_3.abf: it does not say what current"),
        ("current.txt", "missing.abf", "no such file"),
    ],
)
def test_a_useless_file_is_refused_by_name(shared, tmp_path, name, test, reason):
    folder = shared / "recordings"
    with pytest.raises(InputError, match=reason):
        bioiface.fit(folder / name, tmp_path / "cell.toml", test=test and folder / test)
    assert not list(tmp_path.iterdir())
