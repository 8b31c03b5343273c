"""The framing of `src/protocol/link.ts`, which the supervisor also speaks to its kernel."""

import json
import struct
from typing import Any

MIB = 1024 * 1024
MAX_HEADER_BYTES = 4 * MIB
MAX_BODY_BYTES = 72 * MIB
READ_BYTES = 64 * 1024

Header = dict[str, Any]

_LENGTHS = struct.Struct(">II")
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_from_json = json.JSONDecoder().decode


class ProtocolError(Exception):
    """The peer sent what it must not."""


class Frame:
    __slots__ = ("body", "header", "raw")

    def __init__(self, header: Header, body: memoryview, raw: bytes) -> None:
        self.header = header
        self.body = body
        # The whole frame as it arrived, so that forwarding it costs nothing.
        self.raw = raw


def encode(header: Header, body: bytes = b"") -> bytes:
    return enclose(_to_json(header).encode(), body)


def enclose(header: bytes, body: bytes) -> bytes:
    """A frame whose header is JSON already."""
    return b"".join((_LENGTHS.pack(len(header), len(body)), header, body))


class FrameReader:
    """Cuts a byte stream into frames. An oversized one is refused on its lengths alone."""

    def __init__(self, max_header: int = MAX_HEADER_BYTES, max_body: int = MAX_BODY_BYTES) -> None:
        self.max_header = max_header
        self.max_body = max_body
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next(self) -> Frame | None:
        buffer = self._buffer
        if len(buffer) < _LENGTHS.size:
            return None
        header_bytes, body_bytes = _LENGTHS.unpack_from(buffer)
        if header_bytes > self.max_header or body_bytes > self.max_body:
            raise ProtocolError("a frame is too large")
        body_start = _LENGTHS.size + header_bytes
        end = body_start + body_bytes
        if len(buffer) < end:
            return None
        raw = bytes(memoryview(buffer)[:end])
        del buffer[:end]
        try:
            header = _from_json(raw[_LENGTHS.size : body_start].decode())
        except (ValueError, RecursionError) as error:
            raise ProtocolError("a frame's header is not JSON") from error
        if not isinstance(header, dict) or not isinstance(header.get("type"), str):
            raise ProtocolError("a frame has no type")
        return Frame(header, memoryview(raw)[body_start:], raw)
