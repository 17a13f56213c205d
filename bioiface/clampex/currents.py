"""A plan's currents, in memory that does not grow with the plan."""

from collections.abc import Callable
from functools import lru_cache

from bioiface.base.arrays import Floats
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

Currents = Callable[[Trial], Floats]


def currents_of(plan: Plan, rate_hz: float) -> Currents:
    """A plan keeps the waveforms of every repeat, but a file needs only one or two."""
    plan.design_all()

    @lru_cache(maxsize=2)
    def plan_for(repeat: int) -> Plan:
        return Plan(plan.protocol, plan.designs)

    def current_pa(trial: Trial) -> Floats:
        return plan_for(1 if plan.protocol.frozen else trial.repeat).current_pa(trial, rate_hz)

    return current_pa
