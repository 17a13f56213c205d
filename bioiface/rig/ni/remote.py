"""Carries nidaqmx's remote calls to a board in another process, over a plain socket.

It takes the place of a gRPC channel, whose hand-offs between threads outlast a loop's block.
"""

import socket
import struct
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import grpc

# NI's error code, or 0, and the length of the message.
_HEAD = struct.Struct("<iI")


def send(link: socket.socket, message: bytes, code: int = 0) -> None:
    link.sendall(_HEAD.pack(code, len(message)) + message)


def receive(link: socket.socket) -> tuple[bytes, int]:
    code, size = _HEAD.unpack(_take(link, _HEAD.size))
    return _take(link, size), code


def _take(link: socket.socket, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (piece := link.recv(size - len(data))):
            raise ConnectionError("the connection was closed")
        data += piece
    return bytes(data)


class CallError(grpc.RpcError):
    """A failed call, as nidaqmx reads one."""

    def __init__(self, text: str, ni_code: int = 0) -> None:
        metadata = [SimpleNamespace(key="ni-error", value=ni_code)] if ni_code else []
        self.details, self.trailing_metadata = lambda: text, lambda: metadata
        self.code = lambda: grpc.StatusCode.UNKNOWN


class RemoteCalls:
    def __init__(self, address: str) -> None:
        host, port = address.split(":")
        self._address = host, int(port)
        self._link: socket.socket | None = None

    def unary_unary(
        self, path: str, request_serializer: Any, response_deserializer: Any, **_: object
    ) -> Callable[..., Any]:
        def call(request: object, metadata: object = None) -> Any:
            message = f"{path}\n".encode() + request_serializer(request)
            return response_deserializer(self._exchange(message))

        return call

    unary_stream = unary_unary

    def close(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link = None

    def _exchange(self, message: bytes) -> bytes:
        try:
            if self._link is None:
                self._link = socket.create_connection(self._address)
                self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            send(self._link, message)
            reply, code = receive(self._link)
        except BaseException as error:
            # The reply to a call that Ctrl-C cut short must not be taken for the next one's.
            self.close()
            if isinstance(error, OSError):
                raise CallError(str(error)) from error
            raise
        if code:
            raise CallError(reply.decode(), code)
        return reply
