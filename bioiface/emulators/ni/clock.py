"""The emulated board's sample clock in real time."""

import time

TICK_S = 0.001
_LONGEST_TICK_S = 0.002


class SampleClock:
    """Counts the samples that are due, leaving out stalls of this process.

    A real board does not stall, so a long gap between ticks must not make the host late. It
    counts only as far as the sample that the host is waiting for.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self.restart()

    def restart(self) -> None:
        self.due = self.awaited = 0.0
        self._ticked_at = time.perf_counter()

    def tick(self) -> None:
        now = time.perf_counter()
        passed, self._ticked_at = (now - self._ticked_at) * self._rate_hz, now
        if passed > _LONGEST_TICK_S * self._rate_hz:
            passed = min(passed, max(TICK_S * self._rate_hz, self.awaited - self.due))
        self.due += passed

    def take(self) -> int:
        count = int(self.due)
        self.due -= count
        self.awaited -= count
        return count
