"""Drives the firmware: plain sweeps, chains that it switches by itself, and closed loops."""

import contextlib
import time
from dataclasses import replace

from bioiface.base.errors import InputError, RigError, SweepLostError
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.rig.adapter import Capture, Moment, Respond, Stimulus, Watch
from bioiface.rig.amplifiers.panel import Panel
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.hardware import DeviceAdapter, HardwareSettings
from bioiface.rig.limits import VmLimitError
from bioiface.rig.serial import messages
from bioiface.rig.serial.converters import Calibration, Converters
from bioiface.rig.serial.feeders import ChainFeeder, Feeder, LoopFeeder
from bioiface.rig.serial.link import READ_TIMEOUT_S, Link
from bioiface.rig.serial.messages import NO_CODES, Info, Reason, Type, Window
from bioiface.rig.serial.recording import CABLE_ADVICE, Recording

_WATCH_EVERY_S = 0.01
_LONGEST_SILENCE_S = 5.0
_REFLASH = "Flash the firmware that came with this bioiface (docs/serial.md)."
_BUSY_ADVICE = "Close other programs, and turn power saving off."
_CAUSES = {
    Reason.UNDERFLOW: f"the board ran out of current to play (underflow). {_BUSY_ADVICE}",
    Reason.OVERFLOW: f"the PC did not fetch Vm in time (overflow). {_BUSY_ADVICE}",
    Reason.WATCHDOG: f"the PC stalled, and the board's watchdog zeroed the output. {_BUSY_ADVICE}",
    Reason.DAMAGED_FRAME: f"a frame reached the board damaged, or not at all. {CABLE_ADVICE}",
}


