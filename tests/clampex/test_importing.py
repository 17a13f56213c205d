import json
import re
import shutil
from datetime import datetime

import numpy as np
import pyabf
import pytest
from pyabf.abfWriter import writeABF1

import bioiface
from bioiface.base.errors import InputError
from bioiface.cells.integrate_and_fire import AdexCell, LifCell
from bioiface.clampex.exporting import export_clampex
from bioiface.clampex.importing import import_clampex
from bioiface.clampex.matching import Response, binned
from bioiface.clampex.sitting import expand
from bioiface.clampex.verdicts import Match
from bioiface.exports.nwb.writer import export_nwb
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording
from bioiface.tasks.loading import load_protocol
from tests.support.clampex import SMALL_PROTOCOL, command, model_cell, read_columns, write_abf

RATE_HZ = 5000.0
NOISY = LifCell(noise_pa=5.0)
either_way = pytest.mark.parametrize("monitor", [False, True], ids=["vm", "current"])


class Bench:
    """An export, and a cell's replies to it: for each file, (Vm, current) × sweeps × samples."""

    def __init__(self, root, protocol=SMALL_PROTOCOL, sets_per_file=2):
        self.folder, rig = root / "stimuli", root / "rig.toml"
        rig.write_text(f"rate_hz = {RATE_HZ}")
        self.manifest = export_clampex(protocol, self.folder, rig=rig, sets_per_file=sets_per_file)
        self.columns = [read_columns(path) for path in sorted(self.folder.glob("*.atf"))]

    def play(self, cell=NOISY, gains=(1, 1), holding_pa=0.0):
        respond = model_cell(cell, RATE_HZ)
        sent = [command(c, gain=g) + holding_pa for c, g in zip(self.columns, gains, strict=False)]
        noise = np.random.default_rng(1).normal
        return [np.array([respond(pa), pa + noise(0, 3, pa.shape)]) for pa in sent]

    def save(self, root, files, monitor=False, rate_hz=RATE_HZ):
        units = ("mV", "pA") if monitor else ("mV",)
        return [
            write_abf(root / f"cell {number}.abf", rate_hz, dict(zip(units, file, strict=False)))
            for number, file in enumerate(files, start=1)
        ]

    def bring(self, root, files, monitor=False, **options):
        return import_clampex(self.folder, self.save(root, files, monitor), root / "run", **options)

    def refusal(self, root, files, monitor=False, **options):
        with pytest.raises(InputError) as caught:
            self.bring(root, files, monitor, **options)
        assert not [path for path in root.iterdir() if "run" in path.name]
        return str(caught.value)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(tmp_path_factory.mktemp("export"))


@pytest.fixture(scope="module")
def recorded(bench):
    return bench.play()


@pytest.fixture
def files(recorded):
    return [file.copy() for file in recorded]


def rejected(run):
    return [record.trial.number for record in run.trials if record.rejected]


def test_the_round_trip_gives_the_scores_and_spikes_of_a_direct_run(bench, tmp_path):
    (tmp_path / "lif.toml").write_text(
        f'kind = "simulated"\nrate_hz = {RATE_HZ}\n[cell]\nmodel = "lif"\nnoise_pa = 0\n'
    )
    direct = bioiface.run(load_protocol(SMALL_PROTOCOL), tmp_path / "lif.toml", tmp_path / "direct")
    for number, (vm_mv, _) in enumerate(bench.play(LifCell())):
        writeABF1(vm_mv, tmp_path / f"{number}.abf", RATE_HZ, "mV")
    run = import_clampex(bench.folder, str(tmp_path / "*.abf"), tmp_path / "run")
    scores = bioiface.score(run).to_json()
    expected = bioiface.score(direct).to_json()
    for key in ("scales", "items"):
        for ours, theirs in zip(scores[key], expected[key], strict=True):
            assert ours.keys() == theirs.keys()
            for name, value in theirs.items():
                # Only Vm itself differs, by an electrode's noise and the ABF's 16 bits.
                assert ours[name] == (pytest.approx(value, abs=0.2) if "_mv" in name else value)
    assert scores["sets_left_out"] == 0
    assert [scale["accuracy"] for scale in scores["scales"]] == [0, 1]
    for ours, theirs in zip(run.trials, direct.trials, strict=True):
        assert (ours.trial, ours.samples) == (theirs.trial, theirs.samples)
        assert ours.spike_times_s == pytest.approx(theirs.spike_times_s, abs=1.01 / RATE_HZ)
        # The simulated rig's converter has steps of 1/8 pA.
        difference_pa = run.sweep(ours).current_pa - direct.sweep(theirs).current_pa
        assert np.abs(difference_pa).max() <= 1 / 16
    assert run.ending.status == "complete"


