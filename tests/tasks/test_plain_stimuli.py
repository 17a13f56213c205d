import json
import math
import re

import numpy as np
import pytest
import tomli_w

import bioiface
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.report.study_report import write_study_report
from tests.support import clampex, small

QUICK = {"baseline_s": 0.1, "silence_s": 0.1}


def steps(amplitudes_pa, duration_s=0.5, **keys):
    table = {"amplitudes_pa": amplitudes_pa, "duration_s": duration_s}
    return {"task": "steps", "steps": table, "timing": QUICK, **keys}


def waveform(**table):
    return {"task": "waveform", "waveform": table, "timing": QUICK}


def played_pa(protocol, rate_hz=10_000, trial=0):
    plan = bioiface.Plan(bioiface.load_protocol(protocol))
    return plan.current_pa(plan.trials[trial], rate_hz)


def test_steps_give_the_analytic_properties_of_a_lif(tmp_path):
    cell = {"model": "lif", "resistance_mohm": 130, "tau_ms": 25, "rest_mv": -68, "noise_pa": 0}
    cell |= {"threshold_mv": -47, "reset_mv": -68, "refractory_ms": 2}
    protocol = steps([-40, 0, *range(155, 170), 300])
    run = bioiface.run(protocol, {"kind": "simulated", "cell": cell}, tmp_path / "run")
    found = json.loads(small.command("spikes", run.path, "--json"))["cell"]
    assert found["rheobase_pa"] == pytest.approx(math.ceil(21 / 0.130))
    assert found["input_resistance_mohm"] == pytest.approx(130, rel=0.02)
    assert found["tau_ms"] == pytest.approx(25, rel=0.05)
    interval_s = 0.002 + 0.025 * math.log(39 / (39 - 21))
    assert len(run.trials[-1].spike_times_s) == pytest.approx(0.5 / interval_s, abs=1)
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert "Rheobase is 162 pA; 161 pA drew no spike." in page
    assert "No sag stands out" in page and "F-I curve" in page
    bioiface.reject(run, 10, "a knock")
    assert bioiface.summarise_recording(run.path).cell.rheobase_pa == pytest.approx(163)
    (run.path / run.trials[0].file).write_bytes(b"damaged")
    assert "cannot be measured" in bioiface.write_report(run.path).read_text(encoding="utf-8")


