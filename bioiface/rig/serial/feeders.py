"""Keep the board's queues filled while a sweep runs.

`load` queues what the sweep starts with. `feed` takes the newest Vm, which may be none, and returns
whether anything was sent.
"""

from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.rig.adapter import Respond, Watch
from bioiface.rig.chain import Branch, Switch
from bioiface.rig.serial import messages
from bioiface.rig.serial.converters import Converters
from bioiface.rig.serial.link import Link
from bioiface.rig.serial.messages import Info, Type

# Later branches load in pieces, so that Vm is never left unwatched for long.
_CODES_AHEAD_PER_TURN = 4096


class ChainFeeder:
    """Branches that are known beforehand. A plain sweep is a chain of one."""

    def __init__(
        self,
        link: Link,
        info: Info,
        converters: Converters,
        branches: Sequence[Branch],
        watch: Watch,
    ) -> None:
        if any(branch.armed.step != 1 for branch in branches):
            raise InputError("a branch must be armed for one unbroken range of samples.")
        self._link, self._info, self._watch = link, info, watch
        self._codes = [converters.codes(branch.current_pa) for branch in branches]
        self._armed = [branch.armed for branch in branches[:-1]] + [range(0)]
        self._queued: list[int] = []
        self._samples_seen = 0

    def load(self) -> None:
        for index in range(min(self._info.lanes, len(self._codes))):
            self._fill(index, self._info.lane_samples)

    def feed(self, vm_mv: Floats, switches: Sequence[Switch]) -> bool:
        if len(vm_mv):
            self._watch(vm_mv)
        self._samples_seen += len(vm_mv)
        playing, depth = len(switches), self._info.lane_samples
        if playing >= len(self._codes):
            return False
        played = max(0, self._samples_seen - _branch_start(switches))
        sent = self._fill(playing, played + depth)
        allowance = _CODES_AHEAD_PER_TURN
        for index in range(playing + 1, min(playing + self._info.lanes, len(self._codes))):
            queued = self._queued[index] if index < len(self._queued) else 0
            allowance -= self._fill(index, min(queued + allowance, depth))
        return sent > 0 or allowance < _CODES_AHEAD_PER_TURN

    def is_complete(self, samples: int, switches: Sequence[Switch]) -> bool:
        if len(switches) >= len(self._codes):
            return False
        return samples == _branch_start(switches) + len(self._codes[len(switches)])

    def _fill(self, index: int, until: int) -> int:
        """Queue a branch up to a sample, and return how many codes that took."""
        codes = self._codes[index]
        while len(self._queued) <= index:
            opening = len(self._queued)
            _open_branch(self._link, opening, self._armed[opening], len(self._codes[opening]))
            self._queued.append(0)
        start, stop = self._queued[index], min(until, len(codes))
        if stop <= start:
            return 0
        _queue(self._link, index, codes[start:stop], last=stop == len(codes))
        self._queued[index] = stop
        return stop - start


class LoopFeeder:
    """Answers each block of Vm with the block of current that plays `lead` samples later."""

    def __init__(
        self, link: Link, converters: Converters, respond: Respond, block: int, lead: int
    ) -> None:
        self._link, self._converters, self._respond = link, converters, respond
        self._block = block
        self._queued = lead
        self._unanswered_mv: Floats = np.empty(0)
        self._finished = False

    def load(self) -> None:
        _open_branch(self._link, 0, range(0), 0)
        _queue(self._link, 0, self._converters.codes(np.zeros(self._queued)), last=False)

    def feed(self, vm_mv: Floats, switches: Sequence[Switch]) -> bool:
        if len(self._unanswered_mv):
            vm_mv = np.concatenate([self._unanswered_mv, vm_mv])
        sent = False
        while len(vm_mv) >= self._block and not self._finished:
            reply_pa = self._respond(vm_mv[: self._block])
            vm_mv = vm_mv[self._block :]
            self._finished = reply_pa is None
            codes = self._converters.codes(np.empty(0) if reply_pa is None else reply_pa)
            _queue(self._link, 0, codes, last=self._finished)
            self._queued += len(codes)
            sent = True
        self._unanswered_mv = vm_mv
        return sent

    def is_complete(self, samples: int, switches: Sequence[Switch]) -> bool:
        return self._finished and samples == self._queued and not switches


Feeder = ChainFeeder | LoopFeeder


def _branch_start(switches: Sequence[Switch]) -> int:
    return switches[-1].input_sample if switches else 0


def _open_branch(link: Link, index: int, armed: range, samples: int) -> None:
    edges = (min(max(edge, 0), samples) for edge in (armed.start, armed.stop))
    link.send(Type.BRANCH, messages.BRANCH.pack(index, *edges))


def _queue(link: Link, index: int, codes: Ints, last: bool) -> None:
    most = messages.CODES_PER_FRAME
    while len(codes) > most:
        link.send(Type.DATA, messages.DATA.pack(index, False) + codes[:most].tobytes())
        codes = codes[most:]
    link.send(Type.DATA, messages.DATA.pack(index, last) + codes.tobytes())