def test_two_channels_in_either_order_with_clampexs_times(bench, files, tmp_path):
    starts = datetime(2024, 3, 5, 14, 0, 0), datetime(2024, 3, 5, 14, 2, 30)
    paths = [
        write_abf(tmp_path / f"{n}.abf", RATE_HZ, {"pA": file[1], "mV": file[0]}, at, 4.0)
        for n, (file, at) in enumerate(zip(files, starts, strict=True))
    ]
    abf = pyabf.ABF(paths[1])
    abf.setSweep(2, channel=1)
    run, layout = import_clampex(bench.folder, paths, tmp_path / "run"), bench.manifest.layout
    record = run.trials[10]
    np.testing.assert_allclose(run.sweep(record).vm_mv, abf.sweepY[layout.trial], atol=1e-4)
    np.testing.assert_allclose(run.monitor_pa(record), files[1][1, 2, layout.trial], atol=0.02)
    assert run.header.started_at == starts[0].astimezone()
    assert record.start_s == pytest.approx(150 + 8 + layout.lead_samples / RATE_HZ)
    assert not run.decisions and not rejected(run)


def test_atf_and_nwb_recordings(bench, files, tmp_path):
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.icephys import CurrentClampSeries

    vm_mv = files[0][0]
    titles = "".join(f'\t"Trace #{n + 1} (mV)"' for n in range(8))
    header = 'ATF\t1.0\n1\t9\n"Signals="' + '\t"IN 0"' * 8 + f'\n"Time (s)"{titles}'
    rows = np.column_stack([np.arange(vm_mv.shape[1]) / RATE_HZ, vm_mv.T])
    np.savetxt(tmp_path / "a.atf", rows, "%.5f", "\t", header=header, comments="")
    nwb = NWBFile("test", "test", datetime(2024, 3, 5).astimezone())
    electrode = nwb.create_icephys_electrode(
        name="e", device=nwb.create_device(name="d"), description="e"
    )
    for n, sweep_mv in enumerate(files[1][0]):
        shared = {"electrode": electrode, "rate": RATE_HZ, "sweep_number": np.uint32(n)}
        nwb.add_acquisition(CurrentClampSeries(name=f"s{n}", data=sweep_mv / 1e3, **shared))
    with NWBHDF5IO(tmp_path / "b.nwb", "w") as file:
        file.write(nwb)
    run = import_clampex(bench.folder, [tmp_path / "a.atf", tmp_path / "b.nwb"], tmp_path / "run")
    stored_mv = [run.sweep(record).vm_mv for record in run.trials]
    played_mv = np.concatenate([file[0] for file in files])[:, bench.manifest.layout.trial]
    np.testing.assert_allclose(stored_mv, played_mv, atol=1e-4)
    starts_s = [record.start_s for record in run.trials]
    assert np.diff(starts_s) == pytest.approx(bench.manifest.layout.start_to_start_s)
    assert "assumed times" in [decision.action for decision in run.decisions]
    export_nwb(run, tmp_path / "run.nwb")


