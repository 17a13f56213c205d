"""Run folders whose spikes a test dictates, written by the real writer."""

import itertools
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from bioiface.ephys.quality import Finding
from bioiface.ephys.sweep import Sweep
from bioiface.store.records import TrialRecord
from bioiface.store.writer import header_for, writing_run
from bioiface.tasks.loading import parse_protocol
from bioiface.tasks.plan import Plan

RATE_HZ = 200.0
LATENCY_S = 0.125
SMALL_MEMORY = {"task": "memory", "network": {"nodes": 64}, "memory": {"items": 4}}
_minutes = itertools.count()


def decoder(low_pa=0.0, high_pa=np.inf):
    """Silent under `low_pa`, right up to `high_pa`, and firing everywhere above."""

    def counts(trial):
        return [
            2 * (w.should_fire and trial.scale_pa >= low_pa) + (trial.scale_pa > high_pa)
            for w in trial.slot.windows
        ]

    return counts


def make_run(path, counts=None, *, cell="model", played=None, edit=None, entries=(), **protocol):
    """`counts(trial)` gives the spikes in each window, and `edit(record)` a trial's attempts."""
    counts = counts or decoder()
    values = {**(SMALL_MEMORY if "task" not in protocol else {}), "scales_pa": [8], **protocol}
    plan = Plan(parse_protocol(values, "test"))
    started_at = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=next(_minutes))
    header = header_for(plan, {"kind": "simulated", "name": path.name}, cell, RATE_HZ, started_at)
    rest_mv = -70 + started_at.timestamp() % 1e5 / 1e5
    flat = np.zeros(round(plan.timeline.duration_s * RATE_HZ))
    with writing_run(path, plan, header) as writer:
        for entry in entries:
            writer.note(entry)
        for trial in plan.trials[:played]:
            spikes_s = tuple(
                window.start_s + LATENCY_S + 0.05 * spike
                for window, count in zip(trial.slot.windows, counts(trial), strict=True)
                for spike in range(count)
            )
            record = TrialRecord(trial, 6.0 * trial.number, spikes_s, rest_mv, -90.0)
            for attempt in edit(record) if edit else [record]:
                writer.add_trial(attempt, Sweep(flat + rest_mv, RATE_HZ, flat))
    return path


def rejected(record, message="The seal broke."):
    return replace(record, findings=(Finding("noise", message, rejects=True),))