class SerialAdapter(DeviceAdapter):
    def __init__(
        self,
        settings: HardwareSettings,
        port: str | None,
        calibration: Calibration,
        watchdog_ms: int,
    ) -> None:
        self._settings, self._port = settings, port
        self._calibration, self._watchdog_ms = calibration, watchdog_ms
        self._period_us = round(1e6 / settings.rate_hz)
        self.rate_hz = 1e6 / self._period_us
        self._opened = contextlib.ExitStack()

    def open(self, address: str | None = None, commander_at: str | None = None) -> None:
        port = address or self._port
        assert port is not None
        with contextlib.ExitStack() as stack:
            self._link = stack.enter_context(contextlib.closing(Link(port)))
            self._info = greet(self._link)
            self._converters = Converters(self._settings, self._calibration, self._info)
            self._check_board_suffices()
            self.panels = [Panel(self._settings.amplifier, commander_at)]
            stack.callback(self.panels[0].close)
            self._opened = stack.pop_all()

    def amplifier_states(self) -> list[AmplifierState]:
        (state,), filed = super().amplifier_states(), self._settings.amplifier.vm_output_mv_per_mv
        # The limits on Vm were given to the board as codes, at the rig file's gain.
        if state.problem is None and state.vm_output_mv_per_mv != filed:
            problem = (
                f"the amplifier gives {state.vm_output_mv_per_mv:g} mV/mV, and the rig file says "
                f"vm_output_mv_per_mv = {filed:g}. On a serial rig they must agree: change either."
            )
            state = replace(state, problem=problem)
        return [state]

    def zero(self) -> None:
        # It carries the whole setup, so it is right even for a board that has just restarted.
        setup = messages.ZERO.pack(
            self._period_us,
            self._calibration.dac_zero_code,
            *self._converters.dac_window,
            *self._converters.adc_window,
            self._watchdog_ms,
        )
        if self._link.ask(Type.ZERO, setup, Type.ZEROED) != messages.ZEROED.pack(True):
            raise RigError(f"the board on {self._link.port} refused its setup. {_REFLASH}")

    def close(self) -> None:
        self._opened.close()

    def play(self, stimulus: Stimulus, watch: Watch) -> Capture:
        return self._play((Branch(stimulus.current_pa),), NO_CODES, watch)

    def play_chain(
        self, chain: Chain, watch: Watch, block: int, lead: int, moment: Moment
    ) -> Capture:
        return self._play(chain.branches, self._converters.spike_window(chain.threshold_mv), watch)

    def stream(self, respond: Respond, block: int, lead: int, moment: Moment) -> Capture:
        feeder = LoopFeeder(self._link, self._converters, respond, block, lead)
        capture, reason = self._run(feeder, block, NO_CODES)
        if reason not in (Reason.UNDERFLOW, Reason.WATCHDOG):
            self._require_done(capture, reason)
            return capture
        return replace(
            capture,
            fault=f"the loop missed its deadline at {capture.sweep.duration_s:.3f} s, and the "
            "board zeroed the output. Raise lead_ms under [loop], or close other programs.",
        )

    def _play(self, branches: tuple[Branch, ...], spike: Window, watch: Watch) -> Capture:
        feeder = ChainFeeder(self._link, self._info, self._converters, branches, watch)
        capture, reason = self._run(feeder, round(_WATCH_EVERY_S * self.rate_hz), spike)
        self._require_done(capture, reason)
        return capture

    def _run(self, feeder: Feeder, block: int, spike: Window) -> tuple[Capture, Reason]:
        self.zero()
        feeder.load()
        self._link.send(Type.START, messages.START.pack(block, *spike))
        started_at = time.time()
        recording = Recording(self._converters)
        try:
            reason = self._follow(feeder, recording)
        except SweepLostError:
            self.zero()
            raise
        switches = tuple(recording.switches)
        if reason == Reason.DONE and not feeder.is_complete(len(recording), switches):
            raise RigError(f"the board played a sweep of the wrong length. {_REFLASH}")
        return Capture(recording.sweep(self.rate_hz), started_at, switches=switches), reason

    def _follow(self, feeder: Feeder, recording: Recording) -> Reason:
        silent_reads = 0
        while recording.reason is None:
            frames = self._link.receive()
            silent_reads = 0 if frames else silent_reads + 1
            if silent_reads * READ_TIMEOUT_S > _LONGEST_SILENCE_S:
                raise SweepLostError(
                    "the sweep was lost: the board fell silent, and may have restarted. Check its "
                    "power and its USB cable."
                )
            if not feeder.feed(recording.add(frames), recording.switches):
                self._link.send(Type.PING)
        return recording.reason

    def _require_done(self, capture: Capture, reason: Reason) -> None:
        if reason == Reason.DONE:
            return
        if reason in _CAUSES:
            raise SweepLostError(f"the sweep was lost: {_CAUSES[reason]}")
        if reason == Reason.VM_LIMIT and len(vm_mv := capture.sweep.vm_mv):
            self._settings.limits.check_vm(vm_mv)
            raise VmLimitError(
                f"Vm reached the end of the board's input range, at {vm_mv[-1]:.0f} mV, so the "
                "stimulus was stopped. Check the amplifier's mode and gain against the rig file; "
                "if they are right, lower the gain in both.",
                float(vm_mv[-1]),
            )
        raise RigError(f"the board stopped the sweep ({reason.name}). {_REFLASH}")

    def _check_board_suffices(self) -> None:
        info, settings = self._info, self._settings
        if self._period_us < info.min_period_us:
            raise InputError(
                f"rate_hz = {settings.rate_hz:g} is too fast for the board. Set it to "
                f"{1e6 // info.min_period_us:.0f} or less."
            )
        if settings.loop.samples(self.rate_hz)[1] > info.lane_samples:
            raise InputError(
                f"lead_ms = {settings.loop.lead_ms:g} is more than the board can queue. Set it to "
                f"{info.lane_samples * self._period_us // 1000} or less."
            )
        # Refused now, a current out of reach cannot end a run halfway.
        if settings.limits.max_current_pa > self._converters.reach_pa:
            raise InputError(
                f"the board's DAC reaches only +/-{self._converters.reach_pa // 1:.0f} pA with "
                "this calibration. Lower max_current_pa under [limits] to that or less."
            )


def greet(link: Link) -> Info:
    """Stops whatever the board is playing, and learns what it is."""
    reply = link.ask(Type.HELLO, b"", Type.INFO)
    version = int.from_bytes(reply[:2], "little")
    if version != messages.VERSION:
        raise RigError(
            f"the board on {link.port} speaks version {version} of the serial protocol, and this "
            f"bioiface speaks version {messages.VERSION}. {_REFLASH}"
        )
    if len(reply) == messages.INFO.size:
        info = Info(*messages.INFO.unpack(reply))
        if all(info) and max(info.dac_bits, info.adc_bits) <= 16:
            return info
    raise RigError(f"the board on {link.port} describes itself wrongly. {_REFLASH}")
