"""What acquisition programs write, beyond the plainest file of each format."""

import json
import re
from datetime import datetime

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from neo import rawio
from pytest import approx

from bioiface import InputError, ReadOptions, read_recording, summarise_recording
from bioiface.readers.text import table
from tests.support import recording_files as files
from tests.support.traces import cell_sweep

SWEEPS = np.array([cell_sweep(amplitude_pa=20 * n + 10, seed=n) for n in range(12)])[..., :2560]
VM_MV, CURRENT_PA = SWEEPS[:, 0], SWEEPS[:, 1]


def assert_holds(path, numbers, currents=None, **options):
    """The recording is those sweeps, with the current of those in `currents` or else of all."""
    sweeps = read_recording(path, ReadOptions(**options)).sweeps
    for sweep, number in zip(sweeps, numbers, strict=True):
        assert sweep.rate_hz == 1e4
        np.testing.assert_allclose(sweep.vm_mv, VM_MV[number], atol=0.04)
        if currents is None or number in currents:
            np.testing.assert_allclose(sweep.current_pa, CURRENT_PA[number], atol=0.04)
        else:
            assert sweep.current_pa is None


@pytest.mark.parametrize(
    "written",
    [
        {"volts": [10, 5, 1.25]},
        {"order": [1, 0]},
        {"order": [1, 0], "YO0": None, "YO1": None, "VER": 6},
        {"ID": "K=2.5 mM, 32 °C\r\nNC=9", "YN1": "10 µM"},
        {"NR": 0, "NBH": 2, "VER": "9,0"},
    ],
    ids=str,
)
def test_winwcp_as_it_is_written(tmp_path, written):
    assert_holds(files.write_wcp(tmp_path / "a.wcp", SWEEPS[:3], ("mV", "pA"), **written), range(3))


def test_winwcp_with_a_longer_header_for_many_channels(tmp_path):
    sweeps = np.concatenate([SWEEPS[:2], np.zeros((2, 8, 2560))], axis=1)
    path = files.write_wcp(tmp_path / "a.wcp", sweeps, ("mV", "pA", *"C" * 8))
    assert_holds(path, range(2))
    assert read_recording(path).sweep_starts_s == [0, 2]


@pytest.mark.parametrize(
    "written",
    ["29-02-2024 13:00:05", "29.02.2024 13:00:05", "2/29/2024 1:00:05 PM", "2024-02-29 13:00:05"],
)
def test_winwcp_dates_of_any_locale(tmp_path, written):
    path = files.write_wcp(tmp_path / "a.wcp", SWEEPS[:1], ("mV", "pA"), RTIME=written)
    assert read_recording(path).started_at == datetime(2024, 2, 29, 13, 0, 5)
    for undated in ("13:00:05", ""):
        files.write_wcp(path, SWEEPS[:1], ("mV", "pA"), RTIME=undated)
        assert read_recording(path).started_at is None


@pytest.mark.parametrize("name", ["WinWcp", "WinEdr", "Spike2"])
def test_plain_files_read_as_in_neo(tmp_path, name):
    path = {
        "WinWcp": lambda: files.write_wcp(tmp_path / "a.wcp", SWEEPS[:2, :1], ["mV"]),
        "WinEdr": lambda: files.write_edr(tmp_path / "a.edr", SWEEPS[0, :1], ["mV"]),
        "Spike2": lambda: files.write_spike2(
            tmp_path / "a.smr", [{0: VM_MV[0], 2: VM_MV[1]}], ["mV"]
        ),
    }[name]()
    neo = getattr(rawio, f"{name}RawIO")(str(path))
    neo.parse_header()
    sweeps = read_recording(path).sweeps
    assert len(sweeps) == neo.segment_count(0)
    for number, sweep in enumerate(sweeps):
        theirs = neo.rescale_signal_raw_to_float(neo.get_analogsignal_chunk(0, number), float)
        np.testing.assert_allclose(sweep.vm_mv, theirs[:, 0], rtol=1e-4)


