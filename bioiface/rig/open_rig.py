"""The one way to the cell: every sample is checked here, and every way out ends at zero."""

import contextlib
import ctypes
import itertools
import logging
import re
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError, RigError
from bioiface.base.inputs import checked
from bioiface.base.process import STOP_SIGNALS
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.ephys.clamp import ClampSweep
from bioiface.rig.adapter import Adapter, Capture, Moment, Move, Stimulus, Watch
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.chain import Chain
from bioiface.rig.controller import Controller, Supervisor
from bioiface.rig.limits import I_ZERO_IS_SET, SWITCH_TO_I_ZERO
from bioiface.rig.settings import RigSettings, RigSource, load_rig

log = logging.getLogger(__name__)

_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x00000001
# A switch is late at this many times switch_ms, or the last that was warned of.
_LATE_FACTOR = 2


class ZeroingError(RigError):
    """The output could not be set to zero, so current may still flow."""


@contextlib.contextmanager
@checked
def open_rig(rig: RigSource) -> Iterator["Rig"]:
    """Lock and open a rig, to drive with no protocol. Its output is zero on entry and every exit.

    Parameters
    ----------
    rig : path, bundled name, dict or RigSettings

    Examples
    --------
    >>> with bioiface.open_rig("lif") as rig:
    ...     print(rig.rate_hz)
    10000.0
    """
    settings = load_rig(rig)
    with contextlib.ExitStack() as stack:
        # Every request to stop arrives as KeyboardInterrupt.
        stack.enter_context(_stops_handled_by(signal.default_int_handler))
        if settings.device is not None:
            stack.enter_context(_claim(settings.device))
            if sys.platform == "win32":
                # A PC that sleeps for want of a key press can zero nothing.
                keep_awake = ctypes.windll.kernel32.SetThreadExecutionState
                keep_awake(ctypes.c_uint32(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED))
                stack.callback(keep_awake, ctypes.c_uint32(_ES_CONTINUOUS))
        adapter = stack.enter_context(settings.connected())
        opened = Rig(settings, adapter)
        stack.callback(opened.zero)
        opened.zero()
        yield opened


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a request to stop back until the block is done."""
    requests: list[int] = []
    with _stops_handled_by(lambda number, frame: requests.append(number)):
        yield
    if requests:
        raise KeyboardInterrupt


@contextlib.contextmanager
def _stops_handled_by(handler: Callable[..., object]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as restore:
        for number in STOP_SIGNALS if is_main else ():
            previous = signal.getsignal(number)
            # nohup ignores SIGHUP on purpose.
            if previous is not signal.SIG_IGN or number.name != "SIGHUP":
                restore.callback(signal.signal, number, previous or signal.SIG_DFL)
                signal.signal(number, handler)
        yield


def _claim(device: str) -> contextlib.AbstractContextManager[object]:
    """Stop two runs from sharing a device. The system frees the lock when its process dies."""
    from filelock import FileLock, Timeout

    name = re.sub(r"\W+", "-", device.lower())
    lock = FileLock(Path(tempfile.gettempdir()) / f"bioiface-{name}.lock", mode=0o666)
    try:
        return lock.acquire(blocking=False)
    except (Timeout, PermissionError):
        raise RigError(
            f"{device} is in use by another bioiface run. Wait for that run, or stop it."
        ) from None


class Rig:
    """An open rig, as `open_rig` gives it. It checks each sample, and zeroes after any error.

    Attributes
    ----------
    settings : RigSettings
    electrodes : tuple of RigSettings
        Each electrode, as a rig of one.
    rate_hz : float
        What the device really runs at.

    Examples
    --------
    >>> with bioiface.open_rig("lif") as rig:
    ...     capture = rig.play(bioiface.Stimulus(np.repeat([-20.0, 0.0], 1000)))
    """

    def __init__(self, settings: RigSettings, adapter: Adapter) -> None:
        self.settings = settings
        self.electrodes = settings.per_electrode
        self.rate_hz = adapter.rate_hz
        self.block, self.lead = settings.loop.samples(adapter.rate_hz)
        self.switch_lead = settings.loop.switch_samples(adapter.rate_hz)
        self._adapter = adapter
        self._alarm: str | None = None
        self._latest_switch = _LATE_FACTOR * self.switch_lead

    def zero(self) -> None:
        with uninterrupted():
            try:
                self._adapter.zero()
            except Exception as error:
                self._alarm = self._alarm or self._raise_the_alarm()
                raise ZeroingError(f"{self._alarm} Cause: {error}") from error

    @contextlib.contextmanager
    def heeding(self, held_up: Callable[[], None]) -> Iterator[None]:
        """Within this, `held_up` is called while a sweep waits, and may raise to give it up."""
        before, self._adapter.while_held_up = self._adapter.while_held_up, held_up
        try:
            yield
        finally:
            self._adapter.while_held_up = before

    def amplifier_states(self) -> list[AmplifierState]:
        """How each electrode's amplifier is set now, in any mode. Empty if the rig has none."""
        return self._adapter.amplifier_states()

    def expect(self, coming: Iterator[Stimulus]) -> None:
        """Hint at the sweeps that may follow. Each is still checked when it is played."""
        self._adapter.expect(coming)

    def play(self, stimulus: Stimulus, watch: Watch | None = None) -> Capture:
        state = self._cleared_alone([stimulus.current_pa])
        with self._zero_on_error():
            capture = self._adapter.play(stimulus, _guarded(watch, self.settings))
        return _with(capture, state)

    def play_together(
        self, stimuli: Sequence[Stimulus | None], watches: Sequence[Watch | None] | None = None
    ) -> list[Capture | None]:
        """Play a sweep of one length at each electrode, on one clock, each within its own limits.

        An electrode with None stays at zero, and gives None. A RigError that is one electrode's
        names it in `electrode`.
        """
        count = len(self.electrodes)
        if len(stimuli) != count or len({len(s.current_pa) for s in stimuli if s}) != 1:
            raise InputError(f"give {count} currents of one length, one an electrode, or None.")
        watches = watches or [None] * count
        if count == 1 and stimuli[0] is not None:
            return [self.play(stimuli[0], watches[0])]
        states = self._cleared([[s.current_pa] if s else [] for s in stimuli])
        guarded = list(map(_guarded, watches, self.electrodes, itertools.count(1)))
        with self._zero_on_error():
            captures = self._adapter.play_together(stimuli, guarded)
        return [c and _with(c, state) for c, state in zip(captures, states, strict=True)]

    def play_voltage(self, command_mv: Floats) -> ClampSweep:
        """Play a test pulse in voltage clamp. With no telegraph, the caller vouches for that."""
        settings = self.settings
        settings.require_one_electrode("voltage clamp")
        if command_mv.ndim != 1 or not len(command_mv) or command_mv[-1] != 0:
            raise InputError("a voltage command must be one row of samples that ends at 0 mV.")
        settings.limits.check_voltage(command_mv)
        with self._zero_on_error():
            states = self.amplifier_states()
        amplifier = getattr(settings, "amplifier", None)
        if not states or amplifier is None:
            raise InputError("this rig has no amplifier, and so no voltage clamp.")
        if states[0].mode not in (None, "voltage-clamp"):
            raise CellCheckError("no voltage was played: the amplifier is not in voltage clamp.")
        mv_per_v, pa_per_v = amplifier.clamp_scalings(states[0])
        command_v = command_mv / mv_per_v
        try:
            _check(amplifier.command_pa(command_v), settings)
        except InputError as error:
            raise InputError(
                f"a switch to current clamp would make this pulse a current, and then {error} "
                "Or make pulse_mv under [cell_check] smaller."
            ) from None
        with self._zero_on_error():
            sent_v, output_v = self._adapter.play_volts(command_v)
        return ClampSweep(sent_v * mv_per_v, output_v * pa_per_v, self.rate_hz)

    def rehearse(self, move: Move) -> None:
        """On an emulated rig, do what a patcher's hands would."""
        self._adapter.rehearse(move)

    def play_chain(self, chain: Chain, moment: Moment, watch: Watch | None = None) -> Capture:
        state = self._cleared_alone([branch.current_pa for branch in chain.branches])
        with self._zero_on_error():
            guarded = _guarded(watch, self.settings)
            capture = self._adapter.play_chain(chain, guarded, self.block, self.switch_lead, moment)
        if moment.is_trial:
            self._warn_if_late(max((switch.samples for switch in capture.switches), default=0))
        return _with(capture, state)

    def control(
        self, controller: Controller, samples: int, moment: Moment, watch: Watch | None = None
    ) -> Capture:
        """Let a controller drive the cell for about `samples`, to the end of a block."""
        state = self._cleared_alone([np.zeros(1)])
        holdings_pa = [self.settings.holding_pa, *([state.holding_pa] if state else [])]
        guarded = _guarded(watch, self.settings)
        supervisor = Supervisor(
            controller, samples - self.lead, self.settings, holdings_pa, guarded
        )
        supervisor.start(self.rate_hz)
        try:
            capture = self._adapter.stream(supervisor, self.block, self.lead, moment)
        finally:
            self.zero()
        return _with(replace(capture, fault=supervisor.fault or capture.fault), state)

    def _cleared_alone(self, currents_pa: Sequence[Floats]) -> AmplifierState | None:
        self.settings.require_one_electrode("any call but `play_together`")
        return self._cleared([currents_pa])[0]

    def _cleared(self, currents_pa: Sequence[Sequence[Floats]]) -> Sequence[AmplifierState | None]:
        """Refuse what each electrode must not get, by its file and by its amplifier's state."""
        for own_pa, electrode in zip(currents_pa, self.electrodes, strict=True):
            for current_pa in own_pa:
                _check(current_pa, electrode)
        with self._zero_on_error():
            states = self.amplifier_states()
        for index, state in enumerate(states):
            if currents_pa[index]:
                with _blaming(index + 1):
                    _check_amplifier(state, currents_pa[index], self.electrodes[index])
        return states or [None] * len(self.electrodes)

    def _warn_if_late(self, samples: int) -> None:
        if samples > self._latest_switch:
            self._latest_switch = _LATE_FACTOR * samples
            log.warning(
                "A switch came %.0f ms after its spike, and switch_ms under [loop] is %g. Each "
                "real latency is stored. `bioiface rig test` shows what this rig can do.",
                samples * 1000 / self.rate_hz,
                self.settings.loop.switch_ms,
            )

    def _raise_the_alarm(self) -> str:
        alarm = (
            f"THE OUTPUT COULD NOT BE SET TO ZERO, AND CURRENT MAY STILL FLOW. {SWITCH_TO_I_ZERO}"
        )
        # Said at once: reaching the amplifier, or closing a lost device, can take seconds.
        log.critical(alarm)
        if self._adapter.set_i_zero():
            log.critical(I_ZERO_IS_SET)
            return f"THE OUTPUT COULD NOT BE SET TO ZERO. {I_ZERO_IS_SET}"
        return alarm

    @contextlib.contextmanager
    def _zero_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.zero()
            raise


