"""Reaches one channel of MultiClamp Commander: on this desktop, or at an address."""

import contextlib
import json
import logging
import sys
from pathlib import Path
from typing import Any

from bioiface.base.errors import RigError
from bioiface.base.remote import Connection
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.amplifiers.commander_dll import CommanderDll, DllError, installed_dlls
from bioiface.rig.amplifiers.multiclamp import Controls, Packet

log = logging.getLogger(__name__)

_WITHOUT = "To go without the telegraph, remove commander_channel from the rig file."


class DesktopCommander:
    """It looks for Commander at the first question, and again whenever that falls silent."""

    def __init__(self, amplifier: Amplifier) -> None:
        self._amplifier = amplifier
        self._last: Packet | None = None
        self._dll: CommanderDll | None = None
        self._said: set[str] = set()

    def packet(self) -> Packet:
        if sys.platform == "win32":
            from bioiface.rig.amplifiers import windows_telegraph

            if self._last and (packet := windows_telegraph.request(self._last.id)):
                return packet
            # Once it is known, no other amplifier may take its place.
            name = self._last.amplifier if self._last else self._amplifier.commander_serial
            packets = windows_telegraph.every_channel()
            self._last = chosen(packets, self._amplifier.commander_channel, name)
            self._open_dll(self._last)
            return self._last
        raise RigError(f"MultiClamp Commander's telegraph needs Windows. {_WITHOUT}")

    def controls(self, packet: Packet) -> Controls:
        if self._dll is not None:
            with contextlib.suppress(DllError):
                return self._dll.controls(packet)
            # A restart of Commander leaves our handle dead.
            self._open_dll(packet)
        try:
            return self._dll.controls(packet) if self._dll else Controls()
        except DllError as error:
            self.close()
            self._warn(f"Commander's DLL has stopped answering ({error})")
            return Controls()

    def set_i_zero(self) -> bool:
        for _ in range(2):
            with contextlib.suppress(DllError, RigError):
                if self._dll is None:
                    self._open_dll(self._last or self.packet())
                if self._dll is not None and self._dll.set_i_zero():
                    return True
            self.close()
        return False

    def close(self) -> None:
        if self._dll is not None:
            self._dll.close()
        self._dll = None

    def _open_dll(self, packet: Packet) -> None:
        self.close()
        named, failure = self._amplifier.commander_dll, None
        for path in [Path(named).resolve()] if named else installed_dlls():
            try:
                self._dll = CommanderDll(path, packet)
                return
            except (OSError, DllError) as error:
                failure = f"{path} cannot be used ({error}; a 32-bit copy needs a 32-bit Python)"
        if failure:
            self._warn(failure)

    def _warn(self, cause: str) -> None:
        if cause not in self._said:
            log.warning("%s. Holding is taken from the rig file, and I=0 cannot be set.", cause)
        self._said.add(cause)


def chosen(packets: list[Packet], channel: int | None, name: str | None) -> Packet:
    """The one packet that the rig file means."""
    if not packets:
        raise RigError(
            "MultiClamp Commander does not answer. Open it, not in demo mode, on this desktop and "
            f"with the same rights as bioiface (both as administrator, or neither). {_WITHOUT}"
        )

    def is_named(packet: Packet) -> bool:
        return name is None or packet.amplifier.lstrip("0") == name.strip().upper().lstrip("0")

    found = [packet for packet in packets if packet.channel == channel and is_named(packet)]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f'"{packet.amplifier}" channel {packet.channel}' for packet in packets)
    raise RigError(
        f"{'several' if found else 'no'} MultiClamps match the rig file. Set commander_serial and "
        f"commander_channel under [amplifier] to one of these: {listed}."
    )


class RemoteCommander:
    """A Commander in another process, which is asked over a socket."""

    def __init__(self, amplifier: Amplifier, address: str) -> None:
        self._channel = [amplifier.commander_serial, amplifier.commander_channel]
        self._connection = Connection(address)

    def packet(self) -> Packet:
        return Packet.parse(bytes.fromhex(self._ask("packet")))

    def controls(self, packet: Packet) -> Controls:
        return Controls(**self._ask("controls"))

    def set_i_zero(self) -> bool:
        with contextlib.suppress(RigError):
            return bool(self._ask("set_i_zero"))
        return False

    def close(self) -> None:
        self._connection.close()

    def _ask(self, question: str) -> Any:
        try:
            reply, _ = self._connection.exchange(json.dumps([question, *self._channel]).encode())
        except OSError as error:
            raise RigError(f"MultiClamp Commander has stopped ({error}). Run again.") from error
        return json.loads(reply)
