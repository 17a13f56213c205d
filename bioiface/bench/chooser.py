"""The chosen protocol, checked and computed while the pipette is still in the bath."""

from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

from bioiface.base.errors import BioifaceError, InputError
from bioiface.experiment.check import summarise
from bioiface.rig.settings import RigSettings
from bioiface.tasks.loading import load_protocol
from bioiface.tasks.plan import Plan

_PLANS_KEPT = 3


class Chooser:
    """`show` is given the check's text, and how far the targets are: "" once they are ready."""

    def __init__(self, rig: RigSettings, show: Callable[[str, str], None]) -> None:
        self._rig, self._show = rig, show
        self._worker = ThreadPoolExecutor(1)
        self._plans: list[Plan] = []
        self._choices = 0

    def choose(self, source: str, seed: int | None) -> None:
        self.source, self.seed = source, seed
        self._choices += 1
        self._show("", "Checking")
        self._future: Future[Plan] = self._worker.submit(self._prepare, source, seed, self._choices)

    @property
    def is_done(self) -> bool:
        return self._future.done()

    def plan(self) -> Plan:
        """What the check on show was made of. Raises why it cannot be played."""
        try:
            plan = self._future.result()
            if load_protocol(self.source, self.seed) != plan.protocol:
                raise InputError(f"{self.source}: has changed. Read its new check, and run again.")
        except BioifaceError:
            self.choose(self.source, self.seed)
            raise
        return plan

    def close(self) -> None:
        self._choices += 1
        self._worker.shutdown(cancel_futures=True)

    def _prepare(self, source: str, seed: int | None, choice: int) -> Plan:
        def show(check: str, progress: str) -> None:
            if choice != self._choices:
                raise CancelledError
            self._show(check, progress)

        try:
            show("", "Checking")
            protocol = load_protocol(source, seed)
            plan = next((p for p in self._plans if p.protocol == protocol), None) or Plan(protocol)
            self._plans = [plan, *(p for p in self._plans if p is not plan)][:_PLANS_KEPT]
            check = f"{summarise(plan, self._rig, source)} Seed {protocol.seed}."
            plan.design_all(lambda done, total: show(check, f"Targets: {done} of {total}"))
            if self._rig.real_time and protocol.feedback != "stream":
                plan.compute_ahead(self._rig.rate_hz)
        except BioifaceError as error:
            show(str(error), "Refused")
            raise
        show(check, "")
        return plan
