import json
import shutil

import numpy as np
import pyabf
import pytest
from pytest import approx

from bioiface.base.errors import InputError
from bioiface.readers.abf.file import open_abf
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording
from bioiface.readers.summary import summarise_recording


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "recordings"


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "expected.json").read_text(encoding="utf-8"))


def test_every_recording_is_read_and_measured_as_listed(folder, expected):
    for entry in expected:
        if entry["kind"] != "current_clamp":
            continue
        path, options = folder / entry["file"], ReadOptions(scale_to_mv=entry.get("scale_to_mv"))
        summary = summarise_recording(path, options)
        assert summary.channel == entry["vm_channel"] and summary.rate_hz == entry["rate_hz"]
        assert len(summary.sweeps) == entry["n_sweeps"]
        assert not any(sweep.rejected for sweep in summary.sweeps), path.name
        assert read_recording(path, options).current_channel == entry.get("current_channel")
        if "rest_mv" in entry:
            assert summary.cell.rest_mv == approx(entry["rest_mv"], abs=2)
            resistance_mohm = entry["input_resistance_mohm"]
            assert summary.cell.input_resistance_mohm == approx(resistance_mohm, rel=0.15)
            assert summary.cell.rheobase_pa == approx(entry["first_firing_step_pa"])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("171116sh_0015-ATFwaveform.abf", "is a voltage-clamp recording"),
        ("sine sweep magnitude 20.atf", "stimulus file"),
        ("sine sweep magnitude 20.abf", "stimulus file"),
        ("18807005.abf", r"units look wrong.*--scale-to-mv \(0.05 "),
    ],
)
@pytest.mark.parametrize("channel", [None, 0])
def test_the_others_are_refused_with_the_cause(folder, name, cause, channel):
    with pytest.raises(InputError, match=f"{name}.*{cause if channel is None else ''}"):
        read_recording(folder / name, ReadOptions(channel=channel))


def test_abf_samples_are_those_of_pyabf_and_neo(folder):
    from neo.rawio import AxonRawIO

    for path in folder.glob("*.abf"):
        raw, theirs, neos = open_abf(path), pyabf.ABF(path), AxonRawIO(str(path))
        neos.parse_header()
        assert abs(raw.started_at - theirs.abfDateTime).total_seconds() < 1
        for channel, values in zip(raw.channels, theirs.data, strict=True):
            ours = np.concatenate([trace.read(0, trace.samples) for trace in channel.traces])
            np.testing.assert_allclose(ours, values, rtol=1e-5, atol=1e-4)
            if channel.sweep_starts_s:
                starts_s = [neos.segment_t_start(0, n) for n in range(theirs.sweepCount)]
                assert channel.sweep_starts_s == approx(starts_s)


@pytest.mark.parametrize("name", ["171116sh_0016.abf", "171116sh_0018.abf"])
def test_ramps_and_steps_are_rebuilt_as_pyabf_does(folder, name):
    recording, theirs = read_recording(folder / name), pyabf.ABF(folder / name)
    assert recording.current_source == "protocol"
    for number, sweep in enumerate(recording.sweeps):
        theirs.setSweep(number)
        np.testing.assert_allclose(sweep.current_pa, theirs.sweepC, atol=1e-6)
        part = recording.sweeps.part(number, 2900, 13_000)
        np.testing.assert_array_equal(part.current_pa, sweep.current_pa[2900:13_000])


@pytest.mark.parametrize("suffix", [".abf", ".atf", None])
def test_the_stimulus_file_beside_a_recording_gives_its_current(folder, tmp_path, suffix, caplog):
    if suffix:
        shutil.copy(folder / f"sine sweep magnitude 20{suffix}", tmp_path)
    recording = read_recording(shutil.copy(folder / "171116sh_0017.abf", tmp_path))
    assert recording.stimulus_file == "sine sweep magnitude 20.abf"
    if suffix is None:
        assert recording.current_source is None and "same folder" in caplog.text
        return
    chirp = pyabf.ATF(folder / "sine sweep magnitude 20.atf").sweepY.astype(float)
    chirp[:1562] = chirp[-1562:] = 0
    assert recording.current_source == "stimulus file"
    np.testing.assert_allclose(recording.sweeps[2].current_pa, chirp, atol=1e-3)


def test_nwb_sweeps_are_in_the_order_of_the_table(folder):
    sweeps = read_recording(folder / "18711001.nwb").sweeps
    assert [sweep.current_pa[20_000] for sweep in sweeps] == approx(range(0, 300, 10))


@pytest.mark.parametrize("name", ["171116sh_0016.abf", "File_axon_3.abf", "18711001.nwb"])
@pytest.mark.parametrize("share", [0, 1e-5, 1e-4, 2e-3, 0.01, 0.5, 0.995])
def test_a_truncated_file_is_refused_by_name(folder, tmp_path, name, share):
    data = (folder / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_recording(tmp_path / name)
