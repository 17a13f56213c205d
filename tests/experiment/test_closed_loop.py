import numpy as np
import pytest

import bioiface
from bioiface.cvnn.readout import order_parameter, patch_slices
from bioiface.scoring.sets import is_right
from bioiface.tasks.network_task import states_at
from tests.support import small


@pytest.mark.parametrize("name", small.EVERY_RIG)
def test_the_relay_completes_only_with_feedback_and_replays(tmp_path, name):
    run = small.played(tmp_path, small.relay_values(relay={"delay_s": 2.0}), small.rig(name))
    chain, cut = sorted(run.trials, key=lambda record: record.trial.control)
    assert (is_right(chain), len(chain.handovers)) == (True, 2)
    assert (is_right(cut), len(cut.handovers)) == (False, 0)
    assert cut.spike_times_s
    assert all(window.start_s < window.stop_s for window in cut.trial.slot.windows)
    switch_s = small.rig(name).loop.switch_ms / 1000
    assert all(0 < handover.latency_s <= switch_s + 1e-5 for handover in chain.handovers)
    for record in run.trials:
        replayed_pa = bioiface.replay(run, record.trial.number)
        assert replayed_pa == pytest.approx(run.sweep(record).current_pa, abs=0.31)


def test_the_current_is_the_networks_with_inputs_at_the_spikes(tmp_path):
    run = small.played(tmp_path, small.relay_values(relay={"control": False}))
    (record,) = run.trials
    timeline, patches = record.trial.timeline, patch_slices(161, 4)
    assert timeline.inputs_s[1:] == tuple(handover.input_s for handover in record.handovers)
    samples = np.arange(round(timeline.start_s * 1e4), round(timeline.stop_s * 1e4), 7)
    times_s = samples / 1e4 + 1e-12
    states = states_at(run.plan.network, run.plan.design(0, 1)[0], timeline, times_s)
    heard = np.where(times_s < timeline.inputs_s[1], 1, 3)
    sums = np.array([np.cos(np.angle(states[:, patch])).sum(axis=1) for patch in patches])
    expected_pa = 10 * sums[heard, np.arange(len(samples))]
    assert run.sweep(record).current_pa[samples] == pytest.approx(expected_pa, abs=0.07)
    at_spikes = np.searchsorted(times_s, [handover.spike_s for handover in record.handovers])
    assert order_parameter(states[at_spikes], patches).argmax(axis=1).tolist() == [1, 3]


@pytest.mark.parametrize("scale_pa", [3, 25])
def test_a_silent_or_an_indiscriminate_cell_breaks_the_chain(tmp_path, scale_pa):
    protocol = small.relay_values(scales_pa=[scale_pa], relay={"control": False})
    rig = small.rig(cell={"resistance_mohm": 100 if scale_pa == 3 else 600})
    assert not is_right(small.played(tmp_path, protocol, rig).trials[0])


def test_the_relay_finds_its_own_scale(tmp_path):
    protocol = small.relay_values(scales_pa="auto", repeats=2)
    run = small.played(tmp_path, protocol, small.rig(cell={"resistance_mohm": 300}))
    assert all(is_right(record) != record.trial.control for record in run.trials)


class Hold:
    def start(self, rate_hz):
        self.rate_hz, self.current_pa = rate_hz, 0.0

    def respond(self, vm_mv):
        self.current_pa += 100 * np.sum(-60 - vm_mv) / self.rate_hz
        return np.full(len(vm_mv), self.current_pa)


@pytest.mark.parametrize("name", small.EVERY_RIG)
def test_a_controller_steers_the_cell_and_replays(tmp_path, name):
    rig = small.rig(name, loop={"block_ms": 5.0, "lead_ms": 60.0})
    run = bioiface.run_controller(Hold(), rig, tmp_path, duration_s=2.0, interval_s=0)
    sweep = run.sweep(run.trials[0])
    assert not run.trials[0].rejected
    assert sweep.vm_mv[-len(sweep.vm_mv) // 4 :].mean() == pytest.approx(-60, abs=1)
    assert bioiface.replay(run, 1, Hold()) == pytest.approx(sweep.current_pa, abs=0.31)
    assert len(run.to_neo().segments) == 1


def test_a_controllers_fault_flags_its_trial_and_the_run_goes_on(tmp_path):
    class FailsOnce(Hold):
        trials = 0

        def start(self, rate_hz):
            super().start(rate_hz)
            self.trials += 1

        def respond(self, vm_mv):
            failing = self.trials == 1 and self.current_pa > 20
            return super().respond(vm_mv) * (np.nan if failing else 1)

    run = bioiface.run_controller(FailsOnce(), small.rig(), tmp_path, trials=2, duration_s=0.3)
    assert [record.rejected for record in run.trials] == [True, False]
    assert "NaN" in run.trials[0].findings[0].message
    assert np.isfinite(run.sweep(run.trials[0]).current_pa).all()
