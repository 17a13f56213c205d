"""How the amplifier was set for a sweep."""

from dataclasses import asdict, dataclass
from typing import Literal

Mode = Literal["current-clamp", "voltage-clamp", "i=0"]


@dataclass(frozen=True)
class AmplifierState:
    """What a telegraph or the amplifier's program reported, and the rig file's word for the rest.

    Attributes
    ----------
    command_pa_per_v, vm_output_mv_per_mv, monitor_pa_per_v : float
        The scalings in current clamp. The last is None without a current monitor.
    holding_pa, junction_potential_mv : float
        The current that the amplifier adds by itself, and what was subtracted from Vm.
    mode : "current-clamp", "voltage-clamp", "i=0" or None
        None where no telegraph tells it.
    gain_vouched : bool
        Whether the amplifier itself confirmed `command_pa_per_v`.
    bridge_mohm, lowpass_hz : float or None
    slow_injection : bool
        Whether the amplifier adds a current of its own choosing, to hold Vm.
    clamp_command_mv_per_v, clamp_output_pa_per_v, holding_mv : float or None
        The scalings and the holding potential in voltage clamp, where the amplifier tells them.
    problem : str or None
        Why no current may be played, and what to do about it.

    Examples
    --------
    >>> with bioiface.open_rig("ni-emulated") as rig:
    ...     (state,) = rig.amplifier_states()
    """

    command_pa_per_v: float
    vm_output_mv_per_mv: float
    monitor_pa_per_v: float | None = None
    holding_pa: float = 0.0
    junction_potential_mv: float = 0.0
    mode: Mode | None = None
    gain_vouched: bool = False
    bridge_mohm: float | None = None
    lowpass_hz: float | None = None
    slow_injection: bool = False
    clamp_command_mv_per_v: float | None = None
    clamp_output_pa_per_v: float | None = None
    holding_mv: float | None = None
    problem: str | None = None

    def known(self) -> dict[str, bool | float | str]:
        """The values that are not None, as they are stored with a sweep."""
        return {key: value for key, value in asdict(self).items() if value is not None}
