from dataclasses import replace

import numpy as np
import pytest

import bioiface
from bioiface.store.run import RUN_FOLDER
from bioiface.tasks.memory import Memory, MemoryTask

SHORT = {
    "repeats": 1,
    "scales_pa": [10],
    "network": {"nodes": 40},
    "timing": {"asynchrony_s": 0.0},
    "memory": {"items": 2, "cues": [1], "delay_s": 0.1},
}


class Rectified(MemoryTask):
    gain: float = 1.0

    def waveforms(self, design, condition, rate_hz):
        return self.gain * np.abs(super().waveforms(design, condition, rate_hz))


class Pulse(bioiface.Task):
    task: str = "pulse"
    height_pa: float = 300.0
    missing_samples: int = 0
    windows: tuple[int, ...] = (0,)

    def timeline(self):
        return bioiface.Timeline(0.1, (), (), 0.2, 0.3)

    def slots(self, condition):
        window = bioiface.Window(0.1, 0.2, 1, True)
        return [bioiface.Slot(n, windows=(window,) * k) for n, k in enumerate(self.windows, 1)]

    def waveforms(self, design, condition, rate_hz):
        times_s = self.timeline().times_s(rate_hz)[self.missing_samples :]
        return [self.height_pa * ((times_s >= 0.1) & (times_s < 0.2))] * len(self.windows)


def test_a_subclass_is_played_and_its_run_opens_without_it(tmp_path):
    run = bioiface.run(Rectified(gain=0.5, **SHORT), "lif", tmp_path / "run", seed=5)
    played_pa = run.sweep(run.trials[0]).current_pa
    plain = bioiface.Plan(MemoryTask(seed=5, **SHORT))
    assert played_pa == pytest.approx(
        abs(plain.current_pa(plain.trials[0], run.header.rate_hz)) / 2, abs=0.31
    )
    assert type(run.protocol) is Rectified

    outline = replace(run.header.outline, origin="gone:Rectified")
    RUN_FOLDER.write_header(run.path, replace(run.header, outline=outline))
    without = bioiface.load_run(run.path)
    assert bioiface.score(without).to_json() == bioiface.score(run).to_json()
    assert without.plan.states(0, 1, [0.6]) == pytest.approx(plain.states(0, 1, [0.6]))
    with pytest.raises(bioiface.InputError, match="gone:Rectified, which is not installed"):
        without.plan.current_pa(without.trials[0].trial, 1000)


def test_a_table_given_as_a_subclass_stays_one():
    class Shifted(Memory):
        shift: int = 0

    task = bioiface.load_protocol(MemoryTask(memory=Shifted(shift=3)), seed=2)
    assert (task.memory, task.seed) == (Shifted(shift=3), 2)


def test_a_task_with_no_right_answer_is_played_and_reported(tmp_path):
    assert bioiface.check(Pulse(height_pa=-300.0)).peak_current_pa == 300
    run = bioiface.run(Pulse(), "lif", tmp_path / "run")
    assert [len(record.spike_times_s) for record in run.trials] == [4, 4]
    assert (run.path / "report.html").is_file()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"height_pa": 5000.0}, "5,000"),
        ({"missing_samples": 1}, "3,000 finite samples"),
        ({"windows": (1, 2)}, "as many windows"),
    ],
)
def test_check_refuses_a_task_that_cannot_be_played(keys, cause):
    with pytest.raises(bioiface.InputError, match=cause):
        bioiface.check(Pulse(**keys))


@pytest.mark.parametrize(
    ("method", "gives", "cause"),
    [
        ("slots", [bioiface.Slot(0), bioiface.Slot(1)], "Count items from 1"),
        ("slots", [bioiface.Slot(1, windows=(bioiface.Window(100, 200, 1, True),))], "in seconds"),
        ("slots", [bioiface.Slot(1, windows=(bioiface.Window(0.2, 0.1, 1, True),))], "in seconds"),
        ("waveforms", np.ones((2, 3000)), "leaves a current on"),
        ("waveforms", np.zeros((1, 3000)), "for each slot"),
    ],
)
def test_check_names_a_slip_in_a_method(monkeypatch, method, gives, cause):
    monkeypatch.setattr(Pulse, "labels", bioiface.Labels("Pulses", names=("weak", "strong")))
    monkeypatch.setattr(Pulse, method, lambda *_: gives)
    with pytest.raises(bioiface.InputError, match=f"Pulse.{method} .*{cause}"):
        bioiface.check(Pulse(windows=(1, 1)))


def test_a_property_written_as_a_method_is_refused():
    with pytest.raises(bioiface.InputError, match="Write @property"):

        class Named(Pulse):
            def labels(self): ...