@pytest.mark.parametrize(
    ("cell", "holding_pa", "bridge_mohm"),
    [
        (LifCell(resistance_mohm=30, tau_ms=40, noise_pa=20), 100, 10),
        (LifCell(resistance_mohm=450, tau_ms=5, noise_pa=2), -30, -5),
        (LifCell(resistance_mohm=30, tau_ms=5, noise_pa=20), 0, 15),
        (AdexCell(preset="naud-adapting", noise_pa=5), -50, 0),
        (AdexCell(preset="naud-cna", noise_pa=2), 0, 10),
    ],
)
def test_good_recordings_of_unlike_cells_pass(bench, tmp_path, cell, holding_pa, bridge_mohm):
    files = bench.play(cell, holding_pa=holding_pa)
    for file, columns in zip(files, bench.columns, strict=True):
        file[0] = np.roll(file[0] + columns * bridge_mohm / 1e3, 5, axis=-1)
    assert not rejected(bench.bring(tmp_path, files))


@either_way
def test_swapped_files(bench, files, tmp_path, monitor):
    message = bench.refusal(tmp_path, files[::-1], monitor)
    assert "cell 1.abf: this is the recording of stimulus-02.atf" in message
    assert "cell 2.abf: this is the recording of stimulus-01.atf" in bench.refusal(
        tmp_path, [files[0], files[0]], monitor
    )


@either_way
def test_a_recording_of_another_seed(bench, tmp_path, monitor):
    other = Bench(tmp_path, {**SMALL_PROTOCOL, "seed": 2})
    (file,) = other.play(gains=[1])
    file[0] += other.columns[0] * 0.01
    assert "the folder is the export that was played" in bench.refusal(tmp_path, [file], monitor)


def test_mains_hum_on_a_cell_that_barely_moves(bench, tmp_path):
    files = bench.play(LifCell(resistance_mohm=30, tau_ms=40))
    for file in files:
        file[0] += 0.2 * np.sin(2 * np.pi * 50 * np.arange(file.shape[-1]) / RATE_HZ)
    assert not rejected(bench.bring(tmp_path, files))


def test_a_current_with_no_noise_at_all(bench):
    stimuli = np.array([binned(column, 10) for column in bench.columns[0]])
    for index, column in enumerate(bench.columns[0]):
        match = Match(Response.of_current(column, len(column), 10), stimuli, index, 1)
        assert match.is_sure and not match.is_wrong


def test_a_command_rebuilt_from_the_header_is_no_evidence(bench, files, tmp_path):
    shutil.copy(bench.folder / "stimulus-01.atf", tmp_path)
    noted = "stimulus-01.atf"
    path = write_abf(tmp_path / "a.abf", RATE_HZ, {"mV": files[1][0]}, stimulus_file=noted)
    assert read_recording(path).current_source == "stimulus file"
    with pytest.raises(InputError, match=r"recording of stimulus-02\.atf"):
        import_clampex(bench.folder, path, tmp_path / "run")


def test_the_stimulus_file_that_clampex_noted_is_believed(bench, files, tmp_path):
    noted = r"C:\data\stimulus-02.atf"
    path = write_abf(tmp_path / "a.abf", RATE_HZ, {"mV": files[0][0]}, stimulus_file=noted)
    with pytest.raises(InputError, match=r"recording of stimulus-02\.atf"):
        import_clampex(bench.folder, path, tmp_path / "run")


@either_way
def test_files_that_differ_only_in_scale(tmp_path, monitor):
    protocol = {**SMALL_PROTOCOL, "memory": {"items": 2, "cues": [1], "delay_s": 1.5}}
    bench = Bench(tmp_path, {**protocol, "network": {"nodes": 81}}, sets_per_file=1)
    first, second = (file.sweeps for file in bench.manifest.files)
    files = bench.play()
    order = [[sweep.patch for sweep in second].index(sweep.patch) for sweep in first]
    swapped = [files[1][:, order], files[0][:, np.argsort(order)]]
    assert "wrong gain" in bench.refusal(tmp_path, swapped, monitor)


@either_way
def test_sweeps_that_differ_only_in_scale(tmp_path, monitor):
    bench = Bench(tmp_path, sets_per_file=4)
    (file,), sweeps = bench.play(), bench.manifest.files[0].sweeps
    twins = [n for n, sweep in enumerate(sweeps) if (sweep.item, sweep.patch) == (1, 2)]
    file[:, twins] = file[:, twins[::-1]]
    message = bench.refusal(tmp_path, [file], monitor)
    assert ("wrong gain" if monitor else "each has the other's scale") in message


