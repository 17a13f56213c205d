import weakref
from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bioiface.base.errors import InputError
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan
from tests.support.dense import propagator

RATE_HZ = 1000


def plan_of(**values):
    return Plan(load_protocol({"task": "memory", **values}))


@st.composite
def plans(draw):
    items = draw(st.integers(2, 6))
    return plan_of(
        seed=draw(st.integers(0, 2**63 - 1)),
        repeats=draw(st.integers(1, 3)),
        scales_pa=draw(st.lists(st.integers(1, 20), min_size=1, max_size=7, unique=True)),
        network={"nodes": draw(st.integers(12, 40))},
        memory={
            "items": items,
            "cues": draw(st.lists(st.integers(1, items), min_size=1, unique=True)),
            "delay_s": draw(st.floats(0.01, 1)),
        },
        timing={"asynchrony_s": draw(st.floats(0, 1)), "tail_s": draw(st.floats(0, 0.3))},
    )


def test_the_papers_experiment():
    plan = Plan(load_protocol("memory"))
    assert len(plan.trials) == plan.trial_count == 8 * 8 * 6 * 2
    timeline = plan.timeline
    assert (timeline.start_s, timeline.inputs_s, timeline.targets_s) == (0.5, (1.5,), (4.5,))
    assert (timeline.stop_s, timeline.duration_s) == (4.75, 5.25)


@given(plans())
def test_every_trial_is_played_once(plan):
    memory, trials = plan.protocol.memory, plan.trials
    assert [trial.number for trial in trials] == list(range(1, plan.trial_count + 1))
    assert sorted((t.item, t.patch, t.scale_pa, t.repeat) for t in trials) == sorted(
        (item, patch, scale_pa, repeat + 1)
        for item in memory.cues
        for patch in range(1, memory.items + 1)
        for scale_pa in plan.scales_pa
        for repeat in range(plan.protocol.repeats)
    )


@given(plans())
def test_wherever_the_cell_is_lost_sets_are_whole_and_scales_balanced(plan):
    played = Counter(dict.fromkeys(plan.scales_pa, 0))
    for _, group in groupby(plan.trials, lambda trial: trial.set):
        trials = list(group)
        assert len(trials) == trials[0].set_size == plan.protocol.memory.items
        assert len({(trial.item, trial.scale_pa, trial.repeat) for trial in trials}) == 1
        played[trials[0].scale_pa] += 1
        assert max(played.values()) - min(played.values()) <= 1


@given(plans())
def test_a_current_starts_and_ends_at_zero_and_stays_in_its_range(plan):
    trial, timeline = plan.trials[0], plan.timeline
    current_pa = plan.current_pa(trial, RATE_HZ)
    times_s = np.arange(len(current_pa)) / RATE_HZ
    assert len(current_pa) == pytest.approx(timeline.duration_s * RATE_HZ, abs=1)
    assert not current_pa[(times_s < timeline.start_s) | (times_s >= timeline.stop_s)].any()
    assert 0 < np.abs(current_pa).max() <= plan.current_range_pa(trial.scale_pa)[1]


def test_the_current_is_the_papers_formula():
    plan = plan_of(network={"nodes": 50}, memory={"items": 4}, timing={"asynchrony_s": 0.9995})
    for trial in plan.trials[:4]:
        before, after = plan.design(trial.condition, trial.repeat)[0]
        current_pa = plan.current_pa(trial, RATE_HZ)
        for sample in (500, 1499, 1500, 3000, 4749):
            state, start_s = (before, 0.5) if sample < 1500 else (after, 1.4995)
            state = propagator(plan.network, sample / RATE_HZ - start_s) @ state
            patch = state[12 * (trial.patch - 1) : 12 * trial.patch]
            expected_pa = trial.scale_pa * np.cos(np.angle(patch)).sum()
            assert current_pa[sample] == pytest.approx(expected_pa, abs=1e-4)
            assert_allclose(plan.states(trial.condition, trial.repeat, [sample / RATE_HZ]), [state])


def test_the_cued_patch_peaks_at_the_target_time_unless_no_cue_is_given():
    assert plan_of().waveforms(2, 1, RATE_HZ)[2, 4500] == pytest.approx(40)
    uncued = plan_of(memory={"apply_cue": False})
    assert_array_equal(uncued.waveforms(2, 1, RATE_HZ)[:, :500], 0)
    before = uncued.design(2, 1)[0, 0]
    assert_allclose(uncued.states(2, 1, [4.5]), uncued.network.evolve(before, [4.0]))


def test_the_floor_cuts_only_what_is_under_it():
    free, floored = plan_of(scales_pa=[20]), plan_of(scales_pa=[20], floor_pa=-100)
    current_pa = free.current_pa(free.trials[0], RATE_HZ)
    assert current_pa.min() < -100
    assert_array_equal(floored.current_pa(floored.trials[0], RATE_HZ), current_pa.clip(-100))
    assert floored.current_range_pa(20).tolist() == [-100, 800]


def test_a_seed_fixes_the_order_and_the_targets():
    first, again, other = plan_of(), plan_of(), plan_of(seed=2)
    again.design(5, 2)
    assert first.trials == again.trials != other.trials
    assert_array_equal(first.design(0, 1), again.design(0, 1))
    assert not np.allclose(first.design(0, 1), other.design(0, 1))


@pytest.mark.parametrize("frozen", [False, True])
def test_each_repeat_has_new_targets_unless_frozen(frozen):
    plan = plan_of(frozen=frozen)
    assert np.array_equal(plan.design(0, 1), plan.design(0, 2)) == frozen


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"repeats": 10_000}, "trials, past the limit"),
        ({"repeats": 200, "network": {"nodes": 20_000}}, "targets hold more than"),
        ({"network": {"phi": 0.5}}, "cannot be reached"),
        ({"network": {"phi": 0.5}, "targets": "quiet"}, "cannot be reached"),
        ({"task": "xor", "network": {"phi": 0.5}, "targets": "quiet"}, "cannot be reached"),
    ],
)
def test_a_plan_that_cannot_be_played_is_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        plan_of(**values).require_playable()


def test_a_set_with_too_many_samples_is_refused():
    with pytest.raises(InputError, match="lower rate_hz"):
        plan_of().waveforms(0, 1, 1e7)


@pytest.mark.parametrize("is_ahead", [False, True])
def test_waveforms_are_made_once_and_held_only_for_a_cell_that_would_wait(is_ahead):
    plan = Plan({"task": "memory", "repeats": 4, "network": {"nodes": 16}, "memory": {"items": 2}})
    if is_ahead:
        plan.compute_ahead(1000)
    made = {}
    for trial in plan.trials:
        waveforms = plan.waveforms(trial.condition, trial.repeat, 1000)
        assert (
            made.setdefault((trial.condition, trial.repeat), weakref.ref(waveforms))() is waveforms
        )
    assert sum(held() is not None for held in made.values()) == (8 if is_ahead else 2)
