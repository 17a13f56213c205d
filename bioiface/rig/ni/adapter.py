"""The adapter for NI boards."""

import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from bioiface.base.errors import InputError, RigError, SweepLostError
from bioiface.rig.adapter import Capture, Moment, Respond, Stimulus, Watch
from bioiface.rig.amplifiers.axopatch import Axopatch
from bioiface.rig.amplifiers.panel import Panel
from bioiface.rig.chain import Chain, ChainFollower
from bioiface.rig.hardware import DeviceAdapter, HardwareSettings
from bioiface.rig.ni.board import Board
from bioiface.rig.ni.clocking import Converters
from bioiface.rig.ni.errors import BusyError, LateError, explained
from bioiface.rig.ni.guard import Guard
from bioiface.rig.ni.loops import ChainPlayer, OverwritingPlayer, StreamPlayer, overwrite_reach
from bioiface.rig.ni.transfer import SYNC_PULSE_S, Transfer
from bioiface.rig.ni.wiring import Wiring

log = logging.getLogger(__name__)

MAX_SWEEP_SAMPLES = 30_000_000
_WATCH_EVERY_S = 0.02
_RETRY_AFTER_S = 0.25
# The shortest FIFO that other rig software is known to run a board with.
_SHORT_FIFO = 100
_PROBE_QUEUE_S, _PROBE_STEP_S = 2.0, 0.002

_Result = TypeVar("_Result")


