"""One amplifier's front panel, as far as bioiface can read it."""

import logging
from collections.abc import Iterable

from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.rig.amplifiers import multiclamp
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.amplifiers.axopatch import Axopatch
from bioiface.rig.amplifiers.commander import DesktopCommander, RemoteCommander

log = logging.getLogger(__name__)

_FOLLOWED = {
    "vm_output_mv_per_mv": "The gain telegraph shows %g, not %g. Vm is scaled by the telegraph.",
    "monitor_pa_per_v": "The telegraph shows %g pA/V for the monitor, not %g, and is followed.",
    "holding_pa": "Commander shows a holding current of %g pA, not %g, and is followed.",
}


class Panel:
    """`amplifier` holds the scalings for the next sweep, as of the last `read`."""

    def __init__(
        self, amplifier: Amplifier, commander_at: str | None, axopatch: Axopatch | None = None
    ) -> None:
        self.amplifier = amplifier
        self._filed = self._last = amplifier.state()
        self._axopatch = axopatch
        self._slow_injection = False
        self._commander: multiclamp.Commander | None = None
        if amplifier.commander_channel and commander_at:
            self._commander = RemoteCommander(amplifier, commander_at)
        elif amplifier.commander_channel:
            self._commander = DesktopCommander(amplifier)

    def read(self) -> AmplifierState:
        state = self._filed
        if self._commander is not None:
            state = multiclamp.read(self._commander, state)
        elif self._axopatch is not None:
            state = self._axopatch.read(state)
        if state.problem is None:
            self._follow(state)
        self._last = state
        return state

    def has_changed(self, board_is_free: bool) -> bool:
        """Since the last `read`. An Axopatch can be asked only while no sweep holds the board."""
        before = self._last
        return (board_is_free or self._commander is not None) and self.read() != before

    def set_i_zero(self) -> bool:
        """Whether the amplifier could be told to stop all current."""
        return self._commander is not None and self._commander.set_i_zero()

    def close(self) -> None:
        if self._commander is not None:
            self._commander.close()

    def _follow(self, state: AmplifierState) -> None:
        for key, warning in _FOLLOWED.items():
            if (now := getattr(state, key)) != (before := getattr(self.amplifier, key)):
                log.warning(warning, now, before)
                self.amplifier = self.amplifier.model_copy(update={key: now})
        if state.slow_injection and not self._slow_injection:
            log.warning("Slow Current Injection is on: its current is neither limited nor stored.")
        self._slow_injection = state.slow_injection


def set_i_zero(panels: Iterable[Panel]) -> bool:
    """Try every amplifier, whichever fails. Returns whether all are in I=0."""
    failed = [panel for panel in panels if not panel.set_i_zero()]
    return not failed
