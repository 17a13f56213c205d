import struct
from datetime import datetime

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyabf.abfWriter import writeABF1

from bioiface.base.errors import InputError
from bioiface.readers import summary
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording
from tests.support import recording_files as files
from tests.support.traces import RATE_HZ, cell_sweep, noise, passive_vm, step_current, with_bells

SWEEPS = np.array([cell_sweep(amplitude_pa=20 * n + 10, seed=n) for n in range(12)])[..., :2560]
VM_MV, CURRENT_PA = SWEEPS[:, 0], SWEEPS[:, 1]


def assert_holds(recording, vm_mv, current_pa=None):
    assert recording.rate_hz == RATE_HZ
    np.testing.assert_allclose([sweep.vm_mv for sweep in recording.sweeps], vm_mv, atol=0.04)
    if current_pa is None:
        assert recording.current_source is None
    else:
        found_pa = [sweep.current_pa for sweep in recording.sweeps]
        np.testing.assert_allclose(found_pa, current_pa, atol=0.04)


WRITERS = {
    "a.abf": lambda path: files.write_abf1(path, SWEEPS[:, ::-1], ("pA", "mV")),
    "a.wcp": lambda path: files.write_wcp(path, SWEEPS[:, ::-1], ("pA", "mV")),
    "a.smr": lambda path: files.write_spike2(path, SWEEPS[0, ::-1], ("pA", "mV")),
    "a.edr": lambda path: files.write_edr(path, SWEEPS[0, ::-1], ("pA", "mV")),
    "a.dat": lambda path: files.write_patchmaster(path, [[("IV", 4, "AV", SWEEPS[:, ::-1])]]),
    "a.axgx": lambda path: files.write_axograph(
        path, [CURRENT_PA[0] * 1e-12, VM_MV[0] * 1e-3], ["Current (A)", "Membrane Voltage (V)"]
    ),
    "a.pxp": lambda path: path.write_bytes(
        files.igor_experiment(
            [files.igor_wave(CURRENT_PA, "Command", "pA", 1e-4, "s")]
            + [files.igor_wave(VM_MV[n], f"Record{n}", "mV", 0.1, "ms") for n in range(11, -1, -1)]
        )
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_vm_and_the_current(tmp_path, name):
    WRITERS[name](path := tmp_path / f"célula 1 {name}")
    recording = read_recording(path)
    count = 1 if name in ("a.smr", "a.edr", "a.axgx") else 12
    assert (recording.channel, recording.current_channel) == (1, 0)
    assert_holds(recording, VM_MV[:count], CURRENT_PA[:count])
    np.testing.assert_allclose(recording.sweeps.part(0, 7, 99).vm_mv, VM_MV[0, 7:99], atol=0.04)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.001, 0.05, 0.4, 0.99])