@either_way
def test_sweeps_off_by_one(bench, files, tmp_path, monitor):
    message = bench.refusal(tmp_path, [files[0], np.delete(files[1], 2, axis=1)], monitor)
    assert "cell 2.abf: its sweeps are shifted: from sweep 3 on" in message and "1 later" in message
    repeated = np.repeat(files[0][:, :1], 8, axis=1)
    assert "column 1 of stimulus-01.atf" in bench.refusal(tmp_path, [repeated], monitor)


@either_way
@pytest.mark.parametrize(("shift_ms", "words"), [(40, "late"), (-200, "early")])
def test_one_sweep_shifted_in_time(bench, files, tmp_path, monitor, shift_ms, words):
    files[1][:, 4] = np.roll(files[1][:, 4], round(shift_ms * RATE_HZ / 1e3), axis=-1)
    message = bench.refusal(tmp_path, files, monitor)
    assert "cell 2.abf: sweep 5 is shifted in time" in message
    assert int(re.search(rf"(\d+) ms {words}", message)[1]) == pytest.approx(abs(shift_ms), abs=4)
    assert rejected(bench.bring(tmp_path, files, monitor, keep_mismatched=True)) == [13]


def test_a_wrong_rate(bench, files, tmp_path):
    paths = bench.save(tmp_path, files, rate_hz=2 * RATE_HZ)
    with pytest.raises(InputError, match=r"cell 1\.abf: wrong rate.*10000 Hz.*5000 Hz"):
        import_clampex(bench.folder, paths, tmp_path / "run")
    stretched = np.repeat(files[0], 2, axis=-1)[..., : files[0].shape[-1]]
    assert "sampling rate" in bench.refusal(tmp_path, [stretched])
    assert "sweep duration" in bench.refusal(tmp_path, [files[0][..., :5000]])


@pytest.mark.parametrize(
    ("gains", "monitor", "words"),
    [
        ((1.1, 1.1), True, "cell 1.abf: wrong gain: the recorded current is 1.1 times"),
        ((1, 0.5), True, "cell 2.abf: wrong gain: the recorded current is 0.5 times"),
        ((1, 2), False, "cell 2.abf: wrong gain: Vm responds 2 times"),
        ((1, 0.5), False, "cell 2.abf: wrong gain: Vm responds 0.5 times"),
        ((10, 10), False, "cell 1.abf: wrong gain, it seems"),
        ((0.1, 0.1), False, "cell 1.abf: wrong gain, it seems"),
        ((-1, -1), False, "polarity"),
        ((0, 0), False, "external command"),
        ((0, 0), True, "external command"),
    ],
)
def test_a_wrong_gain(bench, tmp_path, gains, monitor, words):
    assert words in bench.refusal(tmp_path, bench.play(gains=gains), monitor)


def test_a_gain_that_the_user_gives_becomes_the_runs_scales(bench, tmp_path):
    run = bench.bring(tmp_path, bench.play(gains=(2.5, 2.5)), monitor=True, gain=2.5)
    scales = bioiface.score(run).to_json()["scales"]
    assert [scale["scale_pa"] for scale in scales] == [10, 25] and scales[0]["accuracy"] == 1
    record = run.trials[0]
    assert np.std(run.monitor_pa(record) - run.sweep(record).current_pa) < 3.1


def test_a_wrong_gain_of_vm_and_its_fix(bench, files, tmp_path):
    halved = [file * 0.5 for file in files]
    assert "--scale-to-mv" in bench.refusal(tmp_path, halved)
    assert not rejected(bench.bring(tmp_path, halved, options=ReadOptions(scale_to_mv=2)))


@pytest.mark.parametrize("factor", [0.1, 0.5, 2])
def test_vm_rescaled_between_files(bench, files, tmp_path, factor):
    assert "cell 2.abf: wrong gain" in bench.refusal(tmp_path, [files[0], factor * files[1]])


