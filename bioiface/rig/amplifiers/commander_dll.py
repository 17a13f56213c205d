"""Commander's own library, AxMultiClampMsg.dll: it reads the checkboxes, and can set I=0."""

import ctypes
import os
from ctypes import byref, c_double, c_int, c_uint, c_void_p
from pathlib import Path
from typing import Any

from bioiface.rig.amplifiers.multiclamp import MODES, Controls, Packet

_PLACES = "*/MultiClamp 700* Commander*/3rd Party Support/AxMultiClampMsg/**/AxMultiClampMsg*.dll"
_TIMEOUT_MS = 500
_SERIAL_BYTES = 16
# A getter that does not apply to the mode succeeds, and gives one of these as its value.
_ERROR_CODES = range(6000, 6007)
_MOST_CHANNELS = 256


class DllError(Exception):
    pass


def installed_dlls() -> list[Path]:
    roots = filter(None, map(os.environ.get, ("ProgramFiles", "ProgramFiles(x86)")))
    return sorted({path for root in roots for path in Path(root).glob(_PLACES)})


class CommanderDll:
    """The channel that `packet` came from. Raises OSError or DllError if it cannot be reached."""

    def __init__(self, path: Path, packet: Packet) -> None:
        self._library = getattr(ctypes, "WinDLL", ctypes.CDLL)(str(path))
        create, error = self._function("CreateObject"), c_int()
        # As an int, which is ctypes' default, a 64-bit handle would be cut.
        create.restype = c_void_p
        self._handle = c_void_p(create(byref(error)))
        if not self._handle:
            raise DllError(f"CreateObject gave error {error.value}")
        try:
            self._selection = self._find(packet)
            self._call("SetTimeOut", c_uint(_TIMEOUT_MS))
        except DllError:
            self.close()
            raise

    def close(self) -> None:
        self._function("DestroyObject")(self._handle)

    def controls(self, packet: Packet) -> Controls:
        # The calls act on the tab that Commander shows, which need not be the mode in force.
        if packet.mode == "i=0" or self._get("Mode", c_uint()) != MODES.index(packet.mode):
            return Controls()
        if packet.mode == "voltage-clamp":
            return Controls(self._if_enabled("Holding", "Holding"))
        switches = ("SlowCurrentInj", "TestSignal", "OutputZero")
        return Controls(
            self._if_enabled("Holding", "Holding"),
            self._if_enabled("BridgeBal", "BridgeBalResist"),
            *(bool(self._get(f"{name}Enable", c_int())) for name in switches),
        )

    def set_i_zero(self) -> bool:
        self._call("SelectMultiClamp", *self._selection)
        self._call("SetMode", c_uint(MODES.index("i=0")))
        # With Mode Switching on, the call succeeds and does nothing.
        return self._get("Mode", c_uint()) == MODES.index("i=0")

    def _find(self, packet: Packet) -> tuple[Any, ...]:
        model, port, device, channel = (c_uint() for _ in range(4))
        serial = ctypes.create_string_buffer(_SERIAL_BYTES)
        outputs = byref(model), serial, c_uint(_SERIAL_BYTES), *map(byref, (port, device, channel))
        for index in range(_MOST_CHANNELS):
            self._call("FindNextMultiClamp" if index else "FindFirstMultiClamp", *outputs)
            if packet.is_700b:
                is_ours = serial.value.lstrip(b"0") == packet.serial.lstrip("0").encode()
            else:
                is_ours = not model and (port.value, device.value) == (packet.port, packet.device)
            if is_ours and channel.value == packet.channel:
                return model, serial, port, device, channel
        raise DllError("it does not list this channel")

    def _if_enabled(self, switch: str, name: str) -> float | None:
        enabled = self._get(f"{switch}Enable", c_int())
        if enabled is None:
            return None
        return self._get(name, c_double()) if enabled else 0.0

    def _get(self, name: str, value: c_int | c_uint | c_double) -> float | None:
        # All programs share one selection, so another may have changed it.
        self._call("SelectMultiClamp", *self._selection)
        self._call(f"Get{name}", byref(value))
        return None if value.value in _ERROR_CODES else value.value

    def _call(self, name: str, *arguments: object) -> None:
        error = c_int()
        if not self._function(name)(self._handle, *arguments, byref(error)):
            raise DllError(f"{name} gave error {error.value}")

    def _function(self, name: str) -> Any:
        try:
            return getattr(self._library, f"MCCMSG_{name}")
        except AttributeError:
            raise DllError(f"it has no MCCMSG_{name}") from None
