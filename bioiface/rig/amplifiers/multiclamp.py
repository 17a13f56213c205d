"""What MultiClamp Commander's word means: for a 700A or a 700B, by telegraph and by its DLL."""

import math
import struct
from dataclasses import dataclass, replace
from typing import Protocol

from bioiface.base.errors import RigError
from bioiface.ephys.amplifier_state import AmplifierState, Mode

MODES: tuple[Mode, ...] = ("voltage-clamp", "current-clamp", "i=0")
# Up to the secondary output's gain. Every version has this much, in the same places.
_LAYOUT = struct.Struct("<7I2dI3dIdIId")
_SERIAL = slice(156, 172)
_SHORT_BYTES, _LONG_BYTES = 128, 256
_VERSIONS = range(5, 15)
# A scale's unit, as the number that turns it into V/V or into V/pA.
_PER_VOLT = {0: 1.0, 1: 1e3, 2: 1e6}
_PER_PICOAMP = {3: 1e-12, 4: 1e-9, 5: 1e-6, 6: 1e-3, 7: 1.0}
_VOLTS_PER_VOLT, _VOLTS_PER_NANOAMP = 0, 6
_VM, _MONITOR, _CLAMP_CURRENT = 20, 31, 0
# As WaveSurfer's authors found them on a 700A, whose numbers are not those of Axon's header.
_VM_700A, _CLAMP_CURRENT_700A = 2, 1
_NO_FILTER_HZ = 1e5
_RESELECT = "If it shows that already, choose another signal and then this one again."


@dataclass(frozen=True)
class Output:
    signal: int
    scale: float  # with the gain
    unit: int

    @property
    def mv_per_mv(self) -> float | None:
        factor = _PER_VOLT.get(self.unit)
        return _rounded(self.scale * factor) if factor and self.scale > 0 else None

    @property
    def pa_per_v(self) -> float | None:
        factor = _PER_PICOAMP.get(self.unit)
        return _rounded(1 / (self.scale * factor)) if factor and self.scale > 0 else None


@dataclass(frozen=True)
class Packet:
    """One channel's telegraph."""

    is_700b: bool
    serial: str
    port: int
    device: int
    channel: int
    mode: Mode
    primary: Output
    secondary: Output
    lowpass_hz: float
    sensitivity: float  # A/V in current clamp, V/V in voltage clamp, and 0 for off

    @classmethod
    def parse(cls, data: bytes) -> "Packet":
        fields = _LAYOUT.unpack_from(data.ljust(_LAYOUT.size, b"\0"))
        version, size, port, device, channel, mode, signal, gain, scale, unit = fields[:10]
        lowpass_hz, _, sensitivity, signal_2, scale_2, unit_2, hardware, gain_2 = fields[10:]
        is_whole = size in (_SHORT_BYTES, _LONG_BYTES) and len(data) >= size
        is_finite = math.isfinite(gain * scale + lowpass_hz + sensitivity)
        if version not in _VERSIONS or not is_whole or not is_finite or mode >= len(MODES):
            raise RigError(
                f"MultiClamp Commander sent a telegraph that bioiface cannot read (version "
                f"{version}, {len(data)} bytes). Use Commander 2.1 or 2.2, or remove "
                "commander_channel from the rig file and wire the current monitor."
            )
        is_700b = size == _LONG_BYTES and hardware == 1
        serial = data[_SERIAL].partition(b"\0")[0].decode("ascii", "replace") if is_700b else ""
        if not is_700b:
            # Its units are not to be trusted, and follow from the signal.
            unit = _VOLTS_PER_NANOAMP if signal == _CLAMP_CURRENT_700A else _VOLTS_PER_VOLT
        outputs = Output(signal, gain * scale, unit), Output(signal_2, gain_2 * scale_2, unit_2)
        identity = is_700b, serial, port, device, channel
        return cls(*identity, MODES[mode], *outputs, lowpass_hz, sensitivity)

    @property
    def amplifier(self) -> str:
        """As `commander_serial` names it."""
        if self.is_700b:
            return self.serial
        return f"COM{self.port}" + (f":{self.device}" if self.device else "")

    @property
    def id(self) -> int:
        """What Commander calls this channel in its messages."""
        if self.is_700b:
            return (int(self.serial) if self.serial.isdigit() else 0) | self.channel << 28
        return self.port | self.device << 8 | self.channel << 16


@dataclass(frozen=True)
class Controls:
    """What only the DLL tells. None is a value that it did not give."""

    holding: float | None = None  # A or V, by the mode
    bridge_ohm: float | None = None
    slow_injection: bool = False
    test_signal: bool = False
    output_zero: bool = False