def test_spike2_channels_that_pause_apart_and_differ_in_rate(tmp_path, caplog):
    vm = {0: VM_MV[0], 1: VM_MV[1], 2: VM_MV[2]}
    current = {1: CURRENT_PA[1, ::2], 2: CURRENT_PA[2, :-2:2], 5: CURRENT_PA[3]}
    path = files.write_spike2(tmp_path / "a.smr", [current, vm], ("pA", "mV"), (5e3, 1e4))
    assert_holds(path, range(3), currents=[1, 2])
    assert "no trace on channel 1 (1)" in caplog.text
    assert "1 of the sweeps" in summarise_recording(path).withheld["current"]


def test_spike2_pairs_sweeps_by_their_time_alone(tmp_path):
    vm, current = ({0: rows[0], 0.5: rows[1]} for rows in (VM_MV, CURRENT_PA))
    channels, rates_hz = [vm, current, np.full(3, 32.0)], (1e4, 1e4, 1)
    path = files.write_spike2(tmp_path / "a.smr", channels, ("mV", "pA", "C"), rates_hz)
    assert_holds(path, range(2))
    files.write_spike2(path, [VM_MV[0], {0.1: CURRENT_PA[0]}], ("mV", "pA"))
    assert_holds(path, [0], currents=[])


@pytest.mark.parametrize("later", [["Vm (V)", "I (A)"], ["", ""]])
def test_axograph_episodes_are_sweeps(tmp_path, later):
    columns = (SWEEPS[:3] * [[1e-3], [1e-12]]).reshape(6, -1)
    path = files.write_axograph(tmp_path / "a.axgx", columns, ["Vm (V)", "I (A)", *later * 2])
    assert_holds(path, range(3))


def test_sweep_columns_serves_any_format(tmp_path):
    path = files.write_axograph(tmp_path / "a.axgx", VM_MV[:2] / 1e3, ["One (V)", "Two (V)"])
    with pytest.raises(InputError, match="--sweep-columns"):
        read_recording(path)
    assert_holds(path, range(2), currents=[], sweep_columns=True)


def igor_waves(vm_name, current_name, numbers):
    for number in numbers:
        for name, values, unit in (
            (vm_name, VM_MV / 1e3, "V"),
            (current_name, CURRENT_PA / 1e12, "A"),
        ):
            own = name.format(number)
            yield own, files.igor_wave(values[number], own[:31], unit, 1e-4, "s")


NAMES = [
    ("X_IDrest_ch1_{}", "X_IDrest_ch0_{}"),
    ("Cell1_1_2_{}_1", "Cell1_1_2_{}_2"),
    ("PM_1_2_{}_1_Vmon-1", "PM_1_2_{}_2_Imon-1"),
    ("RecordA{}", "RecordB{}"),
    ("sweep{}_ch0", "sweep{}_ch1"),
    ("s{}_Vm", "s{}_Im"),
    ("AD0_{}", "AD1_{}"),
]


@pytest.mark.parametrize("names", NAMES, ids=lambda names: names[0])
def test_igor_waves_pair_up_by_name_in_a_folder_or_an_experiment(tmp_path, names):
    waves = dict(igor_waves(*names, [2, 9, 10, 11]))
    del waves[names[1].format(9)]
    for name, wave in waves.items():
        (tmp_path / f"{name}.ibw").write_bytes(wave)
    (tmp_path / "._junk.ibw").write_bytes(b"\0\5\26\7")
    (tmp_path / "a.pxp").write_bytes(files.igor_experiment(reversed(waves.values())))
    for path in (tmp_path, tmp_path / "a.pxp"):
        assert_holds(path, [2, 9, 10, 11], currents=[2, 10, 11])