@pytest.mark.parametrize(
    "protocol",
    [
        {"task": "xor", "scales_pa": [3, 6]},
        {"task": "update", "scales_pa": [5, 12]},
        {**SMALL_PROTOCOL, "targets": "quiet", "floor_pa": 0.0},
    ],
    ids=["xor", "update", "quiet"],
)
def test_other_protocols(tmp_path, protocol):
    bench = Bench(tmp_path, {**protocol, "repeats": 1}, sets_per_file=1)
    files = bench.play()
    assert "wrong gain" in (message := bench.refusal(tmp_path, files[::-1])) or "swapped" in message
    assert not rejected(bench.bring(tmp_path, files))


def test_fast_firing_that_hides_a_step_is_no_wrong_gain(tmp_path):
    steps = {"amplitudes_pa": [-50, 50, 100, 150, 250, 375, 400, 450], "duration_s": 0.5}
    protocol = {"task": "steps", "repeats": 1, "timing": {"baseline_s": 0.15}, "steps": steps}
    bench = Bench(tmp_path, protocol)
    assert not rejected(bench.bring(tmp_path, bench.play(gains=[1])))


def test_a_folder_in_place_of_its_recordings(bench, tmp_path):
    with pytest.raises(InputError, match=r"this is a folder.*\*\.abf"):
        import_clampex(bench.folder, tmp_path, tmp_path / "run")


def test_a_current_channel_that_is_not_plugged_in(bench, files, tmp_path, caplog):
    for file in files:
        file[1] = np.random.default_rng(0).normal(0, 2, file[1].shape)
    assert not rejected(bench.bring(tmp_path, files, monitor=True))
    assert "does not show the stimulus" in caplog.text


@either_way
def test_bad_sweeps_are_rejected_one_by_one(bench, files, tmp_path, monitor):
    noise = np.random.default_rng(0).normal
    first, second = files[0][0], files[1][0]
    first[1] += noise(0, 5, first[1].shape)
    first[2] = 0.0
    first[5, 3000:6000] = 150.0
    second[6:] = noise(-10, 0.1, second[6:].shape)
    run = bench.bring(tmp_path, files, monitor)
    assert rejected(run) == [2, 3, 6, 15, 16]
    assert bioiface.score(run).to_json()["sets_left_out"] == 3


@either_way
def test_a_sweep_with_no_stimulus_is_rejected(bench, files, tmp_path, monitor):
    files[1][:, 3] = bench.play(gains=[0])[0][:, 3]
    assert rejected(bench.bring(tmp_path, files, monitor)) == [12]


def test_a_dead_cells_file_is_kept_as_rejected(bench, files, tmp_path):
    files[1][0] = np.random.default_rng(0).normal(-3, 0.1, files[1][0].shape)
    assert rejected(bench.bring(tmp_path, files)) == list(range(9, 17))


def test_a_failing_cell_is_no_wrong_gain(bench, files, tmp_path):
    failing = bench.play(LifCell(resistance_mohm=30, tau_ms=6, noise_pa=5))[1]
    assert rejected(bench.bring(tmp_path, [files[0], failing + 40])) == list(range(9, 17))


def test_a_cell_that_springs_a_leak_is_no_wrong_gain(bench, files, tmp_path):
    leaky = bench.play(LifCell(resistance_mohm=40, tau_ms=8, noise_pa=5))
    assert not rejected(bench.bring(tmp_path, [files[0], leaky[1]]))


def test_an_aborted_recording_gives_its_whole_sets(bench, files, tmp_path):
    assert "no whole set" in bench.refusal(tmp_path, [files[0][:, :3]])
    run = bench.bring(tmp_path, [files[0][:, :6]])
    assert sum(scale["sets"] for scale in bioiface.score(run).to_json()["scales"]) == 1
    assert run.ending.status == "interrupted" and "6 of the 16" in run.ending.reason