def test_each_format_is_refused_when_truncated(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_recording(path)


def test_an_igor_wave_with_no_units_or_time_scale(tmp_path):
    (path := tmp_path / "a.ibw").write_bytes(files.igor_wave(VM_MV[0] / 1e3, "w", "", 1, ""))
    with pytest.raises(InputError, match="--rate-hz"):
        read_recording(path)
    assert_holds(read_recording(path, ReadOptions(rate_hz=RATE_HZ)), VM_MV[:1])


@pytest.mark.parametrize(("table", "numbered"), [(True, True), (False, True), (False, False)])
def test_nwb_with_and_without_the_table(tmp_path, table, numbered):
    recording = read_recording(files.write_nwb(tmp_path / "a.nwb", SWEEPS, table, numbered))
    assert_holds(recording, VM_MV, CURRENT_PA)
    assert recording.sweep_starts_s == list(range(0, 60, 5))
    assert recording.started_at.isoformat() == "2024-02-29T13:00:05+00:00"


def test_nwb_with_two_cells_or_in_voltage_clamp(tmp_path):
    pair = files.write_nwb(tmp_path / "pair.nwb", SWEEPS[:2], electrodes=2)
    with pytest.raises(InputError, match=r"0, 1 could each be Vm.*--channel"):
        read_recording(pair)
    assert_holds(read_recording(pair, ReadOptions(channel=1)), VM_MV[:2], CURRENT_PA[:2])
    with pytest.raises(InputError, match="voltage clamp"):
        read_recording(files.write_nwb(tmp_path / "a.nwb", SWEEPS[:1], clamp="VoltageClamp"))


@pytest.mark.parametrize("table", [True, False])
@pytest.mark.parametrize("padding", [0, np.nan])
def test_an_nwb_sweep_that_was_stopped_early_ends_before_its_padding(tmp_path, table, padding):
    path = files.write_nwb(tmp_path / "a.nwb", SWEEPS[:4], table)
    with h5py.File(path, "r+") as file:
        for number, end in enumerate([2000, 0, 2559, 2560]):
            data = file[f"acquisition/vm0_{number}/data"]
            data[:] = np.where(np.arange(2560) < end, VM_MV[number], padding)
            data.attrs["offset"] = 0.0
        file["stimulus/presentation/sent0_0/data"][2000:] = padding
    sweeps = read_recording(path).sweeps
    assert [sweeps.samples(number) for number in range(4)] == [2000, 2560, 2560, 2560]
    np.testing.assert_allclose(sweeps[0].vm_mv, VM_MV[0, :2000], atol=1e-4)
    np.testing.assert_allclose(sweeps[0].current_pa, CURRENT_PA[0, :2000], atol=1e-4)
    found = summary.summarise_recording(path).sweeps
    assert (found[0].rejected, found[1].rejected) == (False, True)


@pytest.mark.parametrize("table", [True, False])
def test_nwb_whose_sweeps_differ_in_mode_and_unit(tmp_path, caplog, table):
    path = files.write_nwb(tmp_path / "a.nwb", SWEEPS[:4], table)
    with h5py.File(path, "r+") as file:
        file["acquisition/vm0_0"].attrs["neurodata_type"] = "VoltageClampSeries"
        file["stimulus/presentation/sent0_0"].attrs["neurodata_type"] = "VoltageClampStimulusSeries"
        file["acquisition/vm0_1"].attrs["neurodata_type"] = "IZeroClampSeries"
        file["acquisition/vm0_3/data"].attrs.update(unit="mV", conversion=1.0, offset=-50.0)
    sweeps = read_recording(path).sweeps
    np.testing.assert_allclose([sweep.vm_mv for sweep in sweeps], VM_MV[1:4], atol=1e-4)
    np.testing.assert_allclose([sweep.current_pa for sweep in sweeps[1:]], CURRENT_PA[2:4])
    assert sweeps[0].current_pa is None and "voltage clamp (1)" in caplog.text


def test_an_nwb_sweep_at_zero_current_takes_no_stimulus_from_the_others(tmp_path):
    path = files.write_nwb(tmp_path / "a.nwb", SWEEPS[:3], table=False, numbered=False)
    with h5py.File(path, "r+") as file:
        file["acquisition/vm0_0"].attrs["neurodata_type"] = "IZeroClampSeries"
        del file["stimulus/presentation/sent0_0"]
        for series in (*file["acquisition"].values(), *file["stimulus/presentation"].values()):
            series["starting_time"][()] = 0.0
    sweeps = read_recording(path).sweeps
    np.testing.assert_allclose([sweep.current_pa for sweep in sweeps[1:]], CURRENT_PA[1:3])


def test_nwb_with_timestamps_and_with_single_values_in_arrays(tmp_path):
    path = files.write_nwb(tmp_path / "a.nwb", SWEEPS[:2], table=False)
    with h5py.File(path, "r+") as file:
        for series in (*file["acquisition"].values(), *file["stimulus/presentation"].values()):
            series["timestamps"] = series["starting_time"][()] + np.arange(2560) / RATE_HZ
            del series["starting_time"]
            for attributes in (series.attrs, series["data"].attrs):
                attributes.update({name: [value] for name, value in attributes.items()})
        del file["session_start_time"]
        file["session_start_time"] = [b"2024-02-29T12:00:00Z", b"2024-02-29T13:00:05Z"]
    recording = read_recording(path)
    assert_holds(recording, VM_MV[:2], CURRENT_PA[:2])
    assert recording.sweep_starts_s == [0, 5] and recording.started_at.hour == 13


@pytest.mark.parametrize("samples", [500, 2560])
def test_files_that_pyabf_writes_keep_their_sweeps_apart(tmp_path, samples):
    writeABF1(VM_MV[:2, :samples], tmp_path / "a.abf", RATE_HZ, units="mV")
    assert_holds(read_recording(tmp_path / "a.abf"), VM_MV[:2, :samples])
    writeABF1(VM_MV[:2, :samples], tmp_path / "b.abf", 30_000)
    with pytest.raises(InputError, match=r"is in pA.*--scale-to-mv \(1 "):
        read_recording(tmp_path / "b.abf")
    assert read_recording(tmp_path / "b.abf", ReadOptions(scale_to_mv=1)).rate_hz == 30_000


def test_abf1_epochs(tmp_path):
    epochs = [(1, -0.05, 0.01, 100), (0, 9, 0, 500), (2, 0.1, 0, 101), (3, 0.3, 0, 200, 100, 10)]
    fields = files.abf1_waveform(1, epochs, unit="nA", holding=-0.02)
    recording = read_recording(files.write_abf1(tmp_path / "a.abf", SWEEPS[:, :1], fields=fields))
    train = [*[300] * 10, *[100] * 90] * 2
    expected_pa = [*[-20] * 40, *[-30] * 100, *np.linspace(-30, 100, 101), *train, *[-20] * 2119]
    np.testing.assert_allclose(recording.sweeps[2].current_pa, expected_pa, atol=1e-3)
    assert recording.started_at == datetime(2024, 2, 29, 13, 0, 5)


def test_the_epoch_after_a_train_starts_from_the_level_of_its_pulses(tmp_path):
    fields = files.abf1_waveform(1, [(3, 80, 0, 100, 50, 10), (2, 0, 0, 81)])
    recording = read_recording(files.write_abf1(tmp_path / "a.abf", SWEEPS[:1, :1], fields=fields))
    np.testing.assert_allclose(recording.sweeps[0].current_pa[140:221], np.arange(80, -1, -1))


@pytest.mark.parametrize(("conditioner", "gain", "offset_mv"), [(0, 1, 3), (1, 2, 3 - 7)])
def test_a_signal_conditioner_counts_only_when_in_use(tmp_path, conditioner, gain, offset_mv):
    fields = [(1410, "h", conditioner), (986, "f", 3), (1050, "f", 2), (1114, "f", 7)]
    path = files.write_abf1(tmp_path / "a.abf", gain * (SWEEPS[:1, :1] - offset_mv), fields=fields)
    assert_holds(read_recording(path), VM_MV[:1])


def test_a_split_clock_is_refused(tmp_path):
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS[:1, :1], fields=[(126, "f", 400)])
    with pytest.raises(InputError, match=r"a\.abf: its sampling rate changes"):
        read_recording(path)


