"""A gRPC server for unary calls on loopback, with one thread for each client.

grpcio's own server hands each call between threads, which takes longer than a closed loop's
block. This one speaks the part of HTTP/2 (RFC 9113) that grpcio's client uses.
"""

import collections
import contextlib
import socket
import struct
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import hpack
from grpc import StatusCode

MAX_MESSAGE_BYTES = 4 * 2**20

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _WINDOW_UPDATE, _CONTINUATION = 0, 1, 3, 4, 6, 8, 9
_END_STREAM = _ACK = 0x1
_END_HEADERS, _PADDED, _PRIORITY = 0x4, 0x8, 0x20
_INITIAL_WINDOW_SETTING = 4
_DEFAULT_WINDOW, _OUR_WINDOW, _FRAME_BYTES = 65_535, 2**30, 16_384
_MESSAGE_PREFIX = struct.Struct(">BI")

# The method's path and the request in, the reply out.
Serve = Callable[[str, bytes], bytes]


class CallError(Exception):
    def __init__(self, status: StatusCode, text: str, metadata: Iterable[tuple[str, str]] = ()):
        super().__init__(text)
        self.trailers = [("grpc-status", str(status.value[0])), ("grpc-message", text), *metadata]


class Server:
    def __init__(self, serve: Serve) -> None:
        self._serve = serve
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._clients: list[threading.Thread] = []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def wait_for_clients_to_leave(self) -> None:
        for client in self._clients:
            client.join()

    def _accept(self) -> None:
        while True:
            link, _ = self._listener.accept()
            client = threading.Thread(target=_Connection(link, self._serve).run, daemon=True)
            client.start()
            self._clients.append(client)


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return struct.pack(">IBI", len(payload) << 8 | kind, flags, stream) + payload


def _header_block(headers: Iterable[tuple[str, str]]) -> bytes:
    # Never indexed, so that a block means the same whenever it is sent.
    fields = [hpack.NeverIndexedHeaderTuple(*header) for header in headers]
    return hpack.Encoder().encode(fields, huffman=False)


_REPLY_HEADERS = _header_block([(":status", "200"), ("content-type", "application/grpc")])
_SUCCESS = _header_block([("grpc-status", "0")])


@dataclass
class _Call:
    path: str = ""
    header_block: bytes = b""
    body: bytearray = field(default_factory=bytearray)
    credit: int = 0  # bytes that we may send beyond the client's initial window


class _Connection:
    def __init__(self, link: socket.socket, serve: Serve) -> None:
        self._link = link
        self._input = link.makefile("rb")
        self._serve = serve
        self._decoder = hpack.Decoder()
        self._paths: dict[bytes, str] = {}
        self._calls: dict[int, _Call] = {}
        self._complete: collections.deque[int] = collections.deque()
        self._window = self._initial_window = _DEFAULT_WINDOW
        self._unacknowledged = 0

    def run(self) -> None:
        with self._link, self._input, contextlib.suppress(OSError, EOFError):
            self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._take(len(_PREFACE)) != _PREFACE:
                return
            settings = struct.pack(">HI", _INITIAL_WINDOW_SETTING, _OUR_WINDOW)
            self._link.sendall(_frame(_SETTINGS, 0, 0, settings))
            self._grant(_OUR_WINDOW)
            while True:
                self._receive_frame()
                while self._complete:
                    self._answer(self._complete.popleft())

    def _take(self, size: int) -> bytes:
        data = self._input.read(size)
        if len(data) < size:
            raise EOFError
        return data

    def _grant(self, size: int) -> None:
        self._link.sendall(_frame(_WINDOW_UPDATE, 0, 0, struct.pack(">I", size)))

    def _receive_frame(self) -> None:
        size_and_kind, flags, stream = struct.unpack(">IBI", self._take(9))
        kind, payload = size_and_kind & 0xFF, self._take(size_and_kind >> 8)
        if kind in (_DATA, _HEADERS, _CONTINUATION):
            self._receive_request(kind, flags, stream, payload)
        elif kind == _RESET:
            self._calls.pop(stream, None)
        elif kind == _WINDOW_UPDATE and stream == 0:
            self._window += int.from_bytes(payload)
        elif kind == _WINDOW_UPDATE and stream in self._calls:
            self._calls[stream].credit += int.from_bytes(payload)
        elif kind == _SETTINGS and not flags & _ACK:
            settings = dict(struct.iter_unpack(">HI", payload))
            self._initial_window = settings.get(_INITIAL_WINDOW_SETTING, self._initial_window)
            self._link.sendall(_frame(_SETTINGS, _ACK, 0, b""))
        elif kind == _PING and not flags & _ACK:
            self._link.sendall(_frame(_PING, _ACK, 0, payload))

    def _receive_request(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        call = self._calls.setdefault(stream, _Call())
        self._unacknowledged += len(payload) if kind == _DATA else 0
        if self._unacknowledged > _OUR_WINDOW // 2:
            self._grant(self._unacknowledged)
            self._unacknowledged = 0
        if flags & _PADDED:
            payload = payload[1 : len(payload) - payload[0]]
        if kind == _DATA:
            call.body += payload
            if flags & _END_STREAM:
                self._complete.append(stream)
            return
        call.header_block += payload[5:] if flags & _PRIORITY else payload
        if flags & _END_HEADERS:
            call.path = self._paths.get(call.header_block) or self._decode_path(call.header_block)

    def _decode_path(self, block: bytes) -> str:
        path = dict(self._decoder.decode(block, raw=True))[b":path"].decode()
        # A block of one-byte indices leaves HPACK's table as it was. Any other may change it.
        if all(0x80 <= byte < 0xFF for byte in block):
            self._paths[block] = path
        else:
            self._paths.clear()
        return path

    def _answer(self, stream: int) -> None:
        if (call := self._calls.get(stream)) is None:
            return
        try:
            request = bytes(call.body[_MESSAGE_PREFIX.size :])
            if len(request) > MAX_MESSAGE_BYTES:
                raise CallError(StatusCode.RESOURCE_EXHAUSTED, "The message is over 4 MiB.")
            reply = self._serve(call.path, request)
            data, trailers = _MESSAGE_PREFIX.pack(0, len(reply)) + reply, _SUCCESS
        except CallError as error:
            data, trailers = b"", _header_block(error.trailers)
        frames = _frame(_HEADERS, _END_HEADERS, stream, _REPLY_HEADERS)
        while data:
            size = min(len(data), _FRAME_BYTES, self._window, self._initial_window + call.credit)
            if size > 0:
                frames, data = frames + _frame(_DATA, 0, stream, data[:size]), data[size:]
                self._window, call.credit = self._window - size, call.credit - size
                continue
            self._link.sendall(frames)
            frames = b""
            self._receive_frame()
            if stream not in self._calls:
                return
        self._link.sendall(frames + _frame(_HEADERS, _END_HEADERS | _END_STREAM, stream, trailers))
        del self._calls[stream]
