"""Closed loops through the host: a stream of replies, and two ways to play a chain."""

import time

import numpy as np

from bioiface.base.errors import InputError
from bioiface.rig.adapter import Respond, Watch
from bioiface.rig.chain import ChainFollower, Switch
from bioiface.rig.ni.transfer import Transfer

# Asking for the backlog costs as much as a read.
_READS_PER_CHECK = 8
# A read's own cost is hidden by its wait, so a round is costed from its write, with some to spare.
_WRITES_PER_ROUND = 2.5
_LONGEST_ROUND_S = 0.01
_READS_PER_SHORT_QUEUE = 10


class StreamPlayer:
    """All lengths are in samples. If calls are too slow for one block each, they move several."""

    def __init__(
        self, transfer: Transfer, *, rate_hz: float, block: int, lead: int, tail: int
    ) -> None:
        self.refusal: str | None = None
        self._transfer = transfer
        self._rate_hz = rate_hz
        self._block = block
        self._lead = lead
        self._tail = tail

    def play(self, respond: Respond, watch_end: Watch) -> int:
        """Returns the length of the sweep. `watch_end` sees Vm while the last replies play."""
        transfer = self._transfer
        transfer.write(np.zeros(self._lead))
        transfer.start()
        self._follow(respond)
        end = transfer.written
        # Zeros follow the last reply, so that the end is not an underflow. A short write is quick.
        transfer.write(np.zeros(2 * self._lead))
        transfer.write(np.zeros(self._tail))
        while transfer.received < end:
            transfer.read(min(self._block, end - transfer.received), watch_end)
        transfer.finish()
        return end

    def _follow(self, respond: Respond) -> None:
        block, block_s = self._block, self._block / self._rate_hz
        # Half of the lead may go on waiting for a round's samples, and half on answering them.
        most_blocks = max(1, min(self._lead // 2 // block, int(_LONGEST_ROUND_S / block_s)))
        blocks, written_at = 1, time.perf_counter()
        while True:
            vm_mv = self._transfer.read(blocks * block)
            replies_pa = []
            for first in range(0, len(vm_mv), block):
                if (reply_pa := respond(vm_mv[first : first + block])) is None:
                    break
                replies_pa.append(reply_pa)
            answered_at = time.perf_counter()
            try:
                if replies_pa:
                    self._transfer.write(np.concatenate(replies_pa))
            except InputError as error:
                self.refusal = f"the reply was refused: {error}"
                return
            if len(replies_pa) < blocks:
                return
            last_written_at, written_at = written_at, time.perf_counter()
            overrun_s = max(0.0, written_at - last_written_at - blocks * block_s)
            round_s = _WRITES_PER_ROUND * (written_at - answered_at)
            blocks = min(int((round_s + overrun_s) / block_s) + 1, most_blocks)


def overwrite_reach(transfer: Transfer, queue: int, distances: range) -> int | None:
    """Play zeros, and find the least of these distances ahead at which they can be overwritten."""
    transfer.write(np.zeros(queue))
    transfer.start()
    for distance in distances:
        position = transfer.generated + distance
        if position < queue and transfer.rewrite(position, np.zeros(queue - position)):
            return distance
    return None


class ChainPlayer:
    """Plays a chain by appending alone. All lengths are in samples.

    While a spike would count, only `short_queue` is queued, and the next branch follows that.
    """

    def __init__(
        self,
        transfer: Transfer,
        follower: ChainFollower,
        *,
        block: int,
        longest_read: int,
        queue: int,
        short_queue: int,
    ) -> None:
        self._transfer = transfer
        self._follower = follower
        self._block = block
        self._longest_read = max(block, min(longest_read, queue // 4) // block * block)
        self._queue, self._short_queue = queue, short_queue
        self._least_write = max(1, short_queue // _READS_PER_SHORT_QUEUE // block) * block

    def play(self, watch: Watch) -> int:
        """Returns the length of the sweep."""
        transfer, follower = self._transfer, self._follower
        self._fill_queue()
        transfer.start()
        while transfer.received < follower.end:
            spike = follower.spike_in(transfer.read(self._next_read(), watch))
            if spike is not None:
                follower.switches.append(Switch(spike, self._switch()))
            self._fill_queue()
        transfer.finish()
        return follower.end

    def _next_read(self) -> int:
        position = self._transfer.received - self._follower.start
        armed = self._follower.branch.armed
        if position < armed.start:
            wanted = armed.start - position
        elif position < armed.stop:
            wanted = self._armed_read()
        else:
            wanted = self._follower.end - self._transfer.received
        return max(self._block, min(wanted, self._longest_read) // self._block * self._block)

    def _fill_queue(self) -> None:
        transfer = self._transfer
        missing = self._queue_end() - transfer.written
        if missing >= self._least_write:
            position = transfer.written - self._follower.start
            transfer.write(self._follower.branch_pa(position, missing))

    def _armed_read(self) -> int:
        return self._least_write

    def _queue_end(self) -> int:
        received, start = self._transfer.received, self._follower.start
        armed = self._follower.branch.armed
        if not armed or received >= start + armed.stop:
            return received + self._queue
        return min(received + self._queue, max(received, start + armed.start) + self._short_queue)

    def _switch(self) -> int:
        """Returns the sample at which the next branch starts."""
        return self._transfer.written


class OverwritingPlayer(ChainPlayer):
    """Keeps a deep queue that a spike overwrites, so that a late PC only delays the switch."""

    def __init__(
        self,
        transfer: Transfer,
        follower: ChainFollower,
        *,
        block: int,
        longest_read: int,
        queue: int,
        ahead: int,
    ) -> None:
        lengths = {"block": block, "longest_read": longest_read, "queue": queue}
        super().__init__(transfer, follower, **lengths, short_queue=queue)
        self._ahead = ahead
        self._least_write = self._longest_read
        self._reads_until_check = 0

    def _armed_read(self) -> int:
        """One block, unless there is a backlog to clear."""
        if self._reads_until_check:
            self._reads_until_check -= 1
            return 0
        unread = self._transfer.unread
        self._reads_until_check = 0 if unread >= 2 * self._block else _READS_PER_CHECK
        return unread

    def _switch(self) -> int:
        transfer = self._transfer
        position, spare = transfer.received + self._ahead, self._block
        while position < transfer.written:
            # One write replaces all that is queued, so no sample of the old branch can follow.
            samples = max(transfer.written - position, self._longest_read)
            if transfer.rewrite(position, self._follower.branch_pa(0, samples, ahead=1)):
                return position
            position, spare = transfer.generated + self._ahead + spare, 2 * spare
        return transfer.written
