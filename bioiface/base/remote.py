"""Questions and answers between two of our processes, over a socket on loopback."""

import contextlib
import socket
import struct
import threading
from collections.abc import Callable

# A code, which is 0 unless the answer is an error, and the length of the message.
_HEAD = struct.Struct("<iI")


class Server:
    """Answers each client in a thread of its own."""

    def __init__(self, answer: Callable[[bytes], tuple[bytes, int]]) -> None:
        self._answer = answer
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._clients: list[threading.Thread] = []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def wait_for_clients_to_leave(self) -> None:
        for client in self._clients:
            client.join()

    def _accept(self) -> None:
        while True:
            client = threading.Thread(target=self._serve, args=self._listener.accept()[:1])
            client.start()
            self._clients.append(client)

    def _serve(self, link: socket.socket) -> None:
        with link, contextlib.suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                _send(link, *self._answer(_receive(link)[0]))


class Connection:
    """It connects at the first question, and raises OSError once the server has gone."""

    def __init__(self, address: str) -> None:
        host, port = address.split(":")
        self._address = host, int(port)
        self._link: socket.socket | None = None

    def exchange(self, message: bytes) -> tuple[bytes, int]:
        try:
            if self._link is None:
                self._link = socket.create_connection(self._address)
                self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _send(self._link, message, 0)
            return _receive(self._link)
        except BaseException:
            # The answer to a question that Ctrl-C cut short must not be taken for the next one's.
            self.close()
            raise

    def close(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link = None


def _send(link: socket.socket, message: bytes, code: int) -> None:
    link.sendall(_HEAD.pack(code, len(message)) + message)


def _receive(link: socket.socket) -> tuple[bytes, int]:
    code, size = _HEAD.unpack(_take(link, _HEAD.size))
    return _take(link, size), code


def _take(link: socket.socket, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (piece := link.recv(size - len(data))):
            raise ConnectionError("the connection was closed")
        data += piece
    return bytes(data)
