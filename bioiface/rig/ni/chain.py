"""Plays a chain from a deep queue, which a spike rewrites, so a late PC only delays the switch."""

from bioiface.rig.adapter import Watch
from bioiface.rig.chain import ChainFollower, Switch
from bioiface.rig.ni.transfer import Transfer

# Asking for the backlog costs as much as a read.
_READS_PER_CHECK = 8


class ChainPlayer:
    """All lengths are in samples. On time, a switch lands where `ChainFollower` would put it."""

    def __init__(
        self,
        transfer: Transfer,
        follower: ChainFollower,
        *,
        block: int,
        lead: int,
        longest_read: int,
        queue: int,
    ) -> None:
        self._transfer = transfer
        self._follower = follower
        self._block = block
        self._slack = lead - block
        self._longest_read = max(block, min(longest_read, queue // 4) // block * block)
        self._queue = max(queue, 2 * lead)
        self._reads_until_check = 0

    def play(self, watch: Watch) -> int:
        """Returns the length of the sweep."""
        transfer, follower = self._transfer, self._follower
        transfer.keep_fifo_short()
        self._fill_queue()
        transfer.start()
        while transfer.received < follower.end:
            spike = follower.spike_in(transfer.read(self._next_read(), watch))
            if spike is not None:
                self._switch(spike)
            self._fill_queue()
        transfer.finish()
        return follower.end

    def _next_read(self) -> int:
        """Short reads while a spike would count, unless there is a backlog to clear."""
        position = self._transfer.received - self._follower.start
        armed = self._follower.branch.armed
        if position < armed.start:
            wanted = armed.start - position
        elif position < armed.stop:
            wanted = self._backlog()
        else:
            wanted = self._follower.end - self._transfer.received
        return max(self._block, min(wanted, self._longest_read) // self._block * self._block)

    def _backlog(self) -> int:
        if self._reads_until_check:
            self._reads_until_check -= 1
            return 0
        unread = self._transfer.unread
        self._reads_until_check = 0 if unread >= 2 * self._block else _READS_PER_CHECK
        return unread

    def _fill_queue(self) -> None:
        transfer = self._transfer
        missing = transfer.received + self._queue - transfer.written
        if missing >= self._longest_read:
            position = transfer.written - self._follower.start
            transfer.write(self._follower.branch_pa(position, missing))

    def _switch(self, spike: int) -> None:
        transfer = self._transfer
        soonest, margin = transfer.received + self._slack, max(1, self._slack)
        while True:
            position = min(soonest, transfer.written)
            # One write replaces all that is queued, so no sample of the old branch can follow.
            samples = max(transfer.written - position, self._longest_read)
            current_pa = self._follower.branch_pa(0, samples, ahead=1)
            if position == transfer.written:
                transfer.write(current_pa)
                break
            if transfer.rewrite(position, current_pa):
                break
            soonest, margin = transfer.generated + margin, 2 * margin
        self._follower.switches.append(Switch(spike, position))
