"""A closed loop through the host: a block of Vm in, a block of current out."""

import time

import numpy as np

from bioiface.base.errors import InputError
from bioiface.rig.adapter import Respond, Watch
from bioiface.rig.ni.transfer import Transfer

# A read's own cost is hidden by its wait, so a round is costed from its write, with some to spare.
_WRITES_PER_ROUND = 2.5
_LONGEST_ROUND_S = 0.01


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
