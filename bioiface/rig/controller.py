"""A user's own closed loop, held to the rig's limits."""

import time
import typing
from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import as_array
from bioiface.rig.adapter import Watch
from bioiface.rig.settings import RigSettings

# A simulation waits for its controller, so only a stall that no PC would explain counts as late.
SIMULATED_DEADLINE_S = 0.1
# A controller's sys.exit() would otherwise end the run without a word, and lose the trial.
_FAULTS = (Exception, SystemExit)


class Controller(typing.Protocol):
    """Turns Vm into current, block by block. Any object with its two methods will do.

    Examples
    --------
    >>> class Shunt:
    ...     def start(self, rate_hz): ...
    ...
    ...     def respond(self, vm_mv):
    ...         return -5.0 * (vm_mv + 70)  # 5 nS, reversing at -70 mV
    """

    def start(self, rate_hz: float) -> None:
        """Called before each trial: forget the last one."""

    def respond(self, vm_mv: Floats) -> Floats:
        """The current in pA, one sample for each sample of Vm. It plays `lead_ms` later."""


class Supervisor:
    """Asks a controller for `samples` of current. Its first fault ends the stream.

    A reply must be within the limit with each of `holdings_pa`: the file's and the amplifier's.
    """

    def __init__(
        self,
        controller: Controller,
        samples: int,
        settings: RigSettings,
        holdings_pa: Sequence[float],
        watch: Watch,
    ) -> None:
        self.fault: str | None = None
        self._controller = controller
        self._samples_left = samples
        self._limits, self._holdings_pa = settings.limits, set(holdings_pa)
        self._watch = watch
        self._deadline_s = (settings.loop.lead_ms - settings.loop.block_ms) / 1000
        if settings.waits_for_host:
            self._deadline_s = max(self._deadline_s, SIMULATED_DEADLINE_S)

    def start(self, rate_hz: float) -> None:
        try:
            self._controller.start(rate_hz)
        except _FAULTS as error:
            self.fault = _raised(error)

    def __call__(self, vm_mv: Floats) -> Floats | None:
        self._watch(vm_mv)
        if self.fault or self._samples_left <= 0:
            return None
        self._samples_left -= len(vm_mv)
        try:
            return self._ask(vm_mv)
        except InputError as error:
            self.fault = f"the controller's reply was refused: {error}"
        except _FAULTS as error:
            self.fault = _raised(error)
        return None

    def _ask(self, vm_mv: Floats) -> Floats:
        asked_at = time.perf_counter()
        reply_pa = ask(self._controller, vm_mv)
        took_s = time.perf_counter() - asked_at
        if reply_pa.shape != vm_mv.shape:
            raise InputError(f"it has shape {reply_pa.shape}. Return {len(vm_mv)} samples.")
        for holding_pa in self._holdings_pa:
            self._limits.check_current(reply_pa, holding_pa)
        if took_s > self._deadline_s:
            raise InputError(
                f"it came late, after {took_s * 1000:.1f} ms of the {self._deadline_s * 1000:g} ms "
                "allowed. Make the controller faster, or raise lead_ms under [loop]."
            )
        return reply_pa


def ask(controller: Controller, vm_mv: Floats) -> Floats:
    """The controller sees a copy of Vm at the precision that is stored, so a replay agrees."""
    reply = controller.respond(vm_mv.astype(np.float32).astype(float))
    reply_pa = as_array(reply, "current_pa", "fc")
    if reply_pa.dtype.kind == "c":
        raise InputError("it is complex. Return its real part, or another real current.")
    return reply_pa.astype(float)


def _raised(error: BaseException) -> str:
    return f"the controller raised {type(error).__name__}: {error}"