def test_a_wave_added_to_patchmasters_does_not_unsort_them(tmp_path):
    waves = [wave for _, wave in igor_waves(*NAMES[1], range(3))]
    waves.append(files.igor_wave(np.arange(200.0), "fit_decay", "", 1e-4, "s"))
    (path := tmp_path / "a.pxp").write_bytes(files.igor_experiment(waves))
    assert_holds(path, range(3))


def test_the_number_of_a_cell_is_not_that_of_a_sweep(tmp_path):
    for name, wave in igor_waves("Cell{}_Vm", "Cell{}_Im", [1, 2]):
        (tmp_path / f"{name}.ibw").write_bytes(wave)
    with pytest.raises(InputError, match="could each be Vm"):
        read_recording(tmp_path)
    assert_holds(tmp_path, [2], channel=3, current_channel=2)


def test_an_igor_folder_of_several_protocols(tmp_path):
    with pytest.raises(InputError, match="folder, but neither"):
        read_recording(tmp_path)
    waves = [
        *igor_waves("IV_ch1_{}", "IV_ch0_{}", [0, 2]),
        *igor_waves("AP_ch1_{}", "AP_ch0_{}", [1]),
    ]
    for name, wave in waves:
        (tmp_path / f"{name}.ibw").write_bytes(wave)
    assert_holds(tmp_path, [0, 1, 2])
    assert_holds(tmp_path, [0, 2], series="iv")
    with pytest.raises(InputError, match=r"no series matches.*AP, IV"):
        read_recording(tmp_path, ReadOptions(series="ramp"))
    (tmp_path / "IV_ch0_2.ibw").write_bytes(waves[3][1][:-9])
    with pytest.raises(InputError, match=r"IV_ch0_2\.ibw.*truncated"):
        read_recording(tmp_path)


@pytest.mark.parametrize("layout", [{"order": ">"}, {"wide": True}, {"block": 1000}], ids=str)
def test_patchmaster_in_each_layout(tmp_path, layout):
    path = files.write_patchmaster(tmp_path / "a.dat", [[("IV", 4, "VA", SWEEPS[:3])]], **layout)
    assert_holds(path, range(3))
    np.testing.assert_allclose(
        read_recording(path).sweeps.part(1, 499, 1501).vm_mv, VM_MV[1, 499:1501], atol=0.01
    )


def test_patchmaster_unbundled_needs_its_index_beside_it(tmp_path):
    path = files.write_patchmaster(tmp_path / "a.dat", [[("IV", 4, "VA", SWEEPS[:3])]])
    data = path.read_bytes()
    index = data.index(b"eerT")
    path.write_bytes(b"DAT1" + data[4:index])
    with pytest.raises(InputError, match=r"a\.pul"):
        read_recording(path)
    path.with_suffix(".pul").write_bytes(data[index:])
    assert_holds(path, range(3))


def test_patchmaster_series_and_groups(tmp_path, caplog):
    first = [
        ("Seal", 3, "VA", SWEEPS[5:6]),
        ("Rest", 4, "V", SWEEPS[:1, :1]),
        ("IV", 4, "VA", SWEEPS[1:3]),
    ]
    path = files.write_patchmaster(tmp_path / "a.dat", [first, [("IV", 4, "VA", SWEEPS[3:5])]])
    with pytest.raises(InputError, match=r"several groups.*--series.*1\.2 Rest, 1\.3 IV, 2\.1 IV"):
        read_recording(path)
    assert_holds(path, range(3), currents=[1, 2], series="1")
    assert "voltage clamp (1)" in caplog.text
    assert_holds(path, [1, 2], series="1.3")
    assert_holds(path, [3, 4], series="2")
    with pytest.raises(InputError, match="no series"):
        read_recording(
            files.write_wcp(tmp_path / "a.wcp", SWEEPS[:1], "VA"), ReadOptions(series="1")
        )


