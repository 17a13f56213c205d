"""Asks MultiClamp Commander for its telegraph, by window messages. It needs only user32."""

import contextlib
import ctypes
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from ctypes import wintypes

from bioiface.base.errors import RigError
from bioiface.rig.amplifiers.multiclamp import Packet
from bioiface.rig.open_rig import uninterrupted

assert sys.platform == "win32"

_PATIENCE_S = 1.0
# After the first channel has answered a roll call, for the others to answer too.
_STRAGGLERS_S = 0.3
_WM_COPYDATA, _HWND_BROADCAST, _PM_REMOVE, _QS_ALLINPUT = 0x004A, 0xFFFF, 1, 0x04FF
_WAKE_MS = 20
_MOST_BYTES = 4096

_MESSAGE = wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM
_Procedure = ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)


class _WindowClass(ctypes.Structure):
    _fields_ = (
        ("style", wintypes.UINT),
        ("procedure", _Procedure),
        ("extra_bytes", ctypes.c_int * 2),
        ("instance_icon_cursor_brush", wintypes.HANDLE * 4),
        ("menu", wintypes.LPCWSTR),
        ("name", wintypes.LPCWSTR),
    )


class _CopiedData(ctypes.Structure):
    _fields_ = (("kind", ctypes.c_size_t), ("size", wintypes.DWORD), ("data", ctypes.c_void_p))


# Our own instance, so that these types do not reach another library's calls.
_user32 = ctypes.WinDLL("user32", use_last_error=True)
_user32.PostMessageW.argtypes = _user32.DefWindowProcW.argtypes = _MESSAGE
_user32.DefWindowProcW.restype = wintypes.LPARAM
_user32.CreateWindowExW.restype = wintypes.HWND
_REQUEST, _ROLL_CALL, _ID = (
    _user32.RegisterWindowMessageW(f"MultiClampTelegraph{name}Msg")
    for name in ("Request", "Broadcast", "Id")
)


def every_channel() -> list[Packet]:
    """A packet from each channel of each Commander that is open."""
    with _window() as window:
        window.post(_ROLL_CALL, 0)
        if window.wait(lambda: bool(window.ids), _PATIENCE_S):
            window.wait(lambda: False, _STRAGGLERS_S)
        return [packet for each in sorted(window.ids) if (packet := window.request(each))]


def request(channel_id: int) -> Packet | None:
    """The channel's packet as it is now, or None if Commander does not answer."""
    with _window() as window:
        return window.request(channel_id)


class _Window:
    def __init__(self) -> None:
        self.handle = 0
        self.ids: set[int] = set()
        self._received: list[bytes] = []

    def receive(self, handle: int, message: int, word: int, value: int) -> int:
        if message == _ID:
            self.ids.add(value)
            return 1
        if message == _WM_COPYDATA:
            # The data is ours only until we return.
            copied = _CopiedData.from_address(value)
            if copied.kind == _REQUEST and copied.data and copied.size <= _MOST_BYTES:
                self._received.append(ctypes.string_at(copied.data, copied.size))
                return 1
        return int(_user32.DefWindowProcW(handle, message, word, value))

    def post(self, message: int, value: int) -> None:
        _user32.PostMessageW(_HWND_BROADCAST, message, self.handle, value)

    def request(self, channel_id: int) -> Packet | None:
        def ours() -> Packet | None:
            return next((p for p in map(Packet.parse, self._received) if p.id == channel_id), None)

        self.post(_REQUEST, channel_id)
        self.wait(lambda: ours() is not None, _PATIENCE_S)
        return ours()

    def wait(self, done: Callable[[], bool], patience_s: float) -> bool:
        deadline, message = time.perf_counter() + patience_s, ctypes.byref(wintypes.MSG())
        while not done() and time.perf_counter() < deadline:
            _user32.MsgWaitForMultipleObjects(0, None, False, _WAKE_MS, _QS_ALLINPUT)
            while _user32.PeekMessageW(message, wintypes.HWND(self.handle), 0, 0, _PM_REMOVE):
                _user32.DispatchMessageW(message)
        return done()


@contextlib.contextmanager
def _window() -> Iterator[_Window]:
    """A hidden top-level window, since a message-only one hears no broadcasts.

    It lasts for one question: a window whose messages nobody takes makes other programs hang.
    """
    window, name = _Window(), f"bioiface-{uuid.uuid4().hex}"
    kind = _WindowClass(procedure=_Procedure(window.receive), name=name)
    # ctypes would swallow a Ctrl-C that came inside the window's procedure.
    with uninterrupted(), contextlib.ExitStack() as stack:
        if _user32.RegisterClassW(ctypes.byref(kind)):
            stack.callback(_user32.UnregisterClassW, name, None)
            place, owners = [0] * 4, [None] * 4
            window.handle = _user32.CreateWindowExW(0, name, name, 0, *place, *owners)
        if not window.handle:
            cause = ctypes.WinError(ctypes.get_last_error())
            raise RigError(
                f"Windows gave no window for Commander's telegraph ({cause}). Run bioiface on the "
                "desktop that Commander is on."
            )
        stack.callback(_user32.DestroyWindow, wintypes.HWND(window.handle))
        yield window
