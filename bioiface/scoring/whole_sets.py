"""A run's trials by set, and which of those sets count. Scores and exports share this."""

from collections import defaultdict

from bioiface.store.records import TrialRecord
from bioiface.store.run import Run


def started_sets(run: Run) -> dict[int, list[TrialRecord]]:
    """The last attempt at each trial, by the number of its set."""
    started = defaultdict(list)
    for record in run.trials:
        started[record.trial.set].append(record)
    return dict(started)


def flaw(records: list[TrialRecord]) -> str:
    """Why a set cannot be scored, or '' if it can."""
    if any(record.rejected for record in records):
        return "a trial was rejected"
    if len(records) < records[0].trial.set_size:
        return "a trial is missing"
    if len({record.trial.scale_pa for record in records}) > 1:
        return "its trials were played at different scales"
    return ""
