"""Frames on the wire: SLIP around a type, a sequence number, a payload and a CRC-32."""

import struct
import zlib
from typing import NamedTuple

MAX_PAYLOAD = 1024
_HEADER, _CRC = struct.Struct("<BH"), struct.Struct("<I")
_MAX_FRAME = _HEADER.size + MAX_PAYLOAD + _CRC.size
_END, _ESCAPE, _ESCAPED_END, _ESCAPED_ESCAPE = b"\xc0", b"\xdb", b"\xdb\xdc", b"\xdb\xdd"


class Frame(NamedTuple):
    type: int
    sequence: int
    payload: bytes


def encode(frame: Frame) -> bytes:
    body = _HEADER.pack(frame.type, frame.sequence) + frame.payload
    body += _CRC.pack(zlib.crc32(body))
    # The leading mark cuts off whatever an interrupted write left behind.
    return _END + body.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + _END


class FrameReader:
    """Takes bytes in pieces of any size."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[Frame | None]:
        """The frames that `data` completes, with None for each damaged one."""
        *finished, unfinished = (self._unfinished + data).split(_END)
        # Past this size it is damaged whatever follows.
        self._unfinished = unfinished[: 2 * _MAX_FRAME + 1]
        return [_decode(escaped) for escaped in finished if escaped]


def _decode(escaped: bytes) -> Frame | None:
    whole = escaped
    if escapes := escaped.count(_ESCAPE):
        whole = escaped.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    # Each sound escape takes up two bytes for one.
    if len(escaped) - len(whole) != escapes:
        return None
    if not _HEADER.size + _CRC.size <= len(whole) <= _MAX_FRAME:
        return None
    body, crc = whole[: -_CRC.size], whole[-_CRC.size :]
    if _CRC.pack(zlib.crc32(body)) != crc:
        return None
    frame_type, sequence = _HEADER.unpack_from(body)
    return Frame(frame_type, sequence, body[_HEADER.size :])
