import re

import numpy as np
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile
from pynwb.icephys import CurrentClampSeries, CurrentClampStimulusSeries

from bioiface.base.errors import InputError
from bioiface.exports.nwb.details import DETAILS_TEMPLATE, Details, load_details
from bioiface.exports.nwb.writer import export_nwb
from bioiface.readers.reader import read_recording
from tests.support.stored_run import RATE_HZ, STARTED_AT, write_stored_run

DETAILS = """
experimenters = "Müller, A."
institution = "Université"
[subject]
id = 17
species = "Mus musculus"
sex = "F"
age_days = 30
weight_g = 18.5
[cell]
id = "c1"
bridge_mohm = 12
[solutions]
internal = "K-gluconate"
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return write_stored_run(tmp_path_factory.mktemp("runs") / "a")


@pytest.fixture(scope="module")
def path(run):
    details, path = run.path.with_name("details.toml"), run.path.with_name("cellule é.nwb")
    details.write_text(DETAILS, encoding="utf-16")
    export_nwb(run, path, details=details)
    return path


@pytest.fixture(scope="module")
def nwb(path):
    with pynwb.NWBHDF5IO(path) as file:
        yield file.read()


def in_order(run):
    return [*run.probes, *run.attempts]


def test_it_is_valid_and_has_no_critical_finding(path):
    assert pynwb.validate(path=path) == []
    assert list(inspect_nwbfile(path, importance_threshold=Importance.CRITICAL)) == []


def test_every_sweep_reads_back_in_si_units(run, nwb):
    table = nwb.intracellular_recordings
    assert len(table) == 9 and len(nwb.stimulus) == 9
    for row, record in enumerate(in_order(run)):
        response = table.category_tables["responses"]["response"][row]
        stimulus = table.category_tables["stimuli"]["stimulus"][row]
        vm, current, sweep = response.timeseries, stimulus.timeseries, run.sweep(record)
        assert isinstance(vm, CurrentClampSeries) and vm.unit == "volts"
        assert isinstance(current, CurrentClampStimulusSeries) and current.unit == "amperes"
        np.testing.assert_allclose(vm.get_data_in_units(), sweep.vm_mv / 1e3, rtol=1e-6)
        np.testing.assert_allclose(current.get_data_in_units(), sweep.current_pa / 1e12, rtol=1e-6)
        assert response.count == stimulus.count == record.samples
        for series in (vm, current):
            assert (series.starting_time, series.rate) == (10.0 * row, RATE_HZ)
            assert (series.sweep_number, series.data.compression) == (row, "gzip")
            assert series.electrode is nwb.icephys_electrodes["electrode"]
        assert (vm.bias_current, vm.bridge_balance) == pytest.approx((-20e-12, 12e6), abs=0)
    monitor_a = nwb.acquisition["monitor_000003"].get_data_in_units()
    np.testing.assert_allclose(monitor_a, run.monitor_pa(run.trials[1]) / 1e12, rtol=1e-6)
    assert len(nwb.acquisition) == 10
    assert len({child.object_id for child in nwb.all_children()}) == len(nwb.all_children())


def test_our_own_reader_gets_the_same_sweeps(run, path):
    for read, record in zip(read_recording(path).sweeps, in_order(run), strict=True):
        np.testing.assert_allclose(read.vm_mv, run.sweep(record).vm_mv, rtol=1e-6)
        np.testing.assert_allclose(read.current_pa, run.sweep(record).current_pa, rtol=1e-6)


def test_the_tables(run, nwb):
    trials = nwb.trials.to_dataframe()
    assert list(trials.start_time) == [20, 30, 40, 50, 60, 70, 80]
    assert list(trials.sweep_number) == list(range(2, 9))
    assert list(trials.patch) == [record.trial.patch for record in run.trials]
    assert list(trials.cue_times[0]) == [21.5] and np.isnan(trials.rest_mv[4])
    recordings = nwb.intracellular_recordings
    assert list(recordings["purpose"][:2]) == ["health", "memory"]
    assert list(recordings["trial"][:3]) == [0, 1, 1]
    sets = nwb.icephys_sequential_recordings["simultaneous_recordings"]
    assert list(sets.data[:]) == [1, 4, 6, 8, 9]
    spikes_s = [r.start_s + time_s for r in run.trials for time_s in r.spike_times_s]
    assert list(nwb.units["spike_times"][0]) == spikes_s
    assert nwb.units["obs_intervals"][0].shape == (8, 2)
    assert list(nwb.invalid_times.start_time[:]) == [10, 60]
    assert nwb.intervals["handovers"].stop_time[:] == pytest.approx([41.755])
    assert nwb.intervals["scoring_windows"].start_time[0] == 21.5


def test_the_details_that_were_given(nwb):
    assert nwb.session_start_time == STARTED_AT
    assert (nwb.experimenter, nwb.institution) == (("Müller, A.",), "Université")
    assert (nwb.subject.subject_id, nwb.subject.age, nwb.subject.weight) == ("17", "P30D", "18.5 g")
    assert "Internal solution: K-gluconate." in nwb.icephys_electrodes["electrode"].description
    assert "7 of 8 trials" in nwb.notes and "It was noisy." in nwb.notes
    assert nwb.lab is None and nwb.subject.strain is None


def test_a_silent_cell_with_no_details(tmp_path, caplog):
    export_nwb(write_stored_run(tmp_path / "a", silent=True), tmp_path / "a.nwb")
    assert "lacks the subject's id" in caplog.text
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as file:
        nwb = file.read()
        assert (nwb.subject, nwb.experimenter, nwb.institution, nwb.units) == (None,) * 4
        assert nwb.icephys_electrodes["electrode"].cell_id is None
        assert not nwb.trials.spikes[:].any()


def test_the_starting_file_invents_nothing_and_lists_every_key(tmp_path):
    path = tmp_path / "details.toml"
    path.write_text(DETAILS_TEMPLATE)
    assert load_details(path) == Details()
    path.write_text(re.sub(r"(?m)^# (\w+ =|\[\[)", r"\1", DETAILS_TEMPLATE))
    details = load_details(path)
    every_key = details.model_dump() | {"electrodes": [{"id": ""}]}
    assert details.model_dump(exclude_unset=True) == every_key


def test_a_failure_or_a_refusal_leaves_nothing(run, path, tmp_path):
    with pytest.raises(InputError, match="never overwritten"):
        export_nwb(run, path)

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        export_nwb(run, tmp_path / "a.nwb", progress=interrupt)
    assert not list(tmp_path.iterdir())
    (tmp_path / "d.toml").write_text('[subject]\nsex = "female"')
    with pytest.raises(InputError, match=r"d\.toml: subject\.sex"):
        export_nwb(run, tmp_path / "a.nwb", details=tmp_path / "d.toml")
