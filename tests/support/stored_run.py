"""A small run written by hand, with everything that an export must carry."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from bioiface.ephys.quality import Finding
from bioiface.ephys.sweep import Sweep
from bioiface.store.records import Decision, Handover, ProbeRecord, TrialRecord
from bioiface.store.run import load_run
from bioiface.store.writer import header_for, writing_run
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

RATE_HZ = 2000.0
STARTED_AT = datetime(2024, 3, 5, 14, 0, tzinfo=UTC)
PROTOCOL = {
    "task": "memory",
    "repeats": 2,
    "scales_pa": [6.5],
    "network": {"nodes": 20},
    "memory": {"items": 2, "delay_s": 0.5},
}
NOISY = Finding("noise", '=1+1, "noisy"; 5 µV', rejects=True)


def write_stored_run(path, silent=False):
    """Sweeps are 10 s apart: a probe, a rejected attempt at trial 1, then trials 1 to 7 of 8.

    Set 1 is right, set 2 has a false alarm, set 3 has a rejected trial and set 4 is cut short.
    """
    plan, rng = Plan(load_protocol(PROTOCOL)), np.random.default_rng(0)
    rig = {"kind": "ni", "amplifier": {"holding_pa": -20.0}}

    def sweep(samples):
        return Sweep(rng.normal(-70, 5, samples), RATE_HZ, rng.normal(0, 100, samples))

    with writing_run(path, plan, header_for(plan, rig, "living", RATE_HZ, STARTED_AT)) as writer:
        writer.add_probe(ProbeRecord("health", 0.0, {"rest_mv": -70.0}), sweep(500))
        writer.note(Decision(5.0, "retry", "It was noisy."))
        first = TrialRecord(plan.trials[0], 10.0, (), None, None, (NOISY,))
        writer.add_trial(first, sweep(300))
        for trial in plan.trials[:7]:
            fires = not silent and (trial.patch == trial.item or trial.set == 2)
            record = TrialRecord(trial, 10.0 * (trial.number + 1), (), -70.25, -80.5)
            if fires:
                record = replace(record, spike_times_s=(0.25, 1.75, 2.0005))
            if trial.number == 3:
                record = replace(record, handovers=(Handover(1.75, 1.755),))
            if trial.number == 5:
                record = replace(record, rest_mv=None, findings=(NOISY,))
            samples = 5500 + trial.number
            monitor_pa = rng.normal(0, 100, samples) if trial.number == 2 else None
            writer.add_trial(record, sweep(samples), monitor_pa)
    return load_run(path)