class Commander(Protocol):
    """The way to one channel."""

    def packet(self) -> Packet: ...

    def controls(self, packet: Packet) -> Controls: ...

    def set_i_zero(self) -> bool:
        """Whether the channel is now in I=0. It never raises."""

    def close(self) -> None: ...


def read(commander: Commander, filed: AmplifierState) -> AmplifierState:
    """`filed` is the rig file's word. Returns it with what Commander tells."""
    packet = commander.packet()
    controls = commander.controls(packet)
    lowpass_hz = packet.lowpass_hz if 0 < packet.lowpass_hz < _NO_FILTER_HZ else None
    state = replace(filed, mode=packet.mode, lowpass_hz=lowpass_hz)
    if packet.mode == "voltage-clamp":
        is_current = packet.primary.signal == (
            _CLAMP_CURRENT if packet.is_700b else _CLAMP_CURRENT_700A
        )
        state = replace(
            state,
            clamp_command_mv_per_v=_rounded(packet.sensitivity * 1e3) or None,
            clamp_output_pa_per_v=packet.primary.pa_per_v if is_current else None,
            holding_mv=None if controls.holding is None else _rounded(controls.holding * 1e3),
        )
    else:
        state = _in_current_clamp(state, packet, controls)
    if problem := _problem(packet, controls, filed):
        return replace(state, problem=f"channel {packet.channel} of the MultiClamp {problem}")
    return replace(state, gain_vouched=True)


def _in_current_clamp(state: AmplifierState, packet: Packet, controls: Controls) -> AmplifierState:
    if _shows_vm(packet) and (mv_per_mv := packet.primary.mv_per_mv):
        state = replace(state, vm_output_mv_per_mv=mv_per_mv)
    if state.monitor_pa_per_v and packet.is_700b and _shows_monitor(packet):
        state = replace(state, monitor_pa_per_v=packet.secondary.pa_per_v)
    if packet.mode == "i=0":
        return replace(state, holding_pa=0.0)
    if controls.holding is not None:
        state = replace(state, holding_pa=_rounded(controls.holding * 1e12))
    if controls.bridge_ohm is not None:
        state = replace(state, bridge_mohm=_rounded(controls.bridge_ohm / 1e6))
    return replace(
        state,
        command_pa_per_v=_rounded(packet.sensitivity * 1e12) or state.command_pa_per_v,
        slow_injection=controls.slow_injection,
    )


def _problem(packet: Packet, controls: Controls, filed: AmplifierState) -> str | None:
    if packet.mode != "current-clamp":
        mode = "I=0" if packet.mode == "i=0" else "voltage clamp"
        return f"is in {mode}, not in current clamp. Press IC in Commander."
    pa_per_v = packet.sensitivity * 1e12
    if not math.isclose(pa_per_v, filed.command_pa_per_v, rel_tol=0.01):
        has = f"a command sensitivity of {pa_per_v:g} pA/V" if pa_per_v else "its command off"
        return (
            f"has {has}, and the rig file says command_pa_per_v = {filed.command_pa_per_v:g}, so "
            f"the cell would get {pa_per_v / filed.command_pa_per_v:g} times the current. Set it "
            "under Options, Gains in Commander, or correct the rig file."
        )
    if not _shows_vm(packet):
        return f"does not give Vm. Set its primary output to Membrane Potential. {_RESELECT}"
    if packet.is_700b and filed.monitor_pa_per_v and not _shows_monitor(packet):
        return (
            "does not give the current for the monitor. Set its secondary output to Membrane "
            f"Current, or remove the monitor from the rig file. {_RESELECT}"
        )
    if not packet.is_700b and packet.primary.mv_per_mv != filed.vm_output_mv_per_mv:
        return (
            f"gives {packet.primary.mv_per_mv:g} mV/mV, and the rig file says vm_output_mv_per_mv "
            f"= {filed.vm_output_mv_per_mv:g}. Make them agree: a 700A's gain is only checked."
        )
    if controls.test_signal:
        return "has Tuning on, which adds a current. Turn it off in Commander."
    if controls.output_zero:
        return "has Output Zero on, which shifts Vm. Turn it off in Commander."
    return None


def _shows_vm(packet: Packet) -> bool:
    is_vm = packet.primary.signal == (_VM if packet.is_700b else _VM_700A)
    return is_vm and packet.primary.mv_per_mv is not None


def _shows_monitor(packet: Packet) -> bool:
    return packet.secondary.signal == _MONITOR and packet.secondary.pa_per_v is not None


def _rounded(value: float) -> float:
    """Some of Commander's numbers have been through single precision."""
    return float(f"{value:.6g}")