def _check(current_pa: Floats, electrode: RigSettings) -> None:
    if current_pa.ndim != 1 or not len(current_pa) or current_pa[-1] != 0:
        raise InputError("a current must be one row of samples that ends at 0 pA.")
    electrode.limits.check_current(current_pa, electrode.holding_pa)


def _check_amplifier(
    state: AmplifierState, currents_pa: Sequence[Floats], electrode: RigSettings
) -> None:
    if state.problem:
        raise CellCheckError(f"the sweep was not played, because {state.problem}")
    if state.holding_pa == electrode.holding_pa:
        return
    try:
        for current_pa in currents_pa:
            electrode.limits.check_current(current_pa, state.holding_pa)
    except InputError as error:
        raise RigError(f"the amplifier's holding current is not the rig file's: {error}") from None


def _with(capture: Capture, state: AmplifierState | None) -> Capture:
    return capture if state is None else replace(capture, amplifier=state)


def _guarded(watch: Watch | None, electrode: RigSettings, number: int = 1) -> Watch:
    def guarded(vm_mv: Floats) -> None:
        with _blaming(number):
            electrode.limits.check_vm(vm_mv)
            if watch is not None:
                watch(vm_mv)

    return guarded


@contextlib.contextmanager
def _blaming(electrode: int) -> Iterator[None]:
    try:
        yield
    except RigError as error:
        error.electrode = electrode
        raise
