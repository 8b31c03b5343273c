"""The framing of `src/protocol/link.ts`, which the supervisor also speaks to its kernel."""

import json
import signal
import struct
from collections.abc import Iterator
from typing import Any

MIB = 1024 * 1024
MAX_HEADER_BYTES = 4 * MIB
MAX_BODY_BYTES = 72 * MIB
READ_BYTES = 64 * 1024
# The one message that is no frame. It is not SIGINT, which `os.system` ignores while it waits.
INTERRUPT_SIGNAL = signal.SIGRTMAX - 1

Header = dict[str, Any]

_LENGTHS = struct.Struct(">II")
_PREFIX = _LENGTHS.size
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_from_json = json.JSONDecoder().raw_decode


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

    def feed(self, data: bytes) -> Iterator[Frame]:
        """Yields each frame that the data completes. A change of the limits holds from the next frame on."""
        if len(data) > _PREFIX and not self._buffer:
            # Most reads are one whole frame, which need not be copied.
            header_bytes, body_bytes = self._lengths(data)
            if len(data) == _PREFIX + header_bytes + body_bytes:
                yield _parse(data, header_bytes)
                return
        self._buffer += data
        while len(self._buffer) >= _PREFIX:
            header_bytes, body_bytes = self._lengths(self._buffer)
            end = _PREFIX + header_bytes + body_bytes
            if len(self._buffer) < end:
                return
            raw = bytes(memoryview(self._buffer)[:end])
            del self._buffer[:end]
            yield _parse(raw, header_bytes)

    def _lengths(self, data: bytes | bytearray) -> tuple[int, int]:
        lengths = _LENGTHS.unpack_from(data)
        if lengths[0] > self.max_header or lengths[1] > self.max_body:
            raise ProtocolError("a frame is too large")
        return lengths


def _parse(raw: bytes, header_bytes: int) -> Frame:
    body_start = _PREFIX + header_bytes
    try:
        text = raw[_PREFIX:body_start].decode()
        header, end = _from_json(text)
    except (ValueError, RecursionError) as error:
        raise ProtocolError("a frame's header is not JSON") from error
    if end != len(text) or type(header) is not dict or type(header.get("type")) is not str:
        raise ProtocolError("a frame's header is not one object with a type")
    return Frame(header, memoryview(raw)[body_start:], raw)
