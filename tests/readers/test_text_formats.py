import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bioiface.base.errors import InputError
from bioiface.readers.atf import AtfReader
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording
from bioiface.readers.summary import summarise_recording
from bioiface.readers.text import table
from tests.support.recording_files import atf_text
from tests.support.traces import RATE_HZ, cell_sweep

VM_MV, CURRENT_PA = (values[900:1400] for values in cell_sweep())
TIME_S = np.arange(len(VM_MV)) / RATE_HZ


def text_of(*values, titles=None, delimiter=",", code=".8g"):
    rows = [delimiter.join(f"{value:{code}}" for value in row) for row in zip(*values, strict=True)]
    return "\n".join([titles, *rows] if titles else rows) + "\n"


CSV = text_of(TIME_S, VM_MV, CURRENT_PA, titles="Time (s),Vm (mV),I (pA)")
ATF = atf_text(np.array([[VM_MV, CURRENT_PA]] * 2), ("IN 0", "IN 1"), ("mV", "pA"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "cell.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(path, ReadOptions(**options))

    return read


def assert_is_the_cell(recording, sweeps=1, current=True):
    assert (recording.rate_hz, len(recording.sweeps)) == (RATE_HZ, sweeps)
    for sweep in recording.sweeps:
        np.testing.assert_allclose(sweep.vm_mv, VM_MV, atol=1e-6)
        if current:
            np.testing.assert_allclose(sweep.current_pa, CURRENT_PA)
    assert (recording.current_source == "recorded") == current


def each_line(change):
    return "".join(f"{change(n, line)}\n" for n, line in enumerate(CSV.splitlines()))


SAVED = {
    "clean": CSV,
    "BOM": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "code page": ("Zelle 1, 32 °C, µm\n" + CSV).encode("cp1252"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last line break": CSV.rstrip(),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CSV.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CSV.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": each_line(lambda _, s: '"' + s.replace(",", '","') + '"').replace(
        ".", ","
    ),
    "spaces after commas": CSV.replace(",", ", "),
    "typographic minus": CSV.replace("-", "−"),
    "title rows": "sep=,\nCell 3,2024,\nGain,10,20\n,,\n" + CSV + ",,\n\n\x1a",
    "blank lines": CSV.replace("\n", "\n\n"),
    "comments": "# rig 2\n# " + CSV + "# end\n",
    "trailing delimiters": each_line(lambda _, line: f"{line},,"),
    "row numbers": each_line(lambda n, line: f"{n - 1 if n else ''},{line}"),
    "a column of text": each_line(lambda n, line: f"{'cell A' if n else 'cell'},{line}"),
    "a row of units": CSV.replace("Time (s),Vm (mV),I (pA)", "Time,Vm,I\ns,mV,pA"),
    "no titles": text_of(TIME_S, CURRENT_PA, VM_MV, delimiter=" "),
    "numbers as titles": text_of(TIME_S, CURRENT_PA, VM_MV, titles="0,1,2"),
    "SI, no titles": text_of(TIME_S, VM_MV / 1e3, CURRENT_PA / 1e12, code=".18e"),
    "ms, no units": text_of(1e3 * TIME_S - 20, VM_MV, CURRENT_PA, titles="t,V,I"),
    "remarks in brackets": CSV.replace("Vm (mV)", "Vm (cell 2)").replace("(pA)", "(p A)"),
    "an empty row of units": CSV.replace("(pA)\n", "(pA)\n-,-,-\n"),
    "misleading names": text_of(
        VM_MV / 1e3, CURRENT_PA / 1e3, 1e3 * TIME_S, titles="Im [V],Vm_nA,time_ms"
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_ways_of_saving_a_table(read, name):
    assert_is_the_cell(read(SAVED[name]))


@pytest.mark.parametrize(
    "content",
    [
        ATF,
        ATF.replace("\n", "\r\n").encode("utf-16"),
        ATF.replace("\t", ",").encode("utf-8-sig"),
        ATF.replace("\t", ";").replace(".", ","),
        ATF.replace('"', "").replace("\n", "\t\n"),
    ],
    ids=range(5),
)
def test_the_ways_of_saving_an_atf(read, content):
    assert_is_the_cell(read(content), sweeps=2)


def test_read_atf_gives_a_stimulus_as_written(tmp_path):
    stimuli = np.array([[CURRENT_PA], [-CURRENT_PA]])
    (path := tmp_path / "a.atf").write_text(atf_text(stimuli, units=("",), rate_hz=30_000))
    (channel,) = AtfReader().read(path, ReadOptions()).channels
    first, second = channel.traces
    assert (first.rate_hz, first.samples, channel.sweep_starts_s) == (30_000, 500, [0, 5])
    np.testing.assert_array_equal(second.read(0, 500), -CURRENT_PA)


def test_sweeps_side_by_side_or_one_after_another(read):
    titled = text_of(TIME_S, VM_MV, VM_MV, titles="time,Sweep 1 (mV),Sweep 2 (mV)")
    assert_is_the_cell(read(titled), 2, current=False)
    bare = text_of(TIME_S, VM_MV, VM_MV, VM_MV)
    with pytest.raises(InputError, match=r"0, 1, 2 could each be Vm.*--channel.*--sweep-columns"):
        read(bare)
    assert_is_the_cell(read(bare, sweep_columns=True), 3, current=False)
    assert_is_the_cell(read(bare, channel=2), 1, current=False)
    assert_is_the_cell(read(CSV + CSV), 2)
    labels, clock_s = np.repeat([1, 2], 500), np.arange(1000) / RATE_HZ
    long = text_of(labels, clock_s, np.tile(VM_MV, 2), titles="sweep,time_s,vm_mv")
    assert_is_the_cell(read(long), 2, current=False)


@pytest.mark.parametrize(
    "content", [text_of(VM_MV), text_of(VM_MV).replace(".", ","), text_of(range(500), VM_MV)]
)
def test_a_table_with_no_time_needs_the_rate(read, content):
    with pytest.raises(InputError, match="--rate-hz"):
        read(content)
    assert_is_the_cell(read(content, rate_hz=RATE_HZ), current=False)


@pytest.mark.parametrize(("rate_hz", "code"), [(30_000, ".5f"), (30_000, ".4f"), (12_500, ".4f")])
def test_times_saved_with_few_digits(read, rate_hz, code):
    text = text_of(np.arange(20_000) / rate_hz, np.tile(VM_MV, 40), code=code)
    assert read(text).rate_hz == rate_hz


@pytest.mark.parametrize("title", ["Time (min)", "Time [minutes]", "time_min"])
def test_time_in_minutes(read, title):
    text = text_of(TIME_S / 60, VM_MV, titles=f"{title},Vm (mV)")
    assert_is_the_cell(read(text), current=False)


def test_a_column_of_time_before_each_signal(read):
    titles = "Time (s),Vm (mV),Time (ms),I (pA)"
    assert_is_the_cell(read(text_of(TIME_S, VM_MV, 1e3 * TIME_S, CURRENT_PA, titles=titles)))
    with pytest.raises(InputError, match="differ in rate"):
        read(text_of(TIME_S, VM_MV, 2e3 * TIME_S, CURRENT_PA, titles=titles))


def test_a_current_with_no_unit_beside_vm_with_one_is_not_called_absent(read):
    text = text_of(TIME_S, VM_MV, CURRENT_PA, titles="Time (s),Vm (mV),I")
    assert "--scale-to-pa" in read(text).why_no_current
    assert_is_the_cell(read(text, scale_to_pa=1))


def test_a_holding_current_that_looks_like_vm(read, caplog):
    assert read(text_of(TIME_S, CURRENT_PA / 2 - 80, VM_MV)).channel == 1
    assert "channel 1 as Vm in mV and channel 0 as current in pA" in caplog.text


def test_a_current_of_unknown_unit_is_not_guessed(read, caplog):
    text = text_of(TIME_S, VM_MV, CURRENT_PA / 1e3)
    assert_is_the_cell(read(text), current=False)
    assert "--scale-to-pa" in caplog.text
    assert_is_the_cell(read(text, scale_to_pa=1e3))


LINES = CSV.splitlines(keepends=True)
FIXED = text_of(TIME_S, VM_MV, code=".4f")
REFUSED = {
    "truncated.*line 501 has 2 of 3": CSV[: CSV.rindex(",")],
    "truncated.*middle of a number": FIXED[:-5],
    "truncated.*line": ATF[: ATF.rindex("\t")],
    "truncated.*header": ATF[:60],
    "truncated.*promises 6 columns": ATF.replace("3\t5", "3\t6", 1),
    "truncated.*empty": "",
    "line 101: '7o' is not a number": "".join([*LINES[:100], "0.0099,7o,0\n", *LINES[101:]]),
    "line 101 has 4 columns": "".join([*LINES[:100], "0.0099,-70,1,000\n", *LINES[101:]]),
    "skips or repeats at row 100": "".join([*LINES[:100], *LINES[101:]]),
    "skips or repeats at row 101": "".join([*LINES[:101], *LINES[100:]]),
    "line 2: 'x0' is not a number": "".join([LINES[0], "x", *LINES[1:]]),
    "line 2: '#DIV/0!' is not": "".join([LINES[0], "#DIV/0!", LINES[1][1:], *LINES[2:]]),
    "time is missing at row 1": "".join([LINES[0], LINES[1][1:], *LINES[2:]]),
    "column 2 holds values such as '.*-'": re.sub(r"-([\d.]+)", r"\1-", CSV),
    "goes back": "".join([LINES[0], *LINES[:0:-1]]),
    "evenly spaced": text_of(TIME_S**2 * 20, VM_MV, titles="t (s),mV"),
    "units look wrong.*--scale-to-mv": CSV.replace("(mV)", "(V)"),
    "Check the unit of time": text_of(1e3 * TIME_S, VM_MV, titles="t (s),mV"),
    "neither a table": "Dear all,\nthe cell died.\n",
    "not a format": b"PK\x03\x04\x14\x00\x00\x00\x08\x08 spreadsheet " * 9,
    "one sample a row": ",".join(map(str, VM_MV)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_refused_and_why(read, cause):
    with pytest.raises(InputError, match=f"cell.txt.*{cause}"):
        read(REFUSED[cause])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channel": 2}, "no channel 2"),
        ({"channel": -1}, "no channel -1"),
        ({"channel": 1}, "is in pA|no channel holds"),
        ({"channel": 0, "current_channel": 0}, "the same"),
        ({"rate_hz": 20_000}, "sampled at 10000 Hz"),
        ({"rate_hz": 0}, "--rate-hz is 0"),
        ({"scale_to_mv": float("nan")}, "--scale-to-mv is nan"),
    ],
)
def test_options_that_do_not_fit(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(CSV, **options)


def test_an_empty_cell_is_a_missing_sample(read, caplog):
    recording = read("".join([*LINES[:100], "0.0099,,0\n", *LINES[101:]]))
    assert np.flatnonzero(np.isnan(recording.sweeps[0].vm_mv)).tolist() == [99]
    assert "line 101" in caplog.text


def test_a_column_that_runs_out_early_is_kept(read):
    recording = read(each_line(lambda n, line: line if n < 200 else line.rpartition(",")[0] + ","))
    np.testing.assert_allclose(recording.sweeps[0].vm_mv, VM_MV)
    assert np.isfinite(recording.sweeps[0].current_pa).sum() == 199


def test_a_file_larger_than_memory_allows(read, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_CHARS", 1000)
    monkeypatch.setattr(table, "_IN_MEMORY_BYTES", 1000)
    assert_is_the_cell(read(ATF), sweeps=2)
    np.testing.assert_array_equal(read(CSV).sweeps.part(0, 33, 444).vm_mv, VM_MV[33:444])
    with pytest.raises(InputError, match="line 401:"):
        read("".join([*LINES[:400], "0.0399,x,0\n", *LINES[401:]]))


PIECES = ["", "\n", "\r", "\t", ",", ";", " ", '"', ".", "-", "e", "9", "0", "nan", "inf", "1e308"]
PIECES += ["\0", "#", "=", "(", "(s)", "(mV)", "sweep", "time", "ATF", "é", "٣", "9" * 400, "\x0c"]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 250) | st.integers(0, 3000),
        st.sampled_from([0, 0, 1, 2, 5, 30, 3000]),
        st.sampled_from(PIECES),
    ),
    max_size=6,
)
SEEDS = [ATF, CSV, SAVED["decimal commas"], SAVED["no titles"], SAVED["row numbers"]]


@given(st.sampled_from(SEEDS), EDITS)
def test_edited_text_is_read_or_refused_by_name(tmp_path_factory, seed, edits):
    text = "".join(seed.splitlines(keepends=True)[:120])
    for place, removed, piece in edits:
        text = text[:place] + piece + text[place + removed :]
    (path := tmp_path_factory.mktemp("text") / "cell.txt").write_bytes(text.encode())
    try:
        json.dumps(summarise_recording(path).to_json(), allow_nan=False)
    except InputError as error:
        assert "cell.txt" in str(error) and error.__cause__ is None


def test_an_atf_file_may_end_each_row_with_a_comment(tmp_path):
    rows = [f'{n / 1e4}\t{-70 + n % 3}\t"{"wash" * (n == 50)}"' for n in range(100)]
    head = ["ATF\t1.0", "0\t3", '"Time (s)"\t"IN 0 (mV)"\t"Comment ()"']
    (tmp_path / "a.atf").write_text("\n".join([*head, *rows, ""]))
    (sweep,) = read_recording(tmp_path / "a.atf").sweeps
    assert sweep.vm_mv.tolist() == [-70 + n % 3 for n in range(100)]


@pytest.mark.parametrize(("rate_hz", "code"), [(20_000, ".2E"), (30_000, ".3g"), (12_500, ".4g")])
@pytest.mark.parametrize("titles", [None, "Time (s),Vm (mV)"])
def test_times_saved_with_few_significant_digits(read, rate_hz, code, titles):
    rows = [f"{n / rate_hz:{code}},{mv}" for n, mv in enumerate(np.tile(VM_MV, 40))]
    assert read("\n".join([titles or "", *rows, ""])).rate_hz == rate_hz
    with pytest.raises(InputError, match="evenly spaced"):
        read("\n".join([titles or "", *rows[:9000], *rows[9300:], ""]))


@pytest.mark.parametrize("title", ["g (nS)", "g_nS", "g [mS]", "g (uS)", "Latency (ms)", "P (Pa)"])
def test_a_unit_that_looks_like_time_or_current(read, title):
    text = text_of(VM_MV, 5 + np.sin(np.arange(500) / 9), titles=f"Vm (mV),{title}")
    assert_is_the_cell(read(text, rate_hz=RATE_HZ), current=False)


def test_a_rising_conductance_is_not_the_clock(read):
    text = text_of(VM_MV, 50 * TIME_S, titles="Vm (mV),g (nS)")
    assert_is_the_cell(read(text, rate_hz=RATE_HZ), current=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [1e308, -1e308, 1e20, 5000])
def test_an_impossible_sample_rejects_its_sweep_and_hides_no_spike(tmp_path, value):
    vm_mv, current_pa = cell_sweep()
    vm_mv[2500] = current_pa[2600] = value
    text = text_of(np.arange(3000) / RATE_HZ, vm_mv, current_pa, titles="t (s),Vm (mV),I (pA)")
    (path := tmp_path / "a.csv").write_text(text)
    (sweep,) = summarise_recording(path).sweeps
    assert sweep.rejected and sweep.spike_times_s.tolist() == [0.12, 0.15]


def test_a_given_rate_settles_times_too_rounded_to_tell(read):
    rows = [f"{n / 33_333.3:.1E},{mv}" for n, mv in enumerate(VM_MV)]
    assert read("\n".join(["Time (s),mV", *rows, ""]), rate_hz=33_333.3).rate_hz == 33_333.3
