"""What all frames in a packet share: a type, a length and a body.

A parser returns a value or raises `MalformedError`. It ignores bytes after the last field that it knows.
"""

from __future__ import annotations

import struct
from typing import Any

from bncd.protocol.config import MAX_NAME_BYTES

DATA, PING = 1, 2
REPORT, RANKS, OPEN, FORWARD, BACKWARD = range(5, 10)
FAREWELL = 22

FRAME_HEADER = struct.Struct("!BH")


class MalformedError(ValueError):
    """The bytes are not what their type says."""


def frame(kind: int, body: bytes) -> bytes:
    return (bytes([DATA]) if kind == DATA else FRAME_HEADER.pack(kind, len(body))) + body


def split_frames(packet: bytes) -> list[tuple[int, bytes]]:
    """Each frame's type and body."""
    frames, position, size = [], 0, len(packet)
    while position < size:
        kind, start = packet[position], position + FRAME_HEADER.size
        if kind == DATA:  # which has no length, and comes last
            start, position = position + 1, size
        else:
            position = start + int.from_bytes(packet[position + 1 : start])
        if position > size:
            raise MalformedError("a frame runs past the end of its packet")
        frames.append((kind, packet[start:position]))
    return frames


def unpack_fields(layout: struct.Struct, body: bytes, offset: int = 0) -> tuple[Any, ...]:
    try:
        return layout.unpack_from(body, offset)
    except struct.error:
        raise MalformedError("a frame is too short") from None


def counted(content: bytes) -> bytes:
    """The content behind its length, which must fit a byte."""
    return bytes([len(content)]) + content


class Reader:
    """Reads a body whose fields have no fixed places."""

    def __init__(self, body: bytes) -> None:
        self._body, self._position = body, 0

    @property
    def is_done(self) -> bool:
        return self._position == len(self._body)

    def take(self, size: int) -> bytes:
        self._position += size
        if self._position > len(self._body):
            raise MalformedError("a frame is too short")
        return self._body[self._position - size : self._position]

    def rest(self) -> bytes:
        return self.take(len(self._body) - self._position)

    def fields(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def byte(self) -> int:
        return self.take(1)[0]

    def counted(self) -> bytes:
        return self.take(self.byte())

    def name(self, *, may_be_empty: bool = False) -> str:
        """Names go into logs, so they are held to the rule of the settings."""
        encoded = self.counted()
        try:
            name = encoded.decode()
        except UnicodeDecodeError:
            raise MalformedError("a name is not UTF-8") from None
        if not (name or may_be_empty) or not name.isprintable() or len(encoded) > MAX_NAME_BYTES:
            raise MalformedError("a name is empty, too long or not printable")
        return name


def ping(padding: int = 0) -> bytes:
    return frame(PING, bytes(padding))