def test_abf_sweeps_of_unequal_length_in_floats(tmp_path):
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS[:1], ("mV", "pA"))
    head = bytearray(path.read_bytes()[:6144])
    struct.pack_into("<h", head, 8, 1)
    struct.pack_into("<iih", head, 92, 12 + 40, 2, 1)
    synch = struct.pack("<4I", 0, 2 * 1000, 2 * 30_000, 2 * 1560)
    path.write_bytes(head + SWEEPS[0].T.astype("<f4").tobytes() + synch)
    recording = read_recording(path)
    assert recording.sweep_starts_s == [0, 3]
    for sweep, part in zip(recording.sweeps, np.split(SWEEPS[0], [1000], axis=1), strict=True):
        np.testing.assert_allclose([sweep.vm_mv, sweep.current_pa], part, atol=1e-4)


def test_a_stimulus_file_of_several_signals_gives_no_current(tmp_path, caplog):
    (tmp_path / "b.atf").write_text(files.atf_text(SWEEPS[:1], ("IN 0", "IN 1"), ("mV", "pA")))
    fields = [*files.abf1_waveform(2), (2708, "f", 1), (2736, "256s", b"b.atf")]
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS[:1, :1], fields=fields)
    assert read_recording(path).current_source is None and "several signals" in caplog.text


OLD_WAVEFORM = [(4, "f", 1.5), (1438, "h", 1), (1444, "h", 1), (1464, "f", 75), (1544, "h", 60)]


@pytest.mark.parametrize(
    "override", [[(3360, "h", 1)], [(5876, "h", 1)], [*OLD_WAVEFORM, (1966, "h", 1)]]
)
def test_a_protocol_that_cannot_be_rebuilt_gives_no_current(tmp_path, caplog, override):
    fields = [*files.abf1_waveform(1, [(1, 50, 0, 100)]), *override]
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS[:, :1], fields=fields)
    assert read_recording(path).current_source is None and "user list" in caplog.text


@pytest.mark.parametrize(("which", "played"), [(0, [0, 1]), (2, [1, 1]), (-1, [1, 2])])
def test_a_stimulus_file_is_scaled_offset_and_held_at_both_ends(tmp_path, which, played):
    stimuli = np.arange(1, 4)[:, None, None] * np.arange(2560.0)
    (tmp_path / "Stim é.ATF").write_text(files.atf_text(stimuli, units=("",)))
    fields = [*files.abf1_waveform(2, holding=-7), (2708, "f", 0.25), (2716, "f", 5)]
    fields += [(2724, "i", which), (2736, "256s", r"D:\lab\stim é.atf".encode("cp1252"))]
    recording = read_recording(files.write_abf1(tmp_path / "a.abf", SWEEPS[:2, :1], fields=fields))
    expected_pa = 0.25 * stimuli[played, 0] + 5
    expected_pa[:, :40] = expected_pa[:, -40:] = -7
    assert recording.current_source == "stimulus file"
    assert_holds(recording, VM_MV[:2], expected_pa)


