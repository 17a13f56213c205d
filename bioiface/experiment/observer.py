"""How a run tells a display what is going on. A display must return at once."""

from collections.abc import Callable
from dataclasses import dataclass, field

from bioiface.base.arrays import Floats
from bioiface.ephys.sweep import Sweep
from bioiface.rig.chain import Chain
from bioiface.scoring.sets import flaw, is_right
from bioiface.store.records import Decision, Entry, ProbeRecord, TrialRecord
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial


@dataclass
class Status:
    """A run so far."""

    planned_trials: int
    health: dict[str, float] = field(default_factory=dict)
    last_decision: Decision | None = None
    _begun: dict[int, dict[int, TrialRecord]] = field(default_factory=dict)  # by set and trial
    _sets_right: dict[int, bool] = field(default_factory=dict)
    trials_done: int = 0

    def add(self, entry: Entry) -> None:
        if isinstance(entry, TrialRecord):
            self._add_trial(entry)
        elif isinstance(entry, ProbeRecord) and entry.purpose == "health":
            self.health = entry.measures
        elif isinstance(entry, Decision):
            self.last_decision = entry

    @property
    def sets_scored(self) -> int:
        return len(self._sets_right)

    @property
    def sets_right(self) -> int:
        return sum(self._sets_right.values())

    def _add_trial(self, record: TrialRecord) -> None:
        trial = record.trial
        begun = self._begun.setdefault(trial.set, {})
        self.trials_done += trial.number not in begun
        begun[trial.number] = record
        self._sets_right.pop(trial.set, None)
        records = list(begun.values())
        if not (flaw(records) or trial.control) and (right := is_right(*records)) is not None:
            self._sets_right[trial.set] = right


class Observer:
    """Does nothing. A display overrides what it shows, and raises KeyboardInterrupt to stop."""

    def preparing(self, done: int, total: int) -> None:
        """Targets are being computed. The rig is not open yet."""

    def started(self, plan: Plan, rate_hz: float, status: Status) -> None:
        """`status` is kept up to date from here on."""

    def sweep_begins(self, trial: Trial | None, chain: Chain | None) -> None:
        """Only on a rig that runs in real time. A probe has no trial, and a controller no chain."""

    def vm_arrived(self, vm_mv: Floats) -> None:
        """A block of the sweep under way."""

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        """An entry is safely on disk."""

    def waiting(self) -> None:
        """Called at least every 50 ms between sweeps."""


Confirm = Callable[[str], bool]