def test_patchmaster_rebuilds_its_stimulus_or_says_why_not(tmp_path):
    groups = [[("IV", 4, "V", SWEEPS[:3, :1])]]
    segments = [(0, 0, 0, 0.1), (0, 0.01, 0.02, 0.1), (1, 0, 0, 0.056)]
    recording = read_recording(files.write_patchmaster(tmp_path / "a.dat", groups, segments))
    expected_pa = [*[-20] * 1000, *[30] * 1000, *np.linspace(30, -20, 560, endpoint=False)]
    np.testing.assert_allclose(recording.sweeps[2].current_pa, expected_pa, atol=1e-9)
    path = files.write_patchmaster(tmp_path / "b.dat", groups, [*segments[:2], (3, 1, 0, 0.056)])
    assert "a wave" in summarise_recording(path).withheld["current"]


TEXT = files.patchmaster_text({(1, 2): SWEEPS[:2], (1, 3): SWEEPS[2:3]})


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(",", "\t").lower().encode(),
        TEXT.replace(",", ";").replace(".", ",").replace("\n\n", "\n").encode("utf-8-sig"),
    ],
    ids=range(3),
)
def test_patchmaster_text(tmp_path, saved):
    (path := tmp_path / "a.asc").write_bytes(saved)
    assert_holds(path, range(3))


def test_patchmaster_text_in_small_chunks_by_series_or_cut_short(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_CHARS", 30_000)
    (path := tmp_path / "a.asc").write_text(TEXT)
    assert_holds(path, [2], series="1.3")
    for end in (-7, -30, TEXT.rindex("Index") + 60):
        path.write_text(TEXT[:end])
        with pytest.raises(InputError, match=r"a\.asc.*truncated"):
            read_recording(path)
    lines = TEXT.split("\n")
    path.write_text("\n".join([*lines[:4000], lines[4000] + "x", *lines[4001:]]))
    with pytest.raises(InputError, match="line 4,001"):
        read_recording(path)


@pytest.mark.parametrize(
    "written",
    [
        {},
        {"conversions": (1e-3, 1e-12)},
        {"stored": (1e3, 1e12), "conversions": (1e-3, 1e-12)},
        {"names": ("data_{:05}_AD0", "data_{:05}_DA0")},
    ],
    ids=["SI", "SI with a false conversion", "converted", "MIES"],
)
def test_nwb_1(tmp_path, caplog, written):
    path = files.write_nwb1(tmp_path / "a.nwb", SWEEPS, **written)
    assert_holds(path, range(12))
    assert "voltage clamp (1)" in caplog.text
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"a\.nwb.*truncated"):
        read_recording(path)


@pytest.mark.parametrize("electrodes", [1, 2])
def test_nwb_whose_current_is_not_in_its_unit(tmp_path, electrodes):
    path = files.write_nwb(tmp_path / "a.nwb", SWEEPS[:2], electrodes=electrodes)
    with h5py.File(path, "r+") as file:
        for series in file["stimulus/presentation"].values():
            series["data"][:] = series["data"][:] * 1e12
    summary = summarise_recording(path, ReadOptions(channel=0))
    assert summary.cell.rheobase_pa is None and "--scale-to-pa" in summary.withheld["current"]
    assert_holds(path, range(2), channel=0, scale_to_pa=1)


@pytest.mark.parametrize("second", ["monitor", "copy", "cell"])
def test_a_second_channel_in_mv_withholds_the_protocol_only_if_it_is_a_cell(tmp_path, second):
    other = {"monitor": CURRENT_PA[:2] / 10, "copy": VM_MV[:2], "cell": VM_MV[:2, ::-1]}[second]
    fields = files.abf1_waveform(1, [(1, 0, 0, 960), (1, 10, 20, 1000)])
    fields += [(4512, "2h", 1, 1), (4576, "2f", 1, 1), (4768, "2h", 1, 1)]
    sweeps = np.stack([VM_MV[:2], other], axis=1)
    path = files.write_abf1(tmp_path / "a.abf", sweeps, ("mV", "mV"), fields=fields)
    assert_holds(path, range(2), currents=[] if second == "cell" else None, channel=0)
    withheld = summarise_recording(path, ReadOptions(channel=0)).withheld
    assert ("two cells" in withheld.get("current", "")) == (second == "cell")