class NiAdapter(DeviceAdapter):
    """After an error the tasks stay open until `zero`, which `Rig` calls at once."""

    def __init__(self, settings: HardwareSettings, wirings: Sequence[Wiring]) -> None:
        """`wirings` has one for each electrode. They differ only in their channels."""
        self._settings = settings
        self._wiring, *self._others = wirings
        self._opened = contextlib.ExitStack()
        self._is_at_zero = False

    def open(self, address: str | None = None, commander_at: str | None = None) -> None:
        wiring, amplifiers = self._wiring, [e.amplifier for e in self._settings.per_electrode]
        with contextlib.ExitStack() as stack, explained(wiring.name):
            self._guard = Guard()
            stack.callback(self._guard.close)
            self._board = Board(wiring, address, self._others)
            stack.callback(self._board.close)
            self._when_free(self._board.zero)
            self._is_at_zero = True
            asked_hz = self._settings.rate_hz
            self._converters = self._when_free(lambda: Converters.of(self._board, asked_hz))
            self.rate_hz = self._converters.rate_hz
            self.panels = []
            for own, amplifier in zip(self._board.electrodes, amplifiers, strict=True):
                telegraphs = own.mode_telegraph_channel, own.gain_telegraph_channel
                panel = Panel(amplifier, commander_at, Axopatch(self._read_v, *telegraphs))
                self.panels.append(stack.enter_context(contextlib.closing(panel)))
            self._guard.start(self._board.electrodes, address, amplifiers, commander_at)
            self._opened = stack.pop_all()

    def zero(self) -> None:
        try:
            with explained(self._wiring.name), self._board.tasks():
                self._board.zero()
        except BusyError:
            # Another program took the board while we had it at zero, so no current of ours flows.
            if not self._is_at_zero:
                raise
        self._stand_down()

    def close(self) -> None:
        self._opened.close()

    def play(self, stimulus: Stimulus, watch: Watch) -> Capture:
        return self._play({0: stimulus}, [watch])[0]

    def play_together(
        self, stimuli: Sequence[Stimulus | None], watches: Sequence[Watch]
    ) -> list[Capture | None]:
        captures = self._play({index: s for index, s in enumerate(stimuli) if s}, watches)
        return list(map(captures.get, range(len(stimuli))))

    def _play(self, stimuli: dict[int, Stimulus], watches: Sequence[Watch]) -> dict[int, Capture]:
        """By electrode, counted from 0. One with no stimulus stays at zero."""
        stimulus = next(iter(stimuli.values()))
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
        currents_pa = np.zeros((len(self.panels), padded))
        for index, own in stimuli.items():
            currents_pa[index, :samples] = own.current_pa
        watched = {index: watches[index] for index in stimuli}
        transfer = self._transfer(padded, stimulus.moment)
        with explained(self._wiring.name):
            transfer.write(*currents_pa)
            transfer.start()
            while transfer.received < samples:
                transfer.read_each(min(block, samples - transfer.received), watched)
            transfer.finish()
        self._board.release()
        self._stand_down()
        return {index: transfer.capture(samples, index) for index in stimuli}

    def stream(self, respond: Respond, block: int, lead: int, moment: Moment) -> Capture:
        transfer, tail = self._transfer(None, moment), self._samples(self._wiring.queue_ms / 1000)
        player = StreamPlayer(transfer, rate_hz=self.rate_hz, block=block, lead=lead, tail=tail)
        check_vm = self._settings.limits.check_vm
        capture = self._close_loop(transfer, lambda: player.play(respond, check_vm))
        return replace(capture, fault=player.refusal or capture.fault)

    def play_chain(
        self, chain: Chain, watch: Watch, block: int, lead: int, moment: Moment
    ) -> Capture:
        for branch in chain.branches:
            self._converters.command_v(branch.current_pa, self._settings.amplifier)
        follower, reach = ChainFollower(chain, lead), self._overwrite_reach
        transfer = self._transfer(None, moment, None if reach is None else _SHORT_FIFO)
        queue = max(self._samples(self._wiring.queue_ms / 1000), 2 * lead)
        lengths = {"block": block, "longest_read": self._samples(_WATCH_EVERY_S), "queue": queue}

        def play() -> int:
            if reach is None:
                short = max(self._samples(self._wiring.short_queue_ms / 1000), lead, 2 * block)
                return ChainPlayer(transfer, follower, **lengths, short_queue=short).play(watch)
            ahead = max(lead - block, reach)
            return OverwritingPlayer(transfer, follower, **lengths, ahead=ahead).play(watch)

        capture = self._close_loop(transfer, play)
        played = len(capture.sweep.vm_mv)
        switches = tuple(switch for switch in follower.switches if switch.input_sample < played)
        return replace(capture, switches=switches)

    @cached_property
    def _overwrite_reach(self) -> int | None:
        """How near the queue can be overwritten, or None if a short queue would switch sooner."""
        farthest = self._samples(self._wiring.short_queue_ms / 1000)
        distances = range(_SHORT_FIFO, farthest, self._samples(_PROBE_STEP_S))
        try:
            transfer = self._transfer(None, None, _SHORT_FIFO)
            with explained(self._wiring.name):
                reach = overwrite_reach(transfer, self._samples(_PROBE_QUEUE_S), distances)
        except BusyError:
            raise
        except RigError:
            # Whatever the objection, appending asks less of the board. A dead one fails that too.
            reach = None
        self.zero()
        return reach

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

    def _transfer(
        self, samples: int | None, moment: Moment | None, fifo: int | None = None
    ) -> Transfer:
        amplifiers = [panel.amplifier for panel in self.panels]
        parts = self._board, self._converters, amplifiers, self._guard
        tries = itertools.count()

        def reserved() -> Transfer:
            if next(tries):
                # The program that held the board may have left the amplifier in voltage clamp.
                self._require_same_amplifiers(board_is_free=True)
            return Transfer(*parts, samples, moment, fifo, awaiting_ttl)

        def awaiting_ttl() -> None:
            self.while_held_up()
            self._require_same_amplifiers()

        transfer = self._when_free(reserved)
        self._is_at_zero = False
        return transfer

    def _require_same_amplifiers(self, board_is_free: bool = False) -> None:
        """A sweep was cleared for the amplifiers as they were set before its wait."""
        if any(panel.has_changed(board_is_free) for panel in self.panels):
            raise SweepLostError("the amplifier's settings changed while the sweep waited.")

    def _stand_down(self) -> None:
        self._is_at_zero = True
        self._guard.stand_down()

    def _read_v(self, channel: str) -> float:
        return self._when_free(lambda: self._board.read_v(channel))

    def _when_free(self, action: Callable[[], _Result]) -> _Result:
        """Wait for a board that another program holds, since a cell is on the pipette."""
        name, patience_s = self._wiring.name, self._wiring.busy_wait_s
        deadline, has_said = time.perf_counter() + patience_s, False
        while True:
            try:
                with explained(name):
                    return action()
            except BusyError as error:
                self._board.release()
                if time.perf_counter() >= deadline:
                    raise
                if not has_said:
                    log.warning("Waiting for up to %g s, because %s", patience_s, error)
                has_said = True
            self.while_held_up()
            time.sleep(_RETRY_AFTER_S)

    def _samples(self, duration_s: float) -> int:
        return int(duration_s * self.rate_hz + 1e-6)
