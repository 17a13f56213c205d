"""The adapter for NI boards."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bioiface.base.errors import InputError
from bioiface.rig.adapter import Capture, Moment, Respond, Stimulus, Watch
from bioiface.rig.amplifiers.axopatch import telegraphed
from bioiface.rig.chain import Chain, ChainFollower
from bioiface.rig.hardware import DeviceAdapter, HardwareSettings
from bioiface.rig.ni.board import Board
from bioiface.rig.ni.errors import LateError, explained
from bioiface.rig.ni.guard import Guard
from bioiface.rig.ni.loops import ChainPlayer, StreamPlayer
from bioiface.rig.ni.transfer import SYNC_PULSE_S, Converters, Transfer
from bioiface.rig.ni.wiring import Wiring

log = logging.getLogger(__name__)

MAX_SWEEP_SAMPLES = 30_000_000
_WATCH_EVERY_S = 0.02


class NiAdapter(DeviceAdapter):
    """After an error the tasks stay open until `zero`, which `Rig` calls at once."""

    def __init__(self, settings: HardwareSettings, wiring: Wiring) -> None:
        self._settings = settings
        self._wiring = wiring
        self._amplifier = settings.amplifier
        self._opened = contextlib.ExitStack()

    def open(self, address: str | None = None) -> None:
        with contextlib.ExitStack() as stack, explained(self._wiring.name):
            self._guard = Guard()
            stack.callback(self._guard.close)
            self._board = Board(self._wiring, address)
            stack.callback(self._board.close)
            self._board.zero()
            self._converters = Converters.of(self._board, self._settings.rate_hz)
            self.rate_hz = self._converters.rate_hz
            self._guard.start(self._wiring, address)
            self._opened = stack.pop_all()

    def zero(self) -> None:
        with explained(self._wiring.name), self._board.tasks():
            self._board.zero()
        self._guard.stand_down()

    def close(self) -> None:
        self._opened.close()

    def play(self, stimulus: Stimulus, watch: Watch) -> Capture:
        samples = len(stimulus.current_pa)
        if samples > MAX_SWEEP_SAMPLES:
            raise InputError(
                f"a sweep of {samples:,} samples is past the {MAX_SWEEP_SAMPLES:,} that an NI rig "
                "takes. Shorten it, or lower rate_hz."
            )
        # Some boards take only an even count, and the sync pulse must have time to end.
        padded = max(samples, self._samples(SYNC_PULSE_S) + 1)
        padded += padded % 2
        block = self._samples(_WATCH_EVERY_S)
        with explained(self._wiring.name):
            transfer = self._transfer(padded)
            transfer.write(np.pad(stimulus.current_pa, (0, padded - samples)))
            transfer.start()
            while transfer.received < samples:
                transfer.read(min(block, samples - transfer.received), watch)
            transfer.finish()
        self._board.release()
        self._guard.stand_down()
        return transfer.capture(samples)

    def stream(self, respond: Respond, block: int, lead: int, moment: Moment) -> Capture:
        with explained(self._wiring.name):
            transfer = self._transfer(None)
        player = StreamPlayer(
            transfer, rate_hz=self.rate_hz, block=block, lead=lead, tail=self._queue_samples()
        )
        check_vm = self._settings.limits.check_vm
        capture = self._close_loop(transfer, lambda: player.play(respond, check_vm))
        return replace(capture, fault=player.refusal or capture.fault)

    def play_chain(
        self, chain: Chain, watch: Watch, block: int, lead: int, moment: Moment
    ) -> Capture:
        for branch in chain.branches:
            self._converters.command_v(branch.current_pa, self._amplifier)
        with explained(self._wiring.name):
            transfer = self._transfer(None)
        follower = ChainFollower(chain, lead)
        player = ChainPlayer(
            transfer,
            follower,
            block=block,
            lead=lead,
            longest_read=self._samples(_WATCH_EVERY_S),
            queue=self._queue_samples(),
        )
        capture = self._close_loop(transfer, lambda: player.play(watch))
        played = len(capture.sweep.vm_mv)
        switches = tuple(switch for switch in follower.switches if switch.input_sample < played)
        return replace(capture, switches=switches)

    def _close_loop(self, transfer: Transfer, play: Callable[[], int]) -> Capture:
        """`play` returns the sweep's length. If it runs late, what was played is kept."""
        try:
            with explained(self._wiring.name):
                samples, fault = play(), None
        except LateError as error:
            with explained(self._wiring.name):
                self._board.zero()
                transfer.salvage()
            samples, fault = transfer.received, f"a deadline was missed: {error}"
        self.zero()
        return replace(transfer.capture(samples), fault=fault)

    def _queue_samples(self) -> int:
        return self._samples(self._wiring.queue_ms / 1000)

    def _transfer(self, samples: int | None) -> Transfer:
        wiring = self._wiring
        channels = wiring.mode_telegraph_channel, wiring.gain_telegraph_channel
        amplifier = telegraphed(self._amplifier, self._board.read_v, *channels)
        if amplifier != self._amplifier:
            log.warning(
                "The gain telegraph shows %g, not %g. Vm is scaled by the telegraph.",
                amplifier.vm_output_mv_per_mv,
                self._amplifier.vm_output_mv_per_mv,
            )
            self._amplifier = amplifier
        return Transfer(self._board, self._converters, amplifier, self._guard, samples)

    def _samples(self, duration_s: float) -> int:
        return int(duration_s * self.rate_hz + 1e-6)
