import json

import numpy as np
import pytest
from pytest import approx

from benchmarks.hard_recordings import igor_sweeps
from bioiface import InputError, ReadOptions, detect_spikes, read_recording, summarise_recording


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "hard-recordings"


def options_of(entry):
    words = entry.get("options", "").split()
    names = (word[2:].replace("-", "_") for word in words[::2])
    return ReadOptions(**dict(zip(names, map(float, words[1::2]), strict=True)))


def test_every_built_file_is_read_and_measured_as_listed(folder):
    entries = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    built = {name: entry for name, entry in entries.items() if "vm_min_mv" in entry}
    assert len(built) > 19
    for name, entry in built.items():
        limits = {"min_height_mv": 8} if name == "small_spikes_12mv.csv" else {}
        summary = summarise_recording(folder / name, options_of(entry), **limits)
        sweeps = list(read_recording(folder / name, options_of(entry)).sweeps)
        vm_mv = np.concatenate([sweep.vm_mv for sweep in sweeps])
        found_s = [sweep.spike_times_s for sweep in summary.sweeps]
        assert (summary.rate_hz, len(sweeps)) == (entry["rate_hz"], entry["sweeps"]), name
        assert summary.channel == entry.get("channel", summary.channel), name
        assert (vm_mv.min(), vm_mv.max()) == approx(
            (entry["vm_min_mv"], entry["vm_max_mv"]), abs=0.1
        )
        assert list(map(len, found_s)) == entry["spike_counts"], name
        for own_s, listed_s in zip(found_s, entry.get("spike_times_s", ()), strict=False):
            assert own_s == approx(listed_s, abs=1e-3), name
        if "upstrokes_s" in entry:
            assert found_s[0] == approx(entry["upstrokes_s"], abs=5e-3)
        for sweep, listed_pa in zip(sweeps, entry.get("command_pa", ()), strict=False):
            middle = len(sweep.vm_mv) // 2
            assert sweep.current_pa[middle : middle + 500].mean() == approx(listed_pa, abs=1), name
        for key in {"rheobase_pa", "input_resistance_mohm"} & set(entry):
            assert getattr(summary.cell, key) == approx(entry[key], rel=0.01), name


def test_small_spikes_are_reported_with_the_setting_that_counts_them(folder):
    (sweep,) = summarise_recording(folder / "small_spikes_12mv.csv").sweeps
    (message,) = (each.message for each in sweep.findings if each.check == "small_events")
    assert message.startswith("15 regular events") and message.endswith("--min-height-mv 8.")


def test_a_real_winwcp_file_in_voltage_clamp_is_refused(folder):
    with pytest.raises(InputError, match="voltage-clamp"):
        read_recording(folder / "wcp-file.wcp")


def test_a_real_patchmaster_file(folder, tmp_path):
    recording = read_recording(folder / "patchmaster.dat")
    first, *others, last = recording.sweeps
    assert (recording.rate_hz, len(others), len(first.vm_mv)) == (25_000, 48, 25_000)
    ranges_mv = [end for sweep in (first, last) for end in (sweep.vm_mv.min(), sweep.vm_mv.max())]
    assert ranges_mv == approx([-57.4, -48.1, -65.5, 21.0], abs=0.06)
    # Steps count from holding: the first, of -100 pA, lowers Vm.
    assert first.vm_mv[2600:17_500].mean() < first.vm_mv[:2500].mean() - 2
    assert last.current_pa[[2499, 2500, 17_499, 17_500]] + 890.949 == approx(
        [0, 880, 880, 0], abs=0.01
    )
    (tmp_path / "cut.dat").write_bytes((folder / "patchmaster.dat").read_bytes()[:-20])
    with pytest.raises(InputError, match=r"cut\.dat.*truncated"):
        read_recording(tmp_path / "cut.dat")


def test_no_end_of_a_step_is_counted_and_no_spike_lost(folder):
    sweeps = list(igor_sweeps(folder))
    assert len(sweeps) == 48
    for labelled, current_pa in sweeps:
        for known_pa in (None, current_pa):
            found_s = detect_spikes(labelled.vm_mv, labelled.rate_hz, current_pa=known_pa)
            assert found_s == approx(labelled.spikes_s, abs=1e-3), labelled.file


def test_a_real_folder_of_igor_waves_is_one_recording(folder):
    summary = summarise_recording(folder / "igor/C060109A3-SR-C1")
    assert [len(sweep.spike_times_s) for sweep in summary.sweeps] == [1, 7, 29, 1, 1, 0, 0, 0]
    current_pa = read_recording(folder / "igor/C060109A3-SR-C1").sweeps[0].current_pa
    step_pa = np.median(current_pa[4000:10_000]) - np.median(current_pa[:2000])
    assert summary.cell.rheobase_pa == approx(step_pa, rel=0.02)