def test_a_skipped_file_and_sweeps_past_the_last(bench, files, tmp_path, caplog):
    (path,) = bench.save(tmp_path, [np.concatenate([files[1], files[1][:, :2]], axis=1)])
    run = import_clampex(bench.folder, ["-", path], tmp_path / "run")
    assert [record.trial.number for record in run.trials] == list(range(9, 17))
    assert "has 10 sweeps" in caplog.text
    with pytest.raises(InputError, match="never overwritten"):
        import_clampex(bench.folder, ["-", path], tmp_path / "run")
    with pytest.raises(InputError, match="3 recordings were given"):
        import_clampex(bench.folder, [path] * 3, tmp_path / "other")


def test_quality_limits_can_be_changed_at_import(bench, files, tmp_path):
    (tmp_path / "strict.toml").write_text("[quality]\nnoise_reject_mv = 0.01\n")
    assert len(rejected(bench.bring(tmp_path, files[:1], rig=tmp_path / "strict.toml"))) == 8


def _edit_with_no_checksum(path):
    """As the first release's manifests have none."""
    values = json.loads(path.read_text(encoding="utf-8"))
    del values["sha256"]
    values["protocol"]["seed"] = 2
    path.write_text(json.dumps(values), encoding="utf-8")


def _edit(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("stimulus-02.atf", _edit(b"\t0.000", b"\t0.001"), "changed after the export"),
        ("stimulus-01.atf", lambda path: path.unlink(), "missing"),
        ("designs.npz", lambda path: path.write_bytes(b"PK"), "damaged"),
        ("manifest.json", _edit(b'"seed": 1', b'"seed": 2'), "changed since it was written"),
        ("manifest.json", _edit_with_no_checksum, "edited"),
        ("manifest.json", _edit(b'"format_version": 1', b'"format_version": 2'), "Upgrade"),
        ("manifest.json", _edit(b'"layout"', b"layout"), "damaged"),
    ],
)
def test_an_altered_export(bench, files, tmp_path, name, change, words):
    folder = shutil.copytree(bench.folder, tmp_path / "copy")
    change(folder / name)
    with pytest.raises(InputError, match=f"{name}: .*{words}"):
        import_clampex(folder, bench.save(tmp_path, files), tmp_path / "run")


def test_import_uses_the_exported_targets(tmp_path, monkeypatch):
    bench = Bench(tmp_path, {**SMALL_PROTOCOL, "scales_pa": [10]})
    monkeypatch.setattr(type(load_protocol(SMALL_PROTOCOL)), "design", None)
    assert not rejected(bench.bring(tmp_path, bench.play()))


def test_wildcards_expand_in_natural_order(tmp_path):
    folder = tmp_path / "day [1]"
    folder.mkdir()
    names = ["c2.abf", "C9.abf", "c10.abf"]
    for name in names:
        (folder / name).touch()
    assert [path.name for path in expand([folder / "*.abf"])] == names
    with pytest.raises(InputError, match="nothing matches"):
        expand([folder / "*.nwb"])


def test_the_commands(cli, tmp_path):
    import tomli_w

    (tmp_path / "p.toml").write_text(tomli_w.dumps({**SMALL_PROTOCOL, "scales_pa": [10]}))
    cli("clampex", "export", "p.toml", "--out", "stimuli", cwd=tmp_path)
    vm_mv = model_cell(NOISY, 10_000)(command(read_columns(tmp_path / "stimuli/stimulus-01.atf")))
    write_abf(tmp_path / "bad.abf", 10_000, {"mV": vm_mv[1:]})
    write_abf(tmp_path / "good.abf", 10_000, {"mV": vm_mv})
    done = cli("clampex", "import", "stimuli", "bad.abf", "--out", "run", status=2, cwd=tmp_path)
    assert "bad.abf: its sweeps are shifted" in done.stderr
    done = cli("clampex", "import", "stimuli", "g*.abf", "--out", "run", cwd=tmp_path)
    assert "100%" in done.stdout and (tmp_path / "run/report.html").is_file()
    assert json.loads((tmp_path / "run/run.json").read_text())["rig"]["kind"] == "clampex"
