"""Faults in a real run, in real time. The adapters' own tests cover every fault of a device."""

import signal

import pytest

from benchmarks.faults import inject
from tests.support import small

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="sends POSIX signals"),
]


@pytest.mark.parametrize("rig", small.EMULATED)
@pytest.mark.parametrize(
    ("fault", "status", "good_trials", "advice"),
    [
        ("underflow", 0, [1, 2], "played again"),
        ("lost-seal", 1, [1], "patch a new cell"),
        ("full-disk", 1, [1], "free space"),
        ("sigterm", 130, [1], "--resume"),
        ("kill-9", -9, [1], ""),
    ],
)
def test_the_output_ends_at_zero_and_only_good_trials_count(
    tmp_path, rig, fault, status, good_trials, advice
):
    outcome = inject(fault, rig, tmp_path)
    assert (outcome.status, outcome.final_pa) == (status, 0), outcome.message
    assert advice in outcome.message and "Traceback" not in outcome.message
    good = [record for record in outcome.run.attempts if not record.rejected]
    assert [record.trial.number for record in good] == good_trials
    assert all(outcome.run.sweep(record).duration_s == pytest.approx(3.6) for record in good)


@small.needs_ni
@pytest.mark.parametrize(("fault", "status"), [("underflow", 0), ("kill-9", -9)])
def test_both_outputs_of_a_pair_end_at_zero(tmp_path, fault, status):
    outcome = inject(fault, "ni-emulated-pair", tmp_path)
    assert (outcome.status, outcome.final_pa) == (status, 0), outcome.message
    assert outcome.to_zero_s is not None
    good = [(r.trial.number, r.electrode) for r in outcome.run.attempts if not r.rejected]
    assert good == [(1, 1), (1, 2), (2, 1), (2, 2)][: 2 if status else 4]
