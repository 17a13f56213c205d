import json
import shutil
from dataclasses import replace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

from bioiface.base.errors import InputError
from bioiface.store import records
from bioiface.store.folder import read_arrays, write_arrays
from bioiface.store.run import load_run
from bioiface.store.writer import writing_run
from tests.support import small


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return small.played(tmp_path_factory.mktemp("runs") / "cell é 1")


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run.path, tmp_path / "copy")


def test_the_block_has_the_documented_shape_and_units(run):
    block = run.to_neo()
    assert len(block.segments) == 8
    for segment, record in zip(block.segments, run.trials, strict=True):
        trial, (vm, current) = record.trial, segment.analogsignals
        labels = {key: segment.annotations[key] for key in ("item", "patch", "scale_pa", "repeat")}
        assert labels == {"item": 2, "patch": trial.patch, "scale_pa": trial.scale_pa, "repeat": 1}
        assert (vm.name, vm.units, current.name, current.units) == ("vm", pq.mV, "current", pq.pA)
        assert (vm.t_start, vm.sampling_rate, vm.shape) == (0 * pq.s, 10 * pq.kHz, (12_000, 1))
        planned_pa = run.plan.current_pa(trial, 10_000.0)
        assert current.magnitude[:, 0] == pytest.approx(planned_pa, abs=1 / 16 + 1e-4)
        (train,), (epoch,) = segment.spiketrains, segment.epochs
        assert (vm.magnitude[np.rint(train.magnitude * 10_000).astype(int)] > 20).all()
        assert (epoch.name, epoch.times, epoch.durations) == ("scoring", 0.3, pytest.approx(0.6))
        assert {e.name: e.times.item() for e in segment.events} == {"cue": 0.3, "target": 0.8}
    assert sum(len(segment.spiketrains[0]) for segment in block.segments) > 0


def test_lazy_signals_stay_on_disk_until_loaded(run, copy):
    (copy / run.trials[1].file).unlink()
    first, second, *_ = load_run(copy).to_neo(lazy=True).segments
    loaded = first.analogsignals[0].load(time_slice=(0.1 * pq.s, 0.2 * pq.s))
    assert isinstance(loaded, neo.AnalogSignal)
    assert np.array_equal(loaded.magnitude[:, 0], run.sweep(run.trials[0]).vm_mv[1000:2000])
    with pytest.raises(InputError, match=r"000002\.npz"):
        second.analogsignals[0].load()


def test_traces_open_with_numpy_alone(run):
    with np.load(run.path / run.trials[0].file, allow_pickle=False) as arrays:
        assert sorted(arrays) == ["current_pa", "vm_mv"]


def test_a_newer_format_asks_for_an_upgrade(copy):
    header = json.loads((copy / "run.json").read_text())
    (copy / "run.json").write_text(json.dumps(header | {"format_version": 3}))
    with pytest.raises(InputError, match=r"format version 3.*Upgrade"):
        load_run(copy)


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", '{"format": "bioiface run", "format_version": 1}']
)
def test_a_damaged_header_is_named(copy, text):
    (copy / "run.json").write_text(text)
    with pytest.raises(InputError, match=r"run\.json"):
        load_run(copy)


def test_a_record_cannot_point_outside_its_folder(run):
    with pytest.raises(InputError, match="outside"):
        run.sweep(replace(run.trials[0], file="../other.npz"))


def test_two_writers_cannot_share_a_folder(run, copy):
    with (
        writing_run(copy, run.plan, None),
        pytest.raises(InputError, match="another run is writing"),
        writing_run(copy, run.plan, None),
    ):
        pass


@given(st.lists(st.text(max_size=20), min_size=1, max_size=6), st.data())
def test_a_journal_cut_anywhere_keeps_its_whole_lines_and_goes_on(tmp_path_factory, texts, data):
    path = tmp_path_factory.mktemp("journal") / "journal.jsonl"
    values, ends = [json.dumps(text, ensure_ascii=False).encode() for text in texts], []
    for value in values:
        records.append_line(path, value)
        ends.append(path.stat().st_size - 1)
    cut = data.draw(st.integers(0, ends[-1] + 1))
    path.write_bytes(path.read_bytes()[:cut])
    whole = [value for value, end in zip(values, ends, strict=True) if end <= cut]
    assert list(records.read_lines(path)) == whole
    records.mend_last_line(path)
    records.append_line(path, b"1")
    assert list(records.read_lines(path)) == [*whole, b"1"]
    assert all("data" in json.loads(line) for line in path.read_bytes().split(b"\n")[:-1])


@given(st.data())
def test_a_damaged_journal_never_gives_a_changed_trial(run, tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("damaged")
    shutil.copy(run.path / "run.json", folder)
    content = bytearray((run.path / "journal.jsonl").read_bytes())
    at = data.draw(st.integers(0, len(content) - 1))
    content[at : at + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=4))
    (folder / "journal.jsonl").write_bytes(content)
    survivors = load_run(folder).trials
    assert len(survivors) >= len(run.trials) - 2
    assert all(record in run.trials for record in survivors)


@given(st.data())
def test_a_damaged_trace_is_refused_or_reads_the_same(tmp_path_factory, data):
    path, trace = tmp_path_factory.mktemp("trace") / "1.npz", np.arange(50, dtype=np.float32)
    write_arrays(path, {"vm_mv": trace})
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        arrays = read_arrays(path)
    except InputError as error:
        assert "1.npz" in str(error)
    else:
        assert all(np.array_equal(array, trace) for array in arrays.values())
