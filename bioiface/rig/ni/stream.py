"""A closed loop through the host: a block of Vm in, a block of current out."""

import time

import numpy as np

from bioiface.base.errors import InputError
from bioiface.rig.adapter import Respond
from bioiface.rig.ni.transfer import Transfer

# The backlog is judged by the PC's clock, not the board's, so an old estimate must fade.
_BACKLOG_KEPT = 0.8


class StreamPlayer:
    """All lengths are in samples. When behind, it catches up by moving several blocks a call."""

    def __init__(
        self, transfer: Transfer, *, rate_hz: float, block: int, lead: int, tail: int
    ) -> None:
        self.refusal: str | None = None
        self._transfer = transfer
        self._rate_hz = rate_hz
        self._block = block
        self._lead = lead
        self._tail = tail

    def play(self, respond: Respond) -> int:
        """Returns the length of the sweep."""
        transfer = self._transfer
        transfer.write(np.zeros(self._lead))
        transfer.start()
        self._follow(respond)
        end = transfer.written
        # Zeros follow the last reply, so that the end is not an underflow.
        transfer.write(np.zeros(self._tail))
        while transfer.received < end:
            transfer.read(min(self._block, end - transfer.received))
        transfer.finish()
        return end

    def _follow(self, respond: Respond) -> None:
        block, most_blocks = self._block, max(1, self._lead // 2 // self._block)
        backlog, read_at = 0.0, time.perf_counter()
        while True:
            waiting = backlog + (time.perf_counter() - read_at) * self._rate_hz
            blocks = min(max(1, round(waiting / block)), most_blocks)
            vm_mv = self._transfer.read(blocks * block)
            last_read_at, read_at = read_at, time.perf_counter()
            backlog += (read_at - last_read_at) * self._rate_hz - len(vm_mv)
            backlog = max(0.0, backlog * _BACKLOG_KEPT)
            replies_pa = []
            for first in range(0, len(vm_mv), block):
                if (reply_pa := respond(vm_mv[first : first + block])) is None:
                    break
                replies_pa.append(reply_pa)
            try:
                if replies_pa:
                    self._transfer.write(np.concatenate(replies_pa))
            except InputError as error:
                self.refusal = f"the reply was refused: {error}"
                return
            if len(replies_pa) < blocks:
                return
