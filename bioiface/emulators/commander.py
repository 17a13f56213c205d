"""MultiClamp Commander for emulated amplifiers: a 700B's telegraph, and what its DLL gives."""

import contextlib
import json
import struct
from collections.abc import Callable, Sequence
from typing import Any

from bioiface.base.remote import Server
from bioiface.emulators.bench import Bench

_MODES = {"voltage-clamp": 0, "current-clamp": 1, "i=0": 2}
_VOLTS_PER_VOLT, _VOLTS_PER_AMP, _VOLTS_PER_NANOAMP = 0, 3, 6
_FEEDBACK_OHM, _VM_V_PER_V, _LOWPASS_HZ = 500e6, 10.0, 10_000.0

Attend = Callable[[], contextlib.AbstractContextManager[object]]


def serve_commander(benches: Sequence[Bench], attended: Attend = contextlib.nullcontext) -> str:
    """Returns the address. `attended` keeps the device off the benches during an answer."""
    channels = {(b.amplifier.commander_serial, b.amplifier.commander_channel): b for b in benches}

    def answer(message: bytes) -> tuple[bytes, int]:
        question, *channel = json.loads(message)
        with attended():
            return json.dumps(_ANSWERS[question](channels[tuple(channel)])).encode(), 0

    return Server(answer).address


def _packet(bench: Bench) -> str:
    amplifier, packet = bench.amplifier, bytearray(256)
    if bench.mode == "voltage-clamp":
        mv_per_v, pa_per_v = bench.clamp_scalings
        primary, sensitivity = (0, 1.0, 1e3 / pa_per_v, _VOLTS_PER_NANOAMP), mv_per_v / 1000
    else:
        gain = amplifier.vm_output_mv_per_mv * bench.output_factor / _VM_V_PER_V
        primary = 20, gain, _VM_V_PER_V, _VOLTS_PER_VOLT
        sensitivity = amplifier.command_pa_per_v * abs(bench.command_factor) * 1e-12
    monitor_gain = 1e12 / _FEEDBACK_OHM / (amplifier.monitor_pa_per_v or 2000.0)
    struct.pack_into("<II", packet, 0, 14, len(packet))
    struct.pack_into("<II", packet, 16, amplifier.commander_channel, _MODES[bench.mode])
    struct.pack_into("<IddId", packet, 24, *primary, _LOWPASS_HZ)
    struct.pack_into("<dIdI", packet, 64, sensitivity, 31, _FEEDBACK_OHM, _VOLTS_PER_AMP)
    struct.pack_into("<Id", packet, 88, 1, monitor_gain)
    struct.pack_into("16s", packet, 156, (amplifier.commander_serial or "00000001").encode())
    return packet.hex()


def _controls(bench: Bench) -> dict[str, float]:
    if bench.mode != "current-clamp":
        return {}
    return {"holding": bench.amplifier.holding_pa * 1e-12}


def _set_i_zero(bench: Bench) -> bool:
    bench.set_i_zero()
    return True


_ANSWERS: dict[str, Callable[[Bench], Any]] = {
    "packet": _packet,
    "controls": _controls,
    "set_i_zero": _set_i_zero,
    # The patcher's hands come by the same way.
    "new-pipette": lambda bench: bench.pipette.replace(),
    "seal": lambda bench: bench.pipette.seal(),
    "break-in": lambda bench: bench.pipette.break_in(),
    "voltage-clamp": lambda bench: bench.switch_to("voltage-clamp"),
    "current-clamp": lambda bench: bench.switch_to("current-clamp"),
}