@pytest.mark.parametrize("step_mv", [0, -10])
def test_voltage_clamp_that_records_its_command_in_mv_is_refused(tmp_path, step_mv):
    command_mv = step_current(step_mv, 0.05, 0.15, 0.3)
    synapse_pa = with_bells(np.zeros(3000), RATE_HZ, [0.22], -80, 0.02)
    current_pa = 80 * (command_mv - 0.9 * passive_vm(10 * command_mv, tau_ms=2, rest_mv=0))
    sweeps = np.array(
        [[current_pa + synapse_pa + noise(3000, 3), command_mv - 70 + noise(3000, 0.1)]]
    )
    with pytest.raises(InputError, match="voltage-clamp"):
        read_recording(files.write_abf1(tmp_path / "a.abf", sweeps, ("pA", "mV")))


def test_the_current_of_a_second_cell_in_voltage_clamp_is_not_the_stimulus(tmp_path):
    telegraphs = [(4512, "2h", 1, 1), (4576, "2f", 1, 1), (4768, "2h", 1, 0)]
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS, ("mV", "pA"), fields=telegraphs)
    assert_holds(read_recording(path), VM_MV)
    assert_holds(read_recording(path, ReadOptions(current_channel=1)), VM_MV, CURRENT_PA)


def test_an_old_abf_header_has_its_own_waveform_and_telegraph(tmp_path):
    fields = [*OLD_WAVEFORM, (262, "hhhf", 1, 0, 0, 2.0), (1346, "8s", b"pA")]
    path = files.write_abf1(tmp_path / "a.abf", 2 * SWEEPS[:1, :1], fields=fields)
    assert_holds(read_recording(path), VM_MV[:1], [[0] * 40 + [75] * 60 + [0] * 2460])
    assert_holds(read_recording(path, rebuild_current=False), VM_MV[:1])


def test_samples_that_would_start_before_the_file_are_refused(tmp_path):
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS[:1, :1], fields=[(14, "h", -30_000)])
    with pytest.raises(InputError, match=r"a\.abf.*damaged"):
        read_recording(path)


def test_a_wrong_gain_reaches_a_caller_that_checks_for_itself(tmp_path):
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS * [[0.1], [1]], ("mV", "pA"))
    with pytest.raises(InputError, match=r"units look wrong.*\(10 "):
        read_recording(path)
    assert_holds(read_recording(path, check_values=False), VM_MV / 10, CURRENT_PA)


def test_a_dead_sweep_is_kept_and_rejected(tmp_path):
    sweeps = SWEEPS.copy()
    sweeps[0, 0] = 0
    found = summary.summarise_recording(files.write_abf1(tmp_path / "a.abf", sweeps, ("mV", "pA")))
    assert [sweep.rejected for sweep in found.sweeps] == [True] + [False] * 11
    assert found.cell.rest_mv == pytest.approx(-70, abs=0.1)


def test_a_long_sweep_in_pieces_gives_each_spike_once(tmp_path, monkeypatch):
    times_s = [0.1, 0.4999, 1.0, 1.5001, 1.99]
    vm_mv = with_bells(np.full(20_000, -65.0), RATE_HZ, times_s) + noise(20_000, 0.04)
    vm_mv[17_000:18_000] = -65
    path = files.write_abf1(tmp_path / "a.abf", vm_mv[None, None], gap_free=True)
    monkeypatch.setattr(summary, "PIECE_SAMPLES", 5000)
    (sweep,) = summary.summarise_recording(path).sweeps
    np.testing.assert_allclose(sweep.spike_times_s, times_s)
    assert [finding.check for finding in sweep.findings] == ["flat_line"]


@given(st.lists(st.tuples(st.integers(4, 2800), st.binary(min_size=1, max_size=4)), max_size=60))
def test_a_damaged_abf_header_is_read_or_refused(tmp_path_factory, edits):
    fields = files.abf1_waveform(1, [(1, 50, 0, 100)])
    fields += [(offset, f"{len(data)}s", data) for offset, data in edits]
    path = files.write_abf1(tmp_path_factory.mktemp("abf") / "a.abf", SWEEPS[:2, :1], fields=fields)
    try:
        assert summary.summarise_recording(path).sweeps
    except InputError as error:
        assert "a.abf" in str(error) and error.__cause__ is None
