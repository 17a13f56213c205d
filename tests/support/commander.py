"""A stand-in for MultiClamp Commander, laid out from Axon's headers and apart from our parser.

Run on Windows with a JSON file of channels, it answers the telegraph's real window messages.
"""

import contextlib
import ctypes
import json
import sys
import threading
from ctypes import POINTER, c_char, c_char_p, c_double, c_int, c_uint, c_void_p
from pathlib import Path


class Telegraph(ctypes.Structure):
    _pack_ = 4
    _layout_ = "ms"
    _fields_ = [
        *((name, c_uint) for name in ("version", "size", "port", "device", "channel", "mode")),
        *[("signal", c_uint), ("gain", c_double), ("scale", c_double), ("unit", c_uint)],
        *((name, c_double) for name in ("lowpass", "capacitance", "sensitivity")),
        *[("signal_2", c_uint), ("scale_2", c_double), ("unit_2", c_uint), ("hardware", c_uint)],
        *[("gain_2", c_double), ("lowpass_2", c_double), ("versions", c_char * 48)],
        *[("serial", c_char * 16), ("resistance", c_double), ("spare", c_char * 76)],
    ]


# In current clamp at 400 pA/V, with Vm and the membrane current on its outputs.
A_700B = {
    **{"version": 14, "size": 256, "hardware": 1, "serial": "00834380", "channel": 1, "mode": 1},
    **{"signal": 20, "gain": 1, "scale": 10, "unit": 0, "lowpass": 1e4, "sensitivity": 4e-10},
    **{"signal_2": 31, "gain_2": 1, "scale_2": 5e8, "unit_2": 3},
}
A_700A = {"version": 5, "size": 128, "hardware": 0, "serial": "", "port": 3, "signal": 2}
A_700A |= {"scale": 1, "gain": 10}


def packet(**changes):
    values = A_700B | changes
    return bytes(Telegraph(**values | {"serial": values["serial"].encode()}))[: values["size"]]


class Dll:
    """AxMultiClampMsg, as bare C function pointers, with the traps that its users report."""

    HANDLE = 0x7FF6_1234_5678 if sys.maxsize > 2**32 else 0x1234_5678
    NUMBERS = {"Holding": -2e-11, "BridgeBalResist": 1.2e7}
    SWITCHES = {"Mode": 1, "HoldingEnable": 1, "BridgeBalEnable": 1}
    SWITCHES |= dict.fromkeys(["SlowCurrentInjEnable", "TestSignalEnable", "OutputZeroEnable"], 0)

    def __init__(self):
        self.channels = {1: self.NUMBERS | self.SWITCHES, 2: self.NUMBERS | self.SWITCHES}
        self.handle, self.selected, self.open_handles, self.mode_switching = (
            self.HANDLE,
            2,
            0,
            False,
        )
        self._kept = []
        out = POINTER(c_uint)
        for name, first in (("FindFirstMultiClamp", 1), ("FindNextMultiClamp", 2)):
            self._export(name, self._finder(first), out, c_void_p, c_uint, out, out, out)
        self._export("SelectMultiClamp", self._select, c_uint, c_char_p, c_uint, c_uint, c_uint)
        self._export("SetTimeOut", lambda ms: True, c_uint)
        self._export("SetMode", self._set_mode, c_uint)
        for name in self.channels[1]:
            kind = c_double if name in self.NUMBERS else c_int
            self._export(f"Get{name}", self._getter(name), POINTER(kind))
        self._publish("CreateObject", lambda error: self._count(1), c_void_p, c_void_p)
        self._publish("DestroyObject", lambda handle: self._count(-1), c_void_p, c_void_p)

    def _count(self, change):
        self.open_handles += change
        return self.handle

    def _finder(self, channel):
        def find(model, serial, size, port, device, found):
            ctypes.memmove(serial, b"00834380\0", 9)
            model[0], found[0] = 1, channel
            return True

        return find

    def _select(self, model, serial, port, device, channel):
        self.selected = channel
        return (model, serial) == (1, b"00834380")

    def _set_mode(self, mode):
        if not self.mode_switching:
            self.channels[self.selected]["Mode"] = mode
        return True

    def _getter(self, name):
        def get(out):
            out[0] = self.channels[self.selected][name]
            # Another program takes the one selection.
            self.selected = 2
            return True

        return get

    def _export(self, name, function, *kinds):
        def call(handle, *arguments):
            succeeded = handle == self.handle and function(*arguments[:-1])
            arguments[-1][0] = 6000 if succeeded else 6003
            return succeeded

        self._publish(name, call, c_int, c_void_p, *kinds, POINTER(c_int))

    def _publish(self, name, function, *signature):
        self._kept.append(getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(*signature)(function))
        host = ctypes.windll.kernel32 if sys.platform == "win32" else HOST
        # With no types of its own, as a function of a real library comes.
        setattr(self, f"MCCMSG_{name}", host._FuncPtr(ctypes.cast(self._kept[-1], c_void_p).value))


HOST = None if sys.platform == "win32" else ctypes.CDLL(None)


def channels_in(path):
    """The test may be rewriting the file just now."""
    while True:
        with contextlib.suppress(json.JSONDecodeError):
            return json.loads(path.read_text())


def serve(path):
    from ctypes import wintypes

    class CopyData(ctypes.Structure):
        _fields_ = [("dwData", c_void_p), ("cbData", wintypes.DWORD), ("lpData", c_char_p)]

    user32 = ctypes.windll.user32
    message = [wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM]
    user32.PostMessageW.argtypes = user32.SendMessageW.argtypes = message
    user32.CreateWindowExW.restype = wintypes.HWND
    request, roll_call, announce = (
        user32.RegisterWindowMessageW(f"MultiClampTelegraph{name}Msg")
        for name in ("Request", "Broadcast", "Id")
    )
    window = user32.CreateWindowExW(0, "STATIC", "Commander", 0, 0, 0, 0, 0, None, None, None, None)
    print("ready" if window else "no window", flush=True)
    received = wintypes.MSG()
    while user32.GetMessageW(ctypes.byref(received), None, 0, 0) > 0:
        if received.message not in (request, roll_call):
            continue
        for changes in channels_in(path):
            values = A_700B | changes
            if values["hardware"]:
                identity = int(values["serial"]) + (values["channel"] << 28)
            else:
                identity = values["port"] + (values["channel"] << 16)
            if received.message == roll_call:
                user32.PostMessageW(received.wParam, announce, window, identity)
            elif received.lParam == identity or values.pop("chatty", False):
                data = packet(**values)
                copied = CopyData(request, len(data), data)
                user32.SendMessageW(received.wParam, 0x4A, window, ctypes.addressof(copied))


if __name__ == "__main__":
    threading.Thread(target=serve, args=[Path(sys.argv[1])], daemon=True).start()
    sys.stdin.read()