def test_a_protocol_in_mv_is_the_current_if_the_user_says_so(tmp_path):
    fields = files.abf1_waveform(1, [(1, 0, 0, 960), (1, 0.5, 1, 1000)], unit="mV")
    path = files.write_abf1(tmp_path / "a.abf", SWEEPS[:2, :1], fields=fields)
    assert "--scale-to-pa" in summarise_recording(path).withheld["current"]
    assert summarise_recording(path, ReadOptions(scale_to_pa=20)).cell.rheobase_pa == approx(10)


SMALL = SWEEPS[:2, :, 900:1412]
SEEDS = {
    "a.wcp": lambda path: files.write_wcp(path, SMALL, ("mV", "pA")),
    "a.edr": lambda path: files.write_edr(path, SMALL[0], ("mV", "pA")),
    "a.smr": lambda path: files.write_spike2(
        path, [{0: SMALL[0, 0], 1: SMALL[1, 0]}, SMALL[0, 1]], ("mV", "pA")
    ),
    "a.dat": lambda path: files.write_patchmaster(
        path, [[("IV", 4, "V", SMALL[:, :1])]], [(0, 0, 0, 0.01), (1, 0.1, 0.1, 0.0412)], block=256
    ),
    "a.asc": lambda path: path.write_text(files.patchmaster_text({(1, 1): SMALL[..., :30]})),
    "a.axgx": lambda path: files.write_axograph(path, SMALL[:, 0] / 1e3, ["Vm (V)"] * 2),
    "a.nwb": lambda path: files.write_nwb1(path, SMALL[:1]),
    "w_ch1_1.ibw": lambda path: path.write_bytes(
        files.igor_wave(SMALL[0, 0], "w", "mV", 1e-4, "s")
    ),
}
PIECES = st.binary(min_size=1, max_size=4) | st.sampled_from(
    [b"\xff" * 8, b"\0" * 8, b"\n", b"9e9", b"-"]
)


@pytest.mark.parametrize("name", SEEDS)
@settings(max_examples=60)
@given(st.lists(st.tuples(st.floats(0, 1, exclude_max=True), PIECES), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path_factory, name, edits):
    SEEDS[name](path := tmp_path_factory.mktemp("fuzz") / name)
    data = np.frombuffer(path.read_bytes(), np.uint8).copy()
    # Headers are mostly padding, so edits go where something is written, and mostly not to samples.
    samples = np.convolve(data != 0, np.ones(64), "same") > 60
    places = np.flatnonzero(
        (data != 0) & (~samples | (np.arange(len(data)) < 300) | (name == "a.asc"))
    )
    for share, piece in edits:
        place = places[int(share * len(places))]
        data[place : place + len(piece)] = list(piece[: len(data) - place])
    path.write_bytes(data.tobytes())
    try:
        summary = summarise_recording(path.parent if name.endswith(".ibw") else path)
        json.dumps(summary.to_json(), allow_nan=False)
    except InputError as error:
        assert str(path.parent) in str(error)
        # Our own parsers name each fault. Only a library's may be caught wholesale.
        assert error.__cause__ is None or not re.search("as (win|spike2|patch|text)", str(error))


def test_damage_that_crashes_the_hdf5_library_is_refused_by_name(tmp_path):
    SEEDS["a.nwb"](path := tmp_path / "a.nwb")
    # The attribute's text becomes a kind of sequence that HDF5 does not have.
    data = path.read_bytes()
    path.write_bytes(data.replace(b"unit\0\0\0\0\x19\x01", b"unit\0\0\0\0\x19\x0a"))
    assert path.read_bytes() != data
    with pytest.raises(InputError, match=r"a\.nwb: .*damaged"):
        summarise_recording(path)