def test_sag_is_that_of_the_trace(tmp_path):
    run = bioiface.run(steps([-150], duration_s=0.8), "pyramidal", tmp_path)
    vm_mv, rest_mv = run.sweep(1).vm_mv, run.trials[0].rest_mv
    end = round(0.9 * run.header.rate_hz)
    expected = (vm_mv[end - end // 6 : end].mean() - vm_mv.min()) / (rest_mv - vm_mv.min())
    sag = run.protocol.findings(run)[-1]
    assert expected > 0.1
    assert float(sag.split()[2].rstrip("%")) / 100 == pytest.approx(expected, abs=0.04)


def test_a_step_past_the_limit_is_refused():
    with pytest.raises(bioiface.InputError, match=r"1,200.0 pA, past the rig's limit"):
        bioiface.check(steps([0, 1200]), {"kind": "simulated", "limits": {"max_current_pa": 1000}})


def test_a_waveform_is_played_as_it_is_and_its_run_outlives_the_file(tmp_path):
    current_pa = 300 * np.sin(np.arange(3000) / 100)
    np.save(tmp_path / "sine.npy", current_pa)
    (tmp_path / "p.toml").write_text(tomli_w.dumps(waveform(file="sine.npy", rate_hz=10_000)))
    bioiface.run(tmp_path / "p.toml", "lif", tmp_path / "run")
    (tmp_path / "sine.npy").unlink()
    run = bioiface.load_run(tmp_path / "run")
    expected_pa = np.pad(current_pa, 1000)
    assert run.sweep(1).current_pa == pytest.approx(expected_pa, abs=1 / 16)
    assert run.plan.current_pa(run.plan.trials[0], 10_000) == pytest.approx(expected_pa)

    (run.path / "journal.jsonl").write_bytes(b"")
    again = bioiface.run(tmp_path / "p.toml", "lif", run.path, resume=True)
    assert again.sweep(1).current_pa == pytest.approx(expected_pa, abs=1 / 16)


@pytest.mark.parametrize("rate_hz", [2000, 44_100])
def test_another_rate_is_resampled_with_a_notice(tmp_path, caplog, rate_hz):
    def sine_pa(rate_hz):
        return 200 * np.sin(2 * np.pi * 10 * np.arange(rate_hz // 2) / rate_hz)

    np.save(tmp_path / "sine.npy", sine_pa(rate_hz))
    current_pa = played_pa(waveform(file=tmp_path / "sine.npy", rate_hz=rate_hz))
    assert f"sine.npy is sampled at {rate_hz} Hz, and is resampled to 10000 Hz" in caplog.text
    assert len(current_pa) == 7000 and np.abs(current_pa).max() <= 200
    assert current_pa[1000:5990] == pytest.approx(sine_pa(10_000)[:4990], abs=1)


@pytest.mark.parametrize(
    ("values", "keys", "cause"),
    [
        ([50, np.nan, 50], {}, r"w\.npy: sweep 1 holds NaN or infinity, first at 0.0001 s"),
        ([2e-10] * 3, {}, r"w\.npy: gives no unit"),
        ([0.2] * 3, {}, "may be in nA"),
        ([200] * 3, {"unit": "A"}, "the unit is wrong"),
        ([5000] * 3, {}, "5,000.0 pA, past the rig's limit"),
        ([50] * 3, {"rate_hz": None}, "Give rate_hz"),
        ([50j] * 3, {}, "Save real numbers"),
        (np.ones((100, 2)), {}, "a row for each sweep"),
        ([np.arange(500) / 10, [50] * 500], {}, "first row is time"),
        ([50] * 13_000, {"rate_hz": 100}, "past the limit of 120 s"),
        ([50] * 3, {"noise": {}}, "either file"),
    ],
)
def test_a_bad_waveform_is_refused_before_any_current(tmp_path, values, keys, cause):
    np.save(tmp_path / "w.npy", values)
    protocol = waveform(**{"file": tmp_path / "w.npy", "rate_hz": 10_000, **keys})
    rig = {"kind": "simulated", "limits": {"max_current_pa": 1000}}
    with pytest.raises(bioiface.InputError, match=cause):
        bioiface.run(protocol, rig, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_text_file_gives_its_own_rate_and_unit(tmp_path):
    def table(titles, cells):
        rows = (f"{n / 10};{cells(n)}".replace(".", ",") for n in range(500))
        (tmp_path / "w.csv").write_text("\n".join([titles, *rows]), encoding="utf-16")
        return waveform(file=tmp_path / "w.csv")

    protocol = table("Time (ms);Vm (mV);I (nA)", lambda n: "-70;0.25")
    assert played_pa(protocol)[999:1501].tolist() == [0, *[250] * 500, 0]
    with pytest.raises(bioiface.InputError, match=r"w\.csv: its values are in mV"):
        bioiface.check(table("Time (ms);Command (mV)", lambda n: 20))
    with pytest.raises(bioiface.InputError, match=r"w\.csv.*NaN"):
        bioiface.check(table("Time (ms);I (pA)", lambda n: "nan" if n == 200 else 20))


def test_a_lone_column_loses_no_sample_unsaid(tmp_path, caplog):
    def read(cells, ending="\n"):
        (tmp_path / "w.csv").write_text(ending.join(map(str, cells)) + ending * 2)
        return bioiface.read_stimulus(tmp_path / "w.csv", rate_hz=10_000)[0]

    cells = [20, 50] * 30
    assert read(cells).size == read(cells, "\n\n").size == 60 and not caplog.text
    read([*cells, "", *cells])
    assert "line 61 is empty" in caplog.text
    with pytest.raises(bioiface.InputError, match="NaN"):
        read([*cells, "#N/A", *cells])
    with pytest.raises(bioiface.InputError, match="rises like time"):
        read(np.arange(500) / 10)


def test_steps_on_two_cells_give_their_spikes_and_no_scores(tmp_path):
    rig = small.rig(electrodes=[{}, {}])
    run = small.played(tmp_path / "run", steps([300], 0.1), rig)
    rows = bioiface.to_dataframe(run)
    assert rows.spikes.tolist() == [len(r.spike_times_s) for r in run.trials] != [0, 0]
    assert rows.item_name.tolist() == ["300 pA"] * 2
    assert rows.should_fire.isna().all() and rows.latency_s.between(0.01, 0.04).all()
    page = write_study_report(bioiface.score(run), tmp_path / "study.html").read_text("utf-8")
    each = page.split("<h2>Each cell</h2>")[1].split("</section>")[0]
    assert re.findall("<h3>(.*)</h3>", each) == ["How each run went"]
    with pytest.raises(bioiface.InputError, match=r"Choose one with --channel\. "):
        bioiface.read_recording(run.path)


def test_a_file_that_changes_after_it_was_loaded_is_refused(tmp_path):
    np.save(tmp_path / "w.npy", [50.0] * 10)
    protocol = bioiface.load_protocol(waveform(file=tmp_path / "w.npy", rate_hz=10_000))
    np.save(tmp_path / "w.npy", [60.0] * 10)
    with pytest.raises(bioiface.InputError, match="is not the waveform"):
        bioiface.check(protocol)


def test_noise_has_its_statistics_and_follows_its_seed():
    protocol = waveform(noise={"mean_pa": 80, "sd_pa": 50, "tau_ms": 2, "duration_s": 20})
    noise_pa = played_pa(protocol)[1000:-1000]
    assert (noise_pa.mean(), noise_pa.std()) == pytest.approx((80, 50), rel=0.03)
    assert np.corrcoef(noise_pa[:-20], noise_pa[20:])[0, 1] == pytest.approx(1 / np.e, abs=0.03)
    assert played_pa(protocol, 20_000)[2000:-2000:2] == pytest.approx(noise_pa)
    assert not np.allclose(played_pa({**protocol, "seed": 2})[1000:-1000], noise_pa)


def test_a_clampex_stimulus_file_is_a_waveform(tmp_path):
    bioiface.export_clampex(steps([-50, 120], duration_s=0.1), tmp_path / "stimuli")
    (file,) = (tmp_path / "stimuli").glob("*.atf")
    currents_pa, _ = bioiface.read_stimulus(file)
    assert (currents_pa[0].min(), currents_pa[1].max()) == (-50, 120)
    assert bioiface.check(waveform(file=file)).trials == 2


@pytest.mark.parametrize(
    "protocol", [steps([-50, 0, 100, 190, 210, 300]), waveform(noise={"duration_s": 1})]
)
def test_the_clampex_round_trip_gives_the_spikes_of_a_direct_run(tmp_path, protocol):
    cell, rate_hz = LifCell(noise_pa=0), 20_000
    rig = small.saved(tmp_path / "rig.toml", {"rate_hz": rate_hz})
    bioiface.export_clampex(protocol, tmp_path / "stimuli", rig=rig)
    (file,) = (tmp_path / "stimuli").glob("*.atf")
    vm_mv = clampex.model_cell(cell, rate_hz)(clampex.command(clampex.read_columns(file)))
    recording = clampex.write_abf(tmp_path / "cell.abf", rate_hz, {"mV": vm_mv})
    run = bioiface.import_clampex(tmp_path / "stimuli", [recording], tmp_path / "run")
    model = small.rig(rate_hz=rate_hz, cell={"noise_pa": 0})
    direct = small.played(tmp_path / "direct", protocol, model)
    assert not any(record.rejected for record in run.trials) and run.trials[-1].spike_times_s
    for ours, theirs in zip(run.trials, direct.trials, strict=True):
        assert ours.spike_times_s == pytest.approx(theirs.spike_times_s, abs=0.002)
